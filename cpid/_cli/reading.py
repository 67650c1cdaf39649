"""The flags of every command that reads a data file."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from cpid._data.options import CHOICES, ReadOptions

F = TypeVar("F", bound=Callable[..., Any])

_FLAGS = (
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME_OR_NUMBER",
        help="The observed column, counting from 1. Repeat it for several.",
    ),
    click.option("--time", metavar="COLUMN", help="The column of times, or none."),
    click.option(
        "--dates", type=click.Choice(CHOICES["dates"]), help="The order of day, month and year."
    ),
    click.option(
        "--order", type=click.Choice(CHOICES["order"]), help="Take rows as they come, or sort them."
    ),
    click.option("--delimiter", metavar="CHARACTER", help="Or tab, space, none."),
    click.option("--decimal", type=click.Choice(CHOICES["decimal"]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Such as cp1250."),
    click.option("--header/--no-header", default=None, help="Whether a row names the columns."),
    click.option(
        "--skip",
        type=click.IntRange(0),
        default=0,
        metavar="LINES",
        help="Pass over lines at the top.",
    ),
    click.option(
        "--blank", type=click.Choice(CHOICES["blank"]), help="What an empty line stands for."
    ),
    click.option("--sheet", metavar="NAME", help="Of a workbook."),
)


def reading_options(command: F) -> F:
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def take_options(given: dict[str, Any]) -> ReadOptions:
    """Remove the reading flags from a command's arguments."""
    return ReadOptions(
        **{key: given.pop(key) for key in ReadOptions.__dataclass_fields__ if key in given}
    )

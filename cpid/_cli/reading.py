"""The flags of every command that reads a data file."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from cpid._data.options import CHOICES, ReadOptions
from cpid._errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

transpose_option = click.option(
    "--transpose", is_flag=True, help="The file has a line for each variable."
)
_FLAGS = (
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME_OR_NUMBER",
        help="The observed column, counting from 1. Several: a,b or 1-52.",
    ),
    click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="Keep only such rows."),
    click.option("--wide", metavar="COLUMN", help="Make a column for each sensor that this names."),
    click.option("--missing", multiple=True, metavar="CODE", help="Stands for a missing value."),
    click.option("--unit", metavar="UNIT", help="Convert numbers such as 1.2 s and 850 ms to it."),
    click.option("--text", multiple=True, metavar="COLUMN", help="Holds symbols, not numbers."),
    click.option("--time", metavar="COLUMNS", help="The clock, as in date or date,time; or none."),
    click.option(
        "--epoch", type=click.Choice(CHOICES["epoch"]), help="What a clock of numbers counts."
    ),
    click.option(
        "--dates", type=click.Choice(CHOICES["dates"]), help="The order of day, month and year."
    ),
    click.option(
        "--order", type=click.Choice(CHOICES["order"]), help="As they come, sorted, or reversed."
    ),
    click.option("--delimiter", metavar="CHARACTER", help="Or tab, space, none."),
    click.option("--quote", type=click.Choice(CHOICES["quote"]), help="What encloses a cell."),
    click.option("--comment", metavar="MARK", help="What begins a comment line, or none."),
    click.option("--decimal", type=click.Choice(CHOICES["decimal"]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Such as cp1250."),
    click.option("--header/--no-header", default=None, help="Whether a row names the columns."),
    click.option(
        "--row-names/--no-row-names", default=None, help="Whether column 1 only names the rows."
    ),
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
    click.option(
        "--notes",
        type=click.Choice(CHOICES["notes"]),
        help="For lines like units, notes or totals.",
    ),
    click.option("--sheet", metavar="NAME", help="Of a workbook; or a part of a zip or JSON file."),
)


def reading_options(command: F) -> F:
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def refuse_swapped_arguments(source: str, data: str) -> None:
    rules = ".toml", ".cpid", ".zarr"
    if data.lower().endswith(rules) and not source.lower().endswith(rules):
        raise InputError(f"the rule comes before the data: give {data} and then {source}")


def take_options(given: dict[str, Any]) -> ReadOptions:
    """Remove the reading flags from a command's arguments."""
    return ReadOptions(
        **{key: given.pop(key) for key in ReadOptions.__dataclass_fields__ if key in given}
    )

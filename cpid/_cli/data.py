"""Commands that read data: read and fit."""

from typing import Any

import click

from cpid._cli.output import say
from cpid._cli.problems import force_option
from cpid._cli.reading import F, reading_options, take_options, transpose_option
from cpid._cli.source import pairs
from cpid._data.options import Wanted
from cpid._errors import InputError
from cpid._text import note


def _once(_: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        raise InputError(
            f"{flag.opts[0]}: is given {len(given)} times, but takes one range of rows"
        )
    return given[0] if given else None


_REGIME_FLAGS = (
    click.option("--label", metavar="COLUMN", help="The column that names each row's regime."),
    click.option(
        "--before", metavar="NAME", help="The regime before the change. Default: the first."
    ),
    click.option(
        "--rows",
        metavar="FIRST:STOP",
        multiple=True,
        callback=_once,
        help="Use only these data rows, counted from 0.",
    ),
    click.option(
        "--shift",
        multiple=True,
        metavar="NAME=SDS",
        help="Add an alternative whose mean is moved by so many standard deviations.",
    ),
    click.option(
        "--scale",
        multiple=True,
        metavar="NAME=FACTOR",
        help="Add one that multiplies the sd of a normal law, or the mean of any other.",
    ),
    click.option(
        "--transposed",
        multiple=True,
        metavar="FILE",
        help="A file that has a line for each variable.",
    ),
)


def regime_options(command: F) -> F:
    """The flags that say where each regime's rows are, and which alternatives to add."""
    for flag in reversed(_REGIME_FLAGS):
        command = flag(command)
    return command


@click.command()
@click.argument("data")
@click.option("--json", "as_json", is_flag=True, help="Print an object on a line for each row.")
@transpose_option
@reading_options
def read(data: str, columns: tuple[str, ...], as_json: bool, **given: Any) -> None:
    """Show how DATA is read: its columns, its clock, what is skipped, and its first and last rows.

    DATA is a file, or - for a pipe. The other commands read it in the same way.
    """
    from cpid._cli.inspecting import print_rows, show_reading
    from cpid._data.reader import Reader

    if as_json:
        print_rows(Reader(data, Wanted(columns), take_options(given), note))
    else:
        show_reading(Reader(data, Wanted(columns), take_options(given)))


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[NAME=]FILE...")
@click.option("--output", "-o", metavar="FILE", help="Where to write the spec. Default: print it.")
@regime_options
@click.option("--family", help="Of the laws. Default: the one that the values suggest.")
@click.option("--trials", type=click.IntRange(1), help="For the binomial family.")
@click.option(
    "--p", default="0.01", show_default=True, metavar="CHANCE", help="Of the change at each step."
)
@click.option("--c", default="1", show_default=True, metavar="COST", help="Of each step of delay.")
@click.option("--false-alarm", default="100", show_default=True, metavar="COST")
@click.option("--misidentification", default="100", show_default=True, metavar="COST")
@force_option
@reading_options
def fit(
    files: tuple[str, ...],
    output: str | None,
    force: bool,
    shift: tuple[str, ...],
    scale: tuple[str, ...],
    **given: Any,
) -> None:
    """Estimate the regimes from data, and write a spec.

    Give one file with a --label column, or a file for each regime, the one before the change first.
    """
    from cpid._fitting.files import read_regimes
    from cpid._fitting.fit import fit, spec_for
    from cpid._spec.file import to_toml, write_spec
    from cpid._text import refuse_existing

    if output and not force:
        refuse_existing(output)
    options = take_options(given)
    categories = given["family"] == "categorical"
    wanted = Wanted(given.pop("columns"), label=given.pop("label"), categories=categories)
    parts = given.pop("rows"), given.pop("transposed")
    changes: dict[str, Any] = {"shift": pairs(shift, "--shift"), "scale": pairs(scale, "--scale")}
    regimes = read_regimes(files, wanted, *parts, options=options, notify=note)
    problem = fit(regimes, **changes, **given)
    if output:
        write_spec(output, spec_for(problem), overwrite=force)
        say(repr(problem), f"Wrote {output}")
    else:
        click.echo(to_toml(spec_for(problem)), nl=False)

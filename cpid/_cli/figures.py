"""Commands that draw: plot and report."""

import io
from pathlib import Path
from typing import Any

import click

from cpid._cli.output import say
from cpid._cli.reading import reading_options, take_options
from cpid._cli.source import choose, choose_all, is_store, select_option, selected
from cpid._errors import InputError
from cpid._text import note, write_bytes

_OF_SWEEPS = ("risk", "heatmap", "tradeoff")
_FORMATS = ("png", "svg", "pdf")


@click.command()
@click.argument("sources", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="FILE", help="Ending in .png, .svg or .pdf.")
@click.option(
    "--kind",
    type=click.Choice(["regions", "value", *_OF_SWEEPS, "stream"]),
    help="Default: regions, or stream with --data.",
)
@select_option
@click.option(
    "--x",
    metavar="NAME",
    help="The axis across, for risk and heatmap. For tradeoff: false_alarm_rate, run_length or "
    "misidentification_rate.",
)
@click.option("--y", metavar="AXIS", help="The axis up, for heatmap.")
@click.option("--variable", default="risk", show_default=True, help="What a heatmap shows.")
@click.option("--face", metavar="I,J,K", help="A slice for regions: regimes by number, from 0.")
@click.option(
    "--view",
    type=click.Choice(["auto", "posteriors", "log-odds", "thresholds"]),
    default="auto",
    help="Of regions. By default it is one in which they are large enough to see.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the sample path.")
@click.option("--no-path", is_flag=True, help="Draw no sample path.")
@click.option("--data", metavar="FILE", help="The stream to monitor.")
@click.option("--restart", is_flag=True, help="After an alarm, watch for the next.")
@reading_options
def plot(
    sources: tuple[str, ...], output: str, kind: str | None, select: tuple[str, ...], **given: Any
) -> None:
    """Draw a figure from specs or a store.

    `regions` has a panel for each configuration that --select leaves, of every source.
    """
    kind = kind or ("stream" if given["data"] else "regions")
    picture_format(output)
    if kind != "regions" and len(sources) > 1:
        raise InputError(f"--kind {kind} takes one source")
    import matplotlib

    matplotlib.use("agg")
    drawn = (
        _of_sweep(kind, sources[0], select, given)
        if kind in _OF_SWEEPS
        else _of_solutions(kind, sources, select, given)
    )
    save_picture(drawn.figure, output)
    say(output)


def picture_format(output: str) -> str:
    if (form := Path(output).suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"--output: must end in {', '.join('.' + each for each in _FORMATS)}")
    return form


def save_picture(figure: Any, output: str) -> None:
    figure.savefig(picture := io.BytesIO(), format=picture_format(output), dpi=160)
    write_bytes(output, picture.getvalue())


def _of_sweep(kind: str, store: str, select: tuple[str, ...], given: dict[str, Any]) -> Any:
    from cpid._figures import sweep
    from cpid._figures.tradeoff import tradeoff

    if not is_store(store):
        raise InputError(f"{store}: --kind {kind} needs a store, which cpid run makes")
    dataset = selected(store, select)
    if kind == "heatmap":
        return sweep.heatmap(dataset, given["variable"], given["x"], given["y"])
    if kind == "risk":
        return sweep.risk(dataset, given["x"])
    return tradeoff(dataset, **({"x": given["x"]} if given["x"] else {}))


def _of_solutions(
    kind: str, sources: tuple[str, ...], select: tuple[str, ...], given: dict[str, Any]
) -> Any:
    from cpid._figures import regions, value
    from cpid._model.validation import whole_number

    face = given["face"] and [whole_number(k, "--face", 0, 999) for k in given["face"].split(",")]
    if kind == "regions":
        solutions: dict[str, Any] = {}
        for source in sources:
            for title, solution in choose_all(source, select, regions.MOST_PANELS).items():
                solutions[f"{Path(source).stem}: {title}" if title in solutions else title] = (
                    solution
                )
        return regions.panels(
            solutions,
            seed=None if given["no_path"] else given["seed"],
            face=face,
            view=given["view"],
        )[0]
    chosen = choose(sources[0], select)
    if kind == "value":
        return value.value(chosen.solve(), face=face, view=given["view"])
    from cpid._data.observations import Observations
    from cpid._data.table import read_frame
    from cpid._figures.stream import stream

    if not given["data"]:
        raise InputError("--kind stream needs --data")
    reader = Observations(
        chosen.problem, given["data"], given["columns"], take_options(given), note
    )
    data = reader.split(read_frame(reader))[0]
    return stream(chosen.solve(), data, restart=given["restart"])[0]


@click.command()
@click.argument("store")
@click.option("--output", "-o", default="report.html", show_default=True, metavar="FILE.html")
def report(store: str, output: str) -> None:
    """Write one HTML page that explores a store, offline."""
    from cpid._report.page import report

    say(str(report(store, output)))

"""Commands that make a rule from data and try it on data: train and backtest."""

from pathlib import Path
from typing import Any

import click

from cpid._cli.data import refuse_swapped_arguments, regime_options, transpose_option
from cpid._cli.figures import picture_format, save_picture
from cpid._cli.output import say, say_json
from cpid._cli.problems import force_option
from cpid._cli.reading import reading_options, take_options
from cpid._cli.source import choose, pairs, select_option
from cpid._text import note


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[NAME=]FILE...")
@click.option("--output", "-o", metavar="FILE", help="Where to save the rule, such as rule.cpid.")
@click.option(
    "--run-length",
    default="1000",
    show_default=True,
    metavar="ROWS",
    help="The least mean number of healthy rows between false alarms.",
)
@click.option(
    "--misidentification-rate",
    default="5%",
    show_default=True,
    metavar="RATE",
    help="The largest share of changes that may get a wrong name.",
)
@regime_options
@click.option("--family", help="Try only this one. Default: whatever the rows show.")
@click.option("--trials", metavar="NUMBER_OR_COLUMN", help="For binomial counts.")
@click.option("--spec", metavar="FILE", help="Also write the model as a spec, to sweep its costs.")
@force_option
@reading_options
def train(
    files: tuple[str, ...], output: str | None, spec: str | None, force: bool, **given: Any
) -> None:
    """Make a rule from recorded data that keeps a promised rate of false alarms.

    Give healthy rows and the smallest --shift that matters; or one file with a --label column; or
    a file for each regime, the healthy one first.
    """
    from cpid._fitting.files import read_regimes
    from cpid._spec.file import write_spec
    from cpid._text import refuse_existing
    from cpid._training.train import spec_for, train, wanted

    for path in (output, spec):
        if path and not force:
            refuse_existing(path)
    options, trials = take_options(given), given.pop("trials")
    trials = int(trials) if trials and trials.isdecimal() else trials
    chosen = wanted(given.pop("columns"), given.pop("label"), given["family"], trials)
    parts = given.pop("rows"), given.pop("transposed")
    given |= {key: pairs(given[key], f"--{key}") for key in ("shift", "scale")}
    regimes = read_regimes(files, chosen, *parts, options=options, notify=note)
    rule = train(regimes, trials=trials, **given)
    say(str(rule.training))
    if output:
        rule.save(output)
    if spec:
        write_spec(spec, spec_for(rule), overwrite=force)
    if written := [path for path in (output, spec) if path]:
        say("", f"Wrote {' and '.join(written)}")
    else:
        note("the rule was not saved; add -o rule.cpid")


@click.command()
@click.argument("source")
@click.argument("data", nargs=-1, required=True, metavar="[REGIME=]DATA...")
@select_option
@click.option("--label", metavar="COLUMN", help="The column that names each row's true regime.")
@click.option("--before", metavar="NAME", help="The label of healthy rows, if not the rule's own.")
@click.option(
    "--hold/--no-hold",
    default=True,
    help="One alarm for one lasting change (the default), or restart.",
)
@click.option("--cusum", is_flag=True, help="Set CUSUM beside the rule, with as many false alarms.")
@click.option("--output", "-o", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")
@click.option("--json", "as_json", is_flag=True, help="Print one object, with every alarm.")
@transpose_option
@reading_options
def backtest(
    source: str, data: tuple[str, ...], select: tuple[str, ...], output: str | None, **given: Any
) -> None:
    """Replay the rule of SOURCE on recorded files: alarms, false alarms, delays and wrong names.

    With no --label, a file's rows are all of the REGIME that it is named for, or else healthy.
    """
    import pandas as pd

    from cpid._backtest.backtest import replay
    from cpid._data.observations import Observations
    from cpid._data.table import read_frame
    from cpid._errors import InputError
    from cpid._model.validation import suggestion

    refuse_swapped_arguments(source, data[-1])
    if output:
        picture_format(output)
    chosen, options, tables = choose(source, select), take_options(given), []
    for text in data:
        named = "=" in text and not Path(text).exists()
        name, path = text.split("=", 1) if named else (Path(text).stem, text)
        if name not in (names := chosen.problem.names) and named:
            raise InputError(f"{text}: the rule has no regime {name!r}{suggestion(name, names)}")
        reader = Observations(
            chosen.problem, path, given["columns"], options, note, label=given["label"]
        )
        observed, labels = reader.split(read_frame(reader))
        if labels is None and name in names:
            labels = pd.Series([name] * len(observed), dtype=object)
        tables.append((path, observed, labels))
    result = replay(chosen.solve(), tables, **{k: given[k] for k in ("before", "hold", "cusum")})
    if given["as_json"]:
        totals = {key: getattr(result, key) for key in ("healthy_rows", "promised", "kept")}
        say_json(totals | _fields(result) | {"cusum": result.cusum and _fields(result.cusum)})
    else:
        say(repr(result))
    if output:
        import matplotlib

        matplotlib.use("agg")
        from cpid._figures import backtest as figure

        save_picture(figure.backtest(result)[0].figure, output)
        most = figure.MOST_PANELS
        note(f"wrote {output}" + f", of the first {most} files" * (len(tables) > most))


def _fields(score: Any) -> dict[str, Any]:
    from cpid._monitor.observations import plain_label

    def records(table: Any) -> list[dict[str, Any]]:
        return [{key: plain_label(v) for key, v in row.items()} for row in table.to_dict("records")]

    tables = {"alarms": records(score.alarms), "changes": records(score.changes)}
    return {"false_alarms": score.false_alarms} | tables

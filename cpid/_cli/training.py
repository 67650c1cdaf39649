"""Commands that make a rule from data and try it on data: train and backtest."""

from pathlib import Path
from typing import Any

import click

from cpid._cli.data import regime_options
from cpid._cli.figures import picture_format, save_picture
from cpid._cli.output import say, say_json
from cpid._cli.problems import force_option
from cpid._cli.reading import (
    reading_options,
    refuse_swapped_arguments,
    take_options,
    transpose_option,
)
from cpid._cli.source import choose, pairs, select_option
from cpid._text import note

_by_option = click.option(
    "--by", metavar="COLUMN", help="It names each row's stream, in a long table of a fleet."
)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[NAME=]FILE...")
@click.option("--output", "-o", metavar="FILE", help="Where to save the rule, such as rule.cpid.")
@click.option(
    "--run-length",
    default="1000",
    show_default=True,
    metavar="ROWS_OR_SPAN",
    help="The least mean number of healthy rows between false alarms, or a time such as 30d.",
)
@click.option(
    "--misidentification-rate",
    default="5%",
    show_default=True,
    metavar="RATE",
    help="The largest share of changes that may get a wrong name.",
)
@regime_options
@click.option(
    "--model",
    default="auto",
    help="For labelled faults: trees, linear or gaussian. Default: the best of them.",
)
@click.option("--unknown", is_flag=True, help="Also raise an alarm for a change of no known kind.")
@click.option(
    "--given",
    multiple=True,
    metavar="COLUMN",
    help="It explains the others, and is not watched. Repeatable.",
)
@_by_option
@click.option(
    "--exclude",
    multiple=True,
    metavar="FROM..TO",
    help="Leave out the rows of these times. Repeatable.",
)
@click.option("--family", help="Try only this one. Default: whatever the rows show.")
@click.option(
    "--trials", metavar="NUMBER_OR_COLUMN", help="Of counts: their trials, or their exposure."
)
@click.option("--spec", metavar="FILE", help="Also write the model as a spec, to sweep its costs.")
@click.option("--json", "as_json", is_flag=True, help="Print what was found as one object.")
@click.option(
    "--strict", is_flag=True, help="Exit with 1 if a fault cannot be found or a limit is not met."
)
@force_option
@reading_options
def train(
    files: tuple[str, ...], output: str | None, spec: str | None, force: bool, **given: Any
) -> None:
    """Make a rule from recorded data that keeps a promised rate of false alarms.

    Give healthy rows and the smallest --shift that matters; or recordings with a --label column; or
    a file for each regime, the healthy one first. A quoted pattern, such as 'ok=runs/*.csv', stands
    for several recordings of one regime.
    """
    from dataclasses import asdict

    from cpid._fitting.files import read_tables
    from cpid._text import refuse_existing
    from cpid._training.train import save_spec, settings, train_tables, wanted

    for path in (output, spec):
        if path and not force:
            refuse_existing(path)
    options, trials = take_options(given), given["trials"]
    given["trials"] = int(trials) if trials and trials.isdecimal() else trials
    given |= {key: pairs(given[key], f"--{key}") for key in ("shift", "scale")}
    modelling, deciding = settings(given)
    chosen = wanted(given["columns"], given["label"], modelling)
    tables = read_tables(
        files, chosen, given["rows"], given["transposed"], options=options, notify=note
    )
    rule, findings = train_tables(tables, modelling, deciding, progress=True)
    if given["as_json"]:
        say_json(asdict(findings) | {"tried": [each._asdict() for each in findings.tried]})
    else:
        say(str(rule.training))
    if given["strict"] and findings.problems:
        note(
            "--strict: "
            + ("nothing was saved, as " if output or spec else "")
            + findings.problems[0]
        )
        raise SystemExit(1)
    if output:
        rule.save(output)
    if spec:
        save_spec(rule, spec, overwrite=force)
    if not (written := " and ".join(path for path in (output, spec) if path)):
        note("the rule was not saved; add -o rule.cpid")
    elif given["as_json"]:
        note(f"wrote {written}")
    else:
        say("", f"Wrote {written}")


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
@_by_option
@transpose_option
@reading_options
def backtest(
    source: str, data: tuple[str, ...], select: tuple[str, ...], output: str | None, **given: Any
) -> None:
    """Replay the rule of SOURCE on recorded files: alarms, false alarms, delays and wrong names.

    With no --label, a file's rows are all of the REGIME that it is named for, or else healthy.
    """
    from cpid._backtest.backtest import backtest_tables
    from cpid._backtest.replay import read_for
    from cpid._columns import plain_label
    from cpid._errors import InputError
    from cpid._fitting.tables import matching
    from cpid._model.validation import suggestion

    refuse_swapped_arguments(source, data[-1])
    if output:
        picture_format(output)
    rule, tables = choose(source, select).solve(), []
    reading: dict[str, Any] = {key: given[key] for key in ("label", "columns", "by")} | {
        "options": take_options(given)
    }
    for text in data:
        name, pattern = (
            text.split("=", 1) if "=" in text and not Path(text).exists() else ("", text)
        )
        if name and name not in (names := rule.problem.names):
            raise InputError(f"{text}: the rule has no regime {name!r}{suggestion(name, names)}")
        for path in matching(pattern):
            table = read_for(rule, path, name=path, notify=note, **reading)
            tables.append(table._replace(regime=name or Path(path).stem))
    result = backtest_tables(
        rule, tables, **{k: given[k] for k in ("before", "hold", "cusum", "by")}
    )
    if given["as_json"]:
        keys = "healthy_rows", "promised", "kept", "time_in_alarm"
        totals = {key: plain_label(getattr(result, key)) for key in keys}
        say_json(totals | _fields(result) | {"cusum": result.cusum and _fields(result.cusum)})
    else:
        say(repr(result))
    if output:
        import matplotlib

        matplotlib.use("agg")
        from cpid._figures import backtest as figure

        save_picture(figure.backtest(result)[0].figure, output)
        most = figure.MOST_PANELS
        note(f"wrote {output}" + f", of the first {most} files" * (len(result._recordings) > most))


def _fields(score: Any) -> dict[str, Any]:
    from cpid._columns import plain_label

    def records(table: Any) -> list[dict[str, Any]]:
        return [
            {key: v if key == "columns" else plain_label(v) for key, v in row.items()}
            for row in table.to_dict("records")
        ]

    tables = {"alarms": records(score.alarms), "changes": records(score.changes)}
    return {"false_alarms": score.false_alarms} | tables

"""Say in plain words what `train` chose and found."""

import textwrap
from collections.abc import Iterator

from cpid._backtest.score import MISSED
from cpid._data.account import counted
from cpid._text import table_lines
from cpid._training.findings import Findings, listed
from cpid._training.run_length import CONFIDENCE, least_run_length

_MOST_MODELS, _MOST_LISTED, _MOST_CONFUSED = 10, 24, 8


def account(found: Findings) -> str:
    blocks = [
        [line for each in found.problems for line in _wrapped(f"Warning: {each}.")],
        _wrapped(_data(found)),
        list(_models(found)),
        list(_tried(found)),
        _wrapped(" ".join(_run_length(found))),
        list(_delays(found)),
        list(_confusion(found)),
        _wrapped(" ".join(_advice(found))),
    ]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 96, subsequent_indent="  ", break_on_hyphens=False)


def _table(rows: list[list[str]]) -> Iterator[str]:
    return (f"  {line}" for line in table_lines(rows))


def _data(found: Findings) -> str:
    columns = found.columns[0] if len(found.columns) == 1 else f"{len(found.columns)} columns"
    text = f"Trained on {counted(found.healthy_rows, 'healthy row')} of {columns}"
    text += f", and {found.fault_rows:,} rows of faults" * bool(found.fault_rows)
    units = (
        counted(found.streams, "stream") if found.streams else f"{found.recordings:,} recordings"
    )
    return text + (f", in {units}, each held out whole." if found.whole else ".")


def _models(found: Findings) -> Iterator[str]:
    for model in found.models[:_MOST_MODELS]:
        title = f"Model of {model.column}" if model.column else "Model"
        weighted = f" Its evidence is weighted by {model.weight:.2g}." * (model.weight < 1)
        verdict = " The rows pass its tests." if model.simulated else weighted
        yield from _wrapped(" ".join([f"{title}: {model.description}.{verdict}", *model.notes]))
    if weights := [model.weight for model in found.models[_MOST_MODELS:]]:
        yield f"{len(weights)} more have weights from {min(weights):.2g} to {max(weights):.2g}."
    if found.warm_up:
        yield from _wrapped(
            f"Baseline: the first {found.warm_up} rows of a new stream must be healthy. The rule "
            "learns that stream's baseline from them, and names no fault until then."
        )


def _tried(found: Findings) -> Iterator[str]:
    if len(found.tried) > 1:
        yield "It was chosen by its right names and its delay on held-out rows, among these:"
        rows = [
            [
                own.model,
                f"{own.right} of {own.trials}",
                "-" if own.delay is None else f"{own.delay:g}",
            ]
            for own in found.tried
        ]
        yield from _table([["model", "named rightly", "median delay"], *rows])


def _run_length(found: Findings) -> Iterator[str]:
    asked, spacing = found.run_length, found.seconds_between_rows
    if asked is None:
        yield "The rule was solved for your costs, on an idealised model of the evidence."
        yield "It promises no run length."
    else:
        yield f"Run length: {asked:,.0f} rows between false alarms were asked for."
    yield f"The held-out rows raised {found.false_alarms:,} in {found.held_out_rows:,},"
    yield f"which shows at least {found.least_run_length:,.0f} with {CONFIDENCE:.0%} confidence."
    if asked is None:
        return
    if found.supported:
        yield "That supports the promise, as long as the future is like these rows."
    elif found.least_run_length >= asked:
        yield f"That does not confirm the promise: {found.doubts[0]}."
    else:
        if found.held_out_rows < (needed := asked / least_run_length(1, 0)):
            yield f"They are too few to confirm the promise; that takes {needed:,.0f} or more."
        if all(model.simulated for model in found.models):
            yield "It is kept in a simulation of the model, which allows for the error of the fit."
        elif found.false_alarms:
            yield "More healthy rows would tell whether it is kept."
        else:
            yield "It rests on the margin by which they stayed clear of an alarm."
    if found.streams:
        rate, unit = (86_400 / spacing, "a day") if spacing else (1000, "in 1,000 rows of each")
        yield f"That is for each stream: the fleet of {found.streams:,} may raise"
        yield f"{float(f'{found.streams * rate / asked:.3g}'):,g} false alarms {unit}."


def _delays(found: Findings) -> Iterator[str]:
    if not (tested := [own for own in found.alternatives if own.trials]):
        return
    yield from _wrapped(
        "Delay: the rows from a change to its alarm, 0 if its first row raises it. A trial is a "
        "held-out change, recorded or of the stated size."
    )
    table = [["alternative", "trials", "found", "wrong name", f"mean delay ({CONFIDENCE:.0%})"]]
    slowest = sorted(tested, key=lambda own: -(1e9 if own.delay is None else own.delay))
    for own in (each for each in tested if each in slowest[:_MOST_LISTED]):
        seen = own.trials - own.named.get(MISSED, 0)
        shares = (
            f"{count / own.trials:.0%}" for count in (seen, seen - own.named.get(own.name, 0))
        )
        delay = "-" if own.delay is None else f"{own.delay:.1f}"
        table.append(
            [
                own.name,
                str(own.trials),
                *shares,
                delay + ("" if own.margin is None else f" ± {own.margin:.1f}"),
            ]
        )
    yield from _table(table)
    if len(tested) > _MOST_LISTED:
        yield f"  The other {len(tested) - _MOST_LISTED} are found sooner."
    if len(found.alternatives) > 1:
        limit = 100 * found.misidentification_rate
        yield (
            f"Wrong names: {found.wrong_names:.1%} of all trials, and likely under "
            f"{found.wrong_names_at_most:.1%}. The limit is {limit:.3g}%."
        )


def _confusion(found: Findings) -> Iterator[str]:
    tested = [own for own in found.alternatives if own.trials]
    if not (found.fault_rows and tested):
        return
    yield "Held-out trials, by the name that they were given:"
    given = list(
        dict.fromkeys([*(own.name for own in tested), *(n for own in tested for n in own.named)])
    )
    if len(given) <= _MOST_CONFUSED:
        rows = [[own.name, *(str(own.named.get(name, ".")) for name in given)] for own in tested]
        yield from _table([["true", *given], *rows])
        return
    rows = []
    for own in tested[:_MOST_LISTED]:
        others = sorted(set(own.named) - {own.name}, key=lambda name: (-own.named[name], name))
        rows.append(
            [
                own.name,
                str(own.named.get(own.name, 0)),
                ", ".join(f"{n} {own.named[n]}" for n in others[:4]),
            ]
        )
    yield from _table([["true", "right", "other names"], *rows])


def _advice(found: Findings) -> Iterator[str]:
    if untested := [own.name for own in found.alternatives if not own.trials]:
        yield f"Only one recording shows {listed(untested)}, so that name could not be tested."
    if found.fault_rows and not found.unknown:
        yield "A change like none of these faults may raise no alarm."
        yield "To catch it too, add --unknown, or unknown=True; that is recommended."

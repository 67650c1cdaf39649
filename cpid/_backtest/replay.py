"""What a rule does on one recording, set against the regimes that were in force."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpid._backtest.labels import truth_of
from cpid._data.observations import Observations
from cpid._data.options import Column, ReadOptions
from cpid._data.reader import Notify
from cpid._data.table import read_frame
from cpid._errors import InputError
from cpid._evidence.protocol import UNLABELLED
from cpid._fitting.tables import Labelled
from cpid._monitor.belief import Impossible, Verdict
from cpid._monitor.fleet import rows_by_stream, split_streams, stream_name
from cpid._monitor.observations import Batch, read_batch
from cpid._monitor.plan import Plan
from cpid._solver.solution import Solution
from cpid._types import Floats, Ints


class Replay(NamedTuple):
    name: str
    names: Sequence[str]
    """The rule's regimes, and then the labels that it has no name for."""
    truth: Ints
    """Each row's place among those, or -1 if it has no label."""
    alarm_rows: Ints
    alarm_regimes: Ints
    spells: Ints
    """For each spell of alarm, the healthy rows that it lasted."""
    change_rows: Ints
    change_stops: Ints
    change_regimes: Ints
    change_named: Ints
    """The regime of its first alarm, or 0 if it had none."""
    change_delays: Floats
    verdicts: Sequence[Verdict] = ()
    """Each alarm's."""

    @property
    def healthy_rows(self) -> int:
        return int(np.count_nonzero(self.truth == 0))

    @property
    def false_alarms(self) -> int:
        return int(np.count_nonzero(self.truth[self.alarm_rows] == 0))

    @property
    def rows_in_alarm(self) -> int:
        """Of the healthy ones."""
        return int(self.spells.sum())

    @classmethod
    def of(
        cls,
        name: str,
        names: Sequence[str],
        truth: Ints,
        alarms: Any,
        spells: Any,
        verdicts: Any = (),
    ) -> "Replay":
        """From each alarm's row and regime, and each spell's first row and the one after it."""
        rows, regimes = np.array(alarms, int).reshape(-1, 2).T
        first, stop = np.array(spans(truth), int).reshape(-1, 2).T
        k = rows.searchsorted(first)
        delays = np.append(rows, np.inf)[k] - first
        found = delays < stop - first
        healthy = np.append(0, np.cumsum(truth == 0))[np.array(spells, int).reshape(-1, 2)]
        changes = (
            first,
            stop,
            truth[first],
            np.append(regimes, 0)[k] * found,
            np.where(found, delays, np.nan),
        )
        return cls(name, names, truth, rows, regimes, np.diff(healthy).ravel(), *changes, verdicts)


def spans(truth: Ints) -> list[tuple[int, int]]:
    """Each change's first row, and the row after its last. Unlabelled rows do not split one."""
    known = np.flatnonzero(truth != UNLABELLED)
    edges = np.flatnonzero(np.diff(truth[known], prepend=UNLABELLED, append=UNLABELLED))
    pairs = [(int(known[a]), int(known[b - 1]) + 1) for a, b in itertools.pairwise(edges)]
    return [(first, stop) for first, stop in pairs if truth[first]]


def replay_inputs(
    plan: Plan, inputs: Floats, name: str, names: Sequence[str], truth: Ints, *, hold: bool
) -> Replay:
    """From a fresh start. `inputs` are those of the plan's belief."""
    belief, alarms, verdicts, spells, on = plan.blank.copy(), [], [], [], False
    for row, verdict in belief.follow(inputs, restart=True, hold=hold):
        if verdict.is_alarm:
            alarms.append((row, verdict.regime))
            verdicts.append(verdict)
        if not on:
            spells.append([row, len(truth) if hold else row + 1])
        if not (on := hold and bool(belief.held())) and hold:
            spells[-1][1] = row
    return Replay.of(name, names, truth, alarms, spells, verdicts)


class Part(NamedTuple):
    """One stream of a recording."""

    name: str
    stream: Any
    batch: Batch
    names: Sequence[str]
    truth: Ints


def parts_of(plan: Plan, table: Labelled, before: str | None, by: str | None) -> Iterator[Part]:
    try:
        observed, keys = (table.observed, None) if by is None else split_streams(table.observed, by)
        batch = read_batch(plan, observed)
        usable, bad = plan.usable(batch.rows)
        if bad.any():
            raise batch.refusal(int(bad.argmax()), 0, ruled_out=False)
        batch = batch._replace(rows=usable)
        streams = [] if keys is None else list(rows_by_stream(keys))
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None
    names, truth = truth_of(plan.names, table, len(batch.given), before)
    if keys is None:
        yield Part(table.name, None, batch, names, truth)
    for key, rows in streams:
        yield Part(f"{table.name}: {stream_name(key)}", key, batch.take(rows), names, truth[rows])


def start_of(plan: Plan, part: Part) -> Floats:
    return plan.start(None if part.stream is None else stream_name(part.stream))


def replay_part(plans: Sequence[Plan], part: Part, *, hold: bool) -> list[Replay]:
    """Rules with the same model share its evidence."""
    evidence: dict[int, Floats] = {}
    found = []
    for plan in plans:
        inputs = part.batch.rows.x
        if plan.model:
            if id(plan.model) not in evidence:
                evidence[id(plan.model)] = plan.model.score(part.batch.rows, start_of(plan, part))
            inputs = plan.inputs(evidence[id(plan.model)])
        try:
            found.append(replay_inputs(plan, inputs, part.name, part.names, part.truth, hold=hold))
        except Impossible as error:
            refusal = part.batch.refusal(error.taken, 0, ruled_out=error.ruled_out)
            raise InputError(f"{part.name}: {refusal}") from None
    return found


def replay_table(
    rules: Sequence[Solution],
    table: Labelled,
    *,
    before: str | None,
    hold: bool = True,
    by: str | None = None,
) -> list[Replay]:
    """One for each of some rules for the same columns and regimes. A fleet's streams are joined."""
    plans = [Plan(rule) for rule in rules]
    for plan in plans:
        plan.refuse_restless(restart=True, hold=hold)
    streams = [
        replay_part(plans, part, hold=hold) for part in parts_of(plans[0], table, before, by)
    ]
    return [joined(table.name, own) for own in zip(*streams, strict=True)]


def joined(name: str, replays: Sequence[Replay]) -> Replay:
    """As if one followed another."""
    starts = np.cumsum([0, *(len(each.truth) for each in replays)])
    fields: dict[str, Any] = {
        key: np.concatenate(
            [
                getattr(each, key) + start * key.endswith(("rows", "stops"))
                for each, start in zip(replays, starts, strict=False)
            ]
        )
        for key in Replay._fields[2:-1]
    }
    return Replay(name, replays[0].names, **fields)


def read_for(
    rule: Solution,
    path: str,
    *,
    name: str,
    label: Column | None,
    columns: Sequence[Column],
    options: ReadOptions,
    notify: Notify = lambda _: None,
    by: str | None = None,
) -> Labelled:
    """The columns of a file that the rule observes."""
    reader = Observations(rule.problem, path, columns, options, notify, label=label, by=by)
    return Labelled(name, *reader.split(read_frame(reader)))

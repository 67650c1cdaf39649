"""`cpid.backtest`: what a rule would have done on recorded rows."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from cpid._backtest.cusum import matched_cusum
from cpid._backtest.labels import check_labels
from cpid._backtest.replay import Part, Replay, parts_of, replay_part, start_of
from cpid._backtest.score import MISSED, Recording, Score, score
from cpid._columns import native, plain_label
from cpid._data.account import counted
from cpid._data.header import Header
from cpid._data.observations import Observations
from cpid._data.options import ReadOptions
from cpid._data.table import read_with_doubts
from cpid._errors import InputError, ModelWarning
from cpid._fitting.tables import Labelled, named_parts
from cpid._monitor.fleet import split_streams
from cpid._monitor.plan import Plan
from cpid._solver.solution import Solution
from cpid._solver.trained import by_thresholds
from cpid._text import table_lines

_MOST_LISTED = 20
_PATHS = 4000
# An alarm may take so many healthy rows to end. A rule is stuck if the rows beyond that are this
# share of all the healthy ones, or if it is in alarm for most of them.
_TO_RECOVER, _STUCK = 100, 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Score):
    """What `cpid.backtest` found. Printing it gives a summary."""

    healthy_rows: int
    promised: float
    """The mean number of false alarms due in those: by a trained rule's run length, or else by
    a simulation of the model."""
    cusum: Score | None
    """CUSUM's score, if it was asked for."""
    _spells: np.ndarray
    _solution: Solution
    _recordings: Sequence[Recording]
    _names: Sequence[str]

    @property
    def kept(self) -> bool:
        """False if chance would give so many false alarms less than once in a hundred times, or
        if the rule is stuck in alarm."""
        return self._plausible and not self._stuck

    @property
    def time_in_alarm(self) -> float:
        """The share of the healthy rows that were spent in alarm. NaN if there are none."""
        return float(self._spells.sum() / self.healthy_rows) if self.healthy_rows else np.nan

    @property
    def _plausible(self) -> bool:
        return not self.false_alarms or bool(pdtrc(self.false_alarms - 1, self.promised) >= 0.01)

    @property
    def _stuck(self) -> bool:
        overdue = (self._spells - _TO_RECOVER).clip(0).sum()
        return bool(overdue > _STUCK * self.healthy_rows or self.time_in_alarm > 0.5)

    def __repr__(self) -> str:
        return "\n".join(_summary(self))


def backtest(
    rule: Solution,
    data: Any,
    *,
    label: str | int | None = None,
    before: str | None = None,
    columns: Sequence[str | int] | str | int = (),
    hold: bool = True,
    cusum: bool = False,
    by: str | None = None,
) -> Backtest:
    """Replay a rule on recorded rows, and count its false alarms, delays and wrong names.

    Args:
        rule: From `train`, `solve` or `load_solution`.
        data: A table, array, file or pattern; a list of those; or a mapping from names to them.
            Each is replayed from a fresh start. With no `label`, all of a recording's rows are of
            the regime that it is named for in a mapping, and otherwise healthy.
        label: The column that names each row's true regime.
        before: The label of healthy rows. Default: the rule's own name for them, or else the one
            label such as 0, "ok" or "normal".
        columns: The observed columns. Default: those that the rule names, or all the others.
        hold: One alarm for one lasting change, as for `Monitor`. Otherwise restart after each.
        cusum: Also run CUSUM, at the lowest threshold that gives no more false alarms here.
        by: The column that names each row's stream, in a long table. Each is replayed apart.

    Returns:
        Tables of the alarms and of the changes, and their totals. `cpid.plot.backtest` draws it.

    Examples:
        >>> import cpid, pandas as pd
        >>> coins = [{"family": "bernoulli", "prob": q} for q in (0.1, 0.9)]
        >>> rule = cpid.solve(cpid.Problem.shiryaev(*coins, p=0.01, c=0.02))
        >>> rows = pd.DataFrame({"x": [0] * 20 + [1] * 9, "state": ["f0"] * 20 + ["f1"] * 9})
        >>> result = cpid.backtest(rule, rows, label="state")
        >>> result.false_alarms, result.delays
        (0, array([3.]))
    """
    Plan(rule).refuse_restless(restart=True, hold=hold)  # before any file is read
    chosen = [columns] if isinstance(columns, str | int) else list(columns)
    tables = []
    for name, regime, part in named_parts(data):
        if isinstance(part, str | os.PathLike):
            reader = Observations(rule.problem, part, chosen, ReadOptions(), label=label, by=by)
            tables.append(Labelled(name, *reader.split(read_with_doubts(reader)), regime))
        else:
            tables.append(Labelled(name, *_split(part, chosen, label, by), regime))
    return backtest_tables(rule, tables, before=before, hold=hold, cusum=cusum, by=by)


def _split(data: Any, columns: Sequence[str | int], label: Any, by: str | None) -> tuple[Any, Any]:
    """The observed columns of a table in memory, and its labels."""
    if label is None and not columns:
        return data, None
    frame, keys = (pd.DataFrame(native(data)), None) if by is None else split_streams(data, by)
    header = Header([n if isinstance(n, str) else "" for n in frame.columns], frame.shape[1])
    own = None if label is None else header.find(label)
    kept = header.find_all(columns) or [k for k in range(frame.shape[1]) if k != own]
    observed = frame.iloc[:, kept]
    observed = observed.set_axis(range(len(kept)), axis=1) if columns else observed
    observed = observed if by is None else observed.assign(**{by: keys})
    return observed, None if own is None else frame.iloc[:, own]


def backtest_tables(
    rule: Solution,
    tables: Sequence[Labelled],
    *,
    before: str | None,
    hold: bool,
    cusum: bool,
    by: str | None,
) -> Backtest:
    (plan := Plan(rule)).refuse_restless(restart=True, hold=hold)
    check_labels(plan.names, tables, before)
    parts = [part for table in tables for part in parts_of(plan, table, before, by)]
    replays = [replay_part([plan], part, hold=hold)[0] for part in parts]
    names = list(dict.fromkeys([*plan.names, *(name for part in parts for name in part.names)]))
    blamed = [list(_blamed(plan, part, own)) for part, own in zip(parts, replays, strict=True)]
    own_score, rival = score(parts, replays, names, len(plan.names) - 1, blamed), None
    healthy = sum(own.healthy_rows for own in replays)
    if cusum and not healthy:
        raise InputError("cusum: there are no healthy rows to set its threshold on")
    if cusum:
        theirs = matched_cusum(plan, parts, own_score.false_alarms, hold=hold)
        rival = score(parts, theirs, names, len(plan.names) - 1)
    recordings = []
    for part in parts:
        truth = np.array([*map(names.index, part.names), -1])[part.truth]
        recordings.append(Recording(part.name, part.batch.rows.x, part.batch.index, truth))
    return Backtest(
        **vars(own_score),
        healthy_rows=healthy,
        promised=_promised(plan, healthy),
        cusum=rival,
        _spells=np.concatenate([np.zeros(0, int), *(own.spells for own in replays)]),
        _solution=rule,
        _recordings=recordings,
        _names=names,
    )


def _blamed(plan: Plan, part: Part, replay: Replay) -> Iterator[tuple[str, ...]]:
    memory, done = start_of(plan, part), 0
    for row, verdict in zip(replay.alarm_rows.tolist(), replay.verdicts, strict=True):
        if plan.model and plan.dimension > 1:
            plan.model.score(part.batch.rows.take(slice(done, done := row + 1)), memory)
        yield plan.blame(verdict, memory)


def _run_length(rule: Solution) -> float | None:
    """The one that it promises. A trained rule that was solved for other costs promises none."""
    if rule._detector:
        return rule._detector.run_length if by_thresholds(rule) else None
    return rule.problem._scoring.run_length if rule.problem._scoring and rule.training else None


def _promised(plan: Plan, healthy: int) -> float:
    if run_length := _run_length(plan.solution):
        return healthy / run_length
    from cpid._calibrate import false_alarms_due
    from cpid._simulation.simulate import simulate

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # The summary says whose figure it is.
        outcome = simulate(plan.solution, paths=_PATHS, progress=False)
    return false_alarms_due(plan.solution, outcome, healthy)


def _summary(result: Backtest) -> Iterator[str]:
    rows = sum(len(recording.x) for recording in result._recordings)
    yield f"{counted(len(result.alarms), 'alarm')} in {counted(rows, 'row')}."
    if len(result.alarms):
        yield from _listing(result)
    model = "an idealised model" if result._solution.problem._scoring else "the model"
    source = "the promise allows" if _run_length(result._solution) else f"{model} expects"
    verdict = "within what chance explains" if result._plausible else "MORE than chance explains"
    yield (
        f"False alarms: {result.false_alarms:,} in {counted(result.healthy_rows, 'healthy row')}, "
        f"where {source} {result.promised:.2f}: {verdict}."
    )
    if result._spells.any():
        stuck = ": the rule is STUCK in alarm" * result._stuck
        yield f"Time in alarm: {result.time_in_alarm:.1%} of the healthy rows{stuck}."
    if len(result.changes):
        yield from ["", *_totals(result), "", "Changes by the name that they were given:"]
        used = result.confusion.loc[:, result.confusion.any()]
        cells = [[str(name), *(str(n or ".") for n in row)] for name, row in used.iterrows()]
        yield from (f"  {line}" for line in table_lines([["true", *used.columns], *cells]))
    elif result.cusum:
        yield "There is no labelled change on which to compare the rule with CUSUM."


def _listing(result: Backtest) -> Iterator[str]:
    shown = result.alarms.head(_MOST_LISTED)
    kept = ["source"] * (len(result._recordings) > 1) + ["row"]
    kept += ["time"] * bool(shown.time.notna().any()) + ["regime", "verdict"]
    if result._recordings[0].x.shape[1] > 1:
        kept, shown = (
            [*kept, "moved"],
            shown.assign(moved=[", ".join(c[:3]) for c in shown["columns"]]),
        )
    cells = [[str(plain_label(cell)) for cell in row] for row in shown[kept].itertuples(False)]
    yield from (f"  {line}" for line in table_lines([kept, *cells]))
    if len(result.alarms) > len(shown):
        yield f"  and {len(result.alarms) - len(shown):,} more"


def _totals(result: Backtest) -> list[str]:
    table = [["", "false alarms", "changes found", "named rightly", "median delay", "longest"]]
    for name, own in (("rule", result), ("CUSUM", result.cusum)):
        if own is not None:
            changes, delays = own.changes, own.delays
            found = f"{(changes.given != MISSED).sum()} of {len(changes)}"
            known = changes.regime.isin(result.confusion.columns).any()
            right = str((changes.given == changes.regime).sum()) if known else "-"
            lengths = [f"{f(delays):g}" if len(delays) else "-" for f in (np.median, np.max)]
            table.append([name, str(own.false_alarms), found, right, *lengths])
    return table_lines(table)

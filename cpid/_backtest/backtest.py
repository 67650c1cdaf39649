"""`cpid.backtest`: what a rule would have done on recorded rows."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import poisson

from cpid._backtest.cusum import matched_cusum
from cpid._backtest.score import MISSED, UNKNOWN, Recording, Score, score
from cpid._data.account import counted
from cpid._data.frames import with_numbers
from cpid._data.header import Header
from cpid._data.observations import Observations
from cpid._data.options import ReadOptions
from cpid._data.table import read_with_doubts
from cpid._errors import DataWarning, InputError
from cpid._model.validation import suggestion
from cpid._monitor.monitor import Monitor
from cpid._monitor.observations import fold, native, plain_label
from cpid._solver.solution import Solution
from cpid._text import table_lines

_MOST_LABELS = 1000
_MOST_LISTED = 20
_PATHS = 4000
# Labels that mean "no fault", where the rule's own name for that is not among them.
_HEALTHY = frozenset({"0", "false", "healthy", "normal", "ok", "good", "none", "no", "before"})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Score):
    """What `cpid.backtest` found. Printing it gives a summary."""

    healthy_rows: int
    promised: float
    """The mean number of false alarms due in those: by a trained rule's run length, or else by
    a simulation of the model."""
    cusum: Score | None
    """CUSUM's score, if it was asked for."""
    _solution: Solution
    _recordings: Sequence[Recording]
    _names: Sequence[str]

    @property
    def kept(self) -> bool:
        """False if chance would give so many false alarms less than once in a hundred times."""
        return bool(poisson.sf(self.false_alarms - 1, self.promised) >= 0.01)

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
) -> Backtest:
    """Replay a rule on recorded rows, and count its false alarms, delays and wrong names.

    Args:
        rule: From `train`, `solve` or `load_solution`.
        data: A table, array or file; a list of tables or files; or a mapping from names to them.
            Each is replayed from a fresh start. With no `label`, all of a recording's rows are of
            the regime that it is named for in a mapping, and otherwise healthy.
        label: The column that names each row's true regime.
        before: The label of healthy rows. Default: the rule's own name for them, or else the one
            label such as 0, "ok" or "normal".
        columns: The observed columns. Default: those that the rule names, or all the others.
        hold: One alarm for one lasting change, as for `Monitor`. Otherwise restart after each.
        cusum: Also run CUSUM, at the lowest threshold that gives no more false alarms here.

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
    Monitor(rule, restart=True, hold=hold)  # refuses a bad rule before any file is read
    chosen = [columns] if isinstance(columns, str | int) else list(columns)
    tables = []
    for name, part in _parts(data):
        if isinstance(part, str | os.PathLike):
            reader = Observations(rule.problem, part, chosen, ReadOptions(), label=label)
            tables.append((name, *reader.split(read_with_doubts(reader))))
        else:
            tables.append((name, *_split(part, chosen, label)))
    return replay(rule, tables, before=before, hold=hold, cusum=cusum)


def _parts(data: Any) -> list[tuple[str, Any]]:
    def is_table(part: Any) -> bool:
        return isinstance(part, os.PathLike) or np.ndim(part) == 2 or hasattr(part, "iloc")

    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        return [(str(name), part) for name, part in data.items()]
    several = isinstance(data, list | tuple) and len(data) > 0
    if several and all(is_table(p) or (isinstance(p, str) and os.path.isfile(p)) for p in data):  # noqa: PTH113
        return [(_title(part, k), part) for k, part in enumerate(data)]
    return [(_title(data, 0), data)]


def _title(part: Any, k: int) -> str:
    return str(part) if isinstance(part, str | os.PathLike) else f"table {k + 1}"


def _split(data: Any, columns: Sequence[str | int], label: str | int | None) -> tuple[Any, Any]:
    """The observed columns of a table in memory, and its labels."""
    if label is None and not columns:
        return data, None
    frame = pd.DataFrame(native(data))
    header = Header([n if isinstance(n, str) else "" for n in frame.columns], frame.shape[1])
    own = None if label is None else header.find(label)
    kept = header.find_all(columns) or [k for k in range(frame.shape[1]) if k != own]
    observed = frame.iloc[:, kept]
    observed = observed.set_axis(range(len(kept)), axis=1) if columns else observed
    return observed, None if own is None else frame.iloc[:, own]


def replay(
    rule: Solution,
    tables: Sequence[tuple[str, Any, Any]],
    *,
    before: str | None,
    hold: bool,
    cusum: bool,
) -> Backtest:
    """`backtest` for each recording's name, observed columns and labels."""
    if not tables:
        raise InputError("data: holds no recording")
    problem, recordings, raised = rule.problem, [], []
    labels = [own if own is None else _as_text(own) for _, _, own in tables]
    names, codes = _codes(problem.names, [own for own in labels if own is not None], before)
    for (name, observed, _), own in zip(tables, labels, strict=True):
        monitor = Monitor(rule, restart=True, hold=hold)
        try:
            batch = monitor._read(observed)
            raised.append([(a.step - 1, a.decision) for a in monitor.run(observed)])
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if own is None:
            truth = np.full(len(batch.x), names.index(name) if name in names else 0)
        else:
            truth = own.map(codes).fillna(UNKNOWN).to_numpy(int)
        recordings.append(Recording(name, batch.x, batch.index, truth))
    own_score, rival = score(recordings, raised, names, problem.M), None
    healthy = sum(int(np.count_nonzero(recording.truth == 0)) for recording in recordings)
    if cusum and not healthy:
        raise InputError("cusum: there are no healthy rows to set its threshold on")
    if cusum:
        theirs = matched_cusum(problem, recordings, own_score.false_alarms, hold=hold)[0]
        rival = score(recordings, theirs, names, problem.M)
    return Backtest(
        **vars(own_score),
        healthy_rows=healthy,
        promised=_promised(rule, healthy),
        cusum=rival,
        _solution=rule,
        _recordings=recordings,
        _names=names,
    )


def _promised(rule: Solution, healthy: int) -> float:
    if (scoring := rule.problem._scoring) and rule.training:
        return healthy / scoring.run_length
    from cpid._calibrate import false_alarms_due
    from cpid._simulation.simulate import simulate

    return false_alarms_due(rule, simulate(rule, paths=_PATHS, progress=False), healthy)


def _as_text(labels: pd.Series) -> pd.Series:
    """As `fit` and `train` name regimes: 1 and 1.0 are the same label."""
    which, different = pd.factorize(with_numbers(labels, each=False))
    if len(different) > _MOST_LABELS:
        raise InputError(f"label: has {len(different):,} values, and the limit is {_MOST_LABELS:,}")
    return pd.Series(np.array([*(str(plain_label(v)) for v in different), None], object)[which])


def _codes(
    regimes: Sequence[str], labels: Sequence[pd.Series], before: str | None
) -> tuple[list[str], dict[str, int]]:
    """The rule's names and then the other labels, and each label's place among those."""
    found = list(dict.fromkeys(label for own in labels for label in own.dropna().unique()))
    known = {fold(name): k for k, name in enumerate(regimes)}
    codes = {
        label: regimes.index(label) if label in regimes else known.get(fold(label), UNKNOWN)
        for label in found
    }
    strange = [label for label in found if codes[label] == UNKNOWN]
    if before is not None:
        if not (healthy := [label for label in found if fold(label) == fold(str(before))]):
            raise InputError(f"before: no row has the label {before!r}{suggestion(before, found)}")
        codes |= dict.fromkeys(healthy, 0)
    elif strange and 0 not in codes.values():
        if len(healthy := [label for label in strange if fold(label) in _HEALTHY]) != 1:
            raise InputError(
                f"label: no row is {regimes[0]!r}; say which of {', '.join(found[:10])} is healthy "
                "with --before, or `before`"
            )
        codes[healthy[0]] = 0
    if strange := [label for label in found if codes[label] == UNKNOWN]:
        warnings.warn(
            f"the rule has no regime named {', '.join(strange[:10])}; any alarm counts as finding "
            "such a change",
            DataWarning,
            stacklevel=4,
        )
    return [*regimes, *strange], codes | {n: len(regimes) + k for k, n in enumerate(strange)}


def _summary(result: Backtest) -> Iterator[str]:
    rows = sum(len(recording.x) for recording in result._recordings)
    yield f"{counted(len(result.alarms), 'alarm')} in {counted(rows, 'row')}."
    if len(result.alarms):
        yield from _listing(result)
    source = "the promise allows" if result._solution.training else "the model expects"
    verdict = "within what chance explains" if result.kept else "MORE than chance explains"
    yield (
        f"False alarms: {result.false_alarms:,} in {counted(result.healthy_rows, 'healthy row')}, "
        f"where {source} {result.promised:.2f}: {verdict}."
    )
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
            right = str((changes.given == changes.regime).sum())
            lengths = [f"{f(delays):g}" if len(delays) else "-" for f in (np.median, np.max)]
            table.append([name, str(own.false_alarms), found, right, *lengths])
    return table_lines(table)

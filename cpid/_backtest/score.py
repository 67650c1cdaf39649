"""Tables of a detector's alarms and of the changes, over all the recordings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from cpid._backtest.replay import Part, Replay
from cpid._types import Floats, Ints

MISSED = "(missed)"


class Recording(NamedTuple):
    name: str
    x: Floats
    index: Any
    truth: Ints
    """Each row's regime. Numbers past the rule's own are faults that it has no name for."""


@dataclass(frozen=True, eq=False)
class Score:
    """How one detector did."""

    alarms: pd.DataFrame
    """A row for each: `source`, `row` from 0, `time`, `regime`, the `truth`, a `verdict`, the
    `columns` that moved, and the `stream`.

    The verdict is "false" on a healthy row, and "unknown" on one with no label. For the first alarm
    of a change it is "right" or "wrong", or "found" if the rule has no name for that change. For
    its later ones it is "repeat".
    """
    changes: pd.DataFrame
    """A row for each: `source`, first `row`, `time`, `regime`, the name it was `given`, `delay`."""
    confusion: pd.DataFrame
    """The number of changes, by true regime and by the name that their first alarm gave."""

    @property
    def false_alarms(self) -> int:
        return int((self.alarms.verdict == "false").sum())

    @property
    def delays(self) -> Floats:
        """Of the changes that were found: 0 if their first row raised the alarm."""
        return self.changes.delay.dropna().to_numpy(float)


def score(
    parts: Sequence[Part],
    replays: Sequence[Replay],
    names: Sequence[str],
    m: int,
    blamed: Any = None,
) -> Score:
    """`names` begins with the rule's m + 1. `blamed` has each recording's alarms' columns."""
    alarms, changes = [], []
    for k, (part, own) in enumerate(zip(parts, replays, strict=True)):
        verdicts = {}
        for first, true, named, delay in zip(
            own.change_rows.tolist(),
            own.change_regimes,
            own.change_named,
            own.change_delays,
            strict=True,
        ):
            if named:
                verdicts[first + delay] = (
                    "found" if true > m else "right" if named == true else "wrong"
                )
            given = own.names[named] if named else MISSED
            changes.append(
                (own.name, first, _time(part, first), own.names[true], given, delay, part.stream)
            )
        for n, (row, named) in enumerate(
            zip(own.alarm_rows.tolist(), own.alarm_regimes, strict=True)
        ):
            true = own.truth[row]
            verdict = verdicts.get(row, "repeat" if true > 0 else "unknown" if true else "false")
            place = own.name, row, _time(part, row), own.names[named]
            columns = blamed[k][n] if blamed else ()
            alarms.append(
                (*place, own.names[true] if true >= 0 else None, verdict, columns, part.stream)
            )
    where = ["source", "row", "time", "regime"]
    found = pd.DataFrame(changes, columns=[*where, "given", "delay", "stream"])
    confusion = pd.crosstab(found.regime, found.given).reindex(
        index=[name for name in names if name in set(found.regime)],
        columns=list(dict.fromkeys([*names[1 : m + 1], MISSED])),
        fill_value=0,
    )
    raised = pd.DataFrame(alarms, columns=[*where, "truth", "verdict", "columns", "stream"])
    return Score(raised, found, confusion)


def _time(part: Part, row: int) -> Any:
    plain = part.batch.index is None or (
        part.stream is None and isinstance(part.batch.index, pd.RangeIndex)
    )
    return None if plain else part.batch.index[row]

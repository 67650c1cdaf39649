"""Compare alarms with the regimes that were in force."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpid._types import Floats, Ints

UNKNOWN = -1
"""The truth of a row with no label."""
MISSED = "(missed)"


class Recording(NamedTuple):
    name: str
    x: Floats
    index: Any
    truth: Ints
    """Each row's regime. Numbers past the rule's own are faults that it has no name for."""


Raised = list[tuple[int, int]]
"""The row and the decision of each alarm in one recording."""


@dataclass(frozen=True, eq=False)
class Score:
    """How one detector did."""

    alarms: pd.DataFrame
    """A row for each: `source`, `row` from 0, `time`, `regime`, the `truth`, and a `verdict`.

    That is "false" on a healthy row, "right" or "wrong" for the first alarm of a change, "repeat"
    for its later ones, and "unknown" on a row with no label.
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
    recordings: Sequence[Recording], raised: Sequence[Raised], names: Sequence[str], m: int
) -> Score:
    """`names` begins with those of the healthy regime and the rule's m alternatives."""
    alarms, changes = [], []
    for recording, own in zip(recordings, raised, strict=True):
        truth, rows, verdicts = recording.truth, np.array([row for row, _ in own], int), {}
        for first, stop in spans(truth):
            k, name = int(rows.searchsorted(first)), names[truth[first]]
            given, delay = MISSED, np.nan
            if k < len(rows) and rows[k] < stop:
                given, delay = names[own[k][1]], rows[k] - first
                verdicts[k] = "right" if given == name else "wrong"
            changes.append((recording.name, first, _time(recording, first), name, given, delay))
        for k, (row, decision) in enumerate(own):
            true = int(truth[row])
            verdict = verdicts.get(k, {0: "false", UNKNOWN: "unknown"}.get(true, "repeat"))
            place = recording.name, row, _time(recording, row)
            alarms.append((*place, names[decision], None if true < 0 else names[true], verdict))
    where = ["source", "row", "time", "regime"]
    found = pd.DataFrame(changes, columns=[*where, "given", "delay"])
    confusion = pd.crosstab(found.regime, found.given).reindex(
        index=[name for name in names if name in set(found.regime)],
        columns=list(dict.fromkeys([*names[1 : m + 1], MISSED])),
        fill_value=0,
    )
    return Score(pd.DataFrame(alarms, columns=[*where, "truth", "verdict"]), found, confusion)


def spans(truth: Ints) -> list[tuple[int, int]]:
    """Each change's first row, and the row after its last. Unlabelled rows do not split one."""
    known = np.flatnonzero(truth != UNKNOWN)
    edges = np.flatnonzero(np.diff(truth[known], prepend=UNKNOWN, append=UNKNOWN))
    pairs = [(int(known[a]), int(known[b - 1]) + 1) for a, b in itertools.pairwise(edges)]
    return [(first, stop) for first, stop in pairs if truth[first]]


def _time(recording: Recording, row: int) -> Any:
    plain = recording.index is None or isinstance(recording.index, pd.RangeIndex)
    return None if plain else recording.index[row]

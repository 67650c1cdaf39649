"""A counter that only grows is watched by how much it grows from row to row."""

from collections.abc import Sequence

import numpy as np

from cpid._archive import insist
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._jit import leaf
from cpid._types import Floats

# A stream's memory, which the model's own follows.
_LAST, _TIME, _SKIPPED, _OWN = range(4)


@leaf
def _grow(x: Floats, column: int, seconds: Floats, interval: float, m: Floats) -> None:
    for row in range(len(x)):
        value, passed = x[row, column], (seconds[row] - m[_TIME]) / interval
        if value != value:
            m[_SKIPPED] += 1
            continue
        if not 0 < passed < np.inf:
            passed = 1 + m[_SKIPPED]
        grown = (value - m[_LAST]) / passed
        # A counter that falls has been reset. Whole counts stay whole.
        if value == np.floor(value) and m[_LAST] == np.floor(m[_LAST]):
            grown = np.rint(grown)
        x[row, column] = grown if value >= m[_LAST] and passed < 10 else np.nan
        m[_LAST], m[_TIME], m[_SKIPPED] = value, seconds[row], 0.0


class Increments(Evidence, kind="increments"):
    def __init__(self, column: int, interval: float, model: Evidence) -> None:
        self.column, self.interval, self.model = column, interval, model

    def grown(self, rows: Rows, memory: Floats) -> Rows:
        x = np.array(rows.x, float)
        _grow(x, self.column, rows.seconds, float(self.interval), memory)
        return Rows(x, rows.seconds, rows.local)

    def of(self, recordings: Sequence[Recording]) -> list[Recording]:
        return [Recording(self.grown(rows, self.start()), regime) for rows, regime in recordings]

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        self.model = self.model._fitted(self.of(recordings), alternatives)

    def start(self) -> Floats:
        return np.append([np.nan, np.nan, 0.0], self.model.start())

    def score(self, rows: Rows, memory: Floats) -> Floats:
        return self.model.score(self.grown(rows, memory), memory[_OWN:])

    def _for_run_length(self, rows: float) -> "Increments":
        return Increments(self.column, self.interval, self.model._for_run_length(rows))

    def accept(self, memory: Floats) -> None:
        self.model.accept(memory[_OWN:])

    @property
    def _needs_times(self) -> bool:  # type: ignore[override]
        return self.model._needs_times

    def _check(self, width: int) -> None:
        insist(type(self.column) is int and 0 <= self.column < width and self.interval >= 0)
        insist(isinstance(self.model, Evidence))

    def describe(self) -> str:
        return f"a counter, whose growth in a row is {self.model.describe()}"

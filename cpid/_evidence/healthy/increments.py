"""A counter that only grows is watched by how much it grows from row to row."""

from dataclasses import dataclass

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy.prepared import Prepared
from cpid._evidence.protocol import Rows
from cpid._jit import leaf
from cpid._types import Floats

# A stream's memory.
_LAST, _TIME, _SKIPPED = range(3)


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
        if value == np.floor(value) and m[_LAST] == np.floor(m[_LAST]):
            grown = np.rint(grown)
        # A counter that falls has been reset, and over a gap its rate is not known.
        x[row, column] = grown if value >= m[_LAST] and passed < 10 else np.nan
        m[_LAST], m[_TIME], m[_SKIPPED] = value, seconds[row], 0.0


@dataclass(eq=False, kw_only=True)
class Increments(Prepared, kind="increments"):
    column: int
    interval: float
    """The usual seconds between rows, or 0."""

    _memory = (np.nan, np.nan, 0.0)

    def _change(self, x: Floats, rows: Rows, memory: Floats) -> None:
        _grow(x, self.column, rows.seconds, float(self.interval), memory)

    def _check(self, width: int) -> None:
        super()._check(width)
        insist(type(self.column) is int and 0 <= self.column < width and self.interval >= 0)

    def describe(self) -> str:
        return f"a counter, watched by its growth in a row: {self.model.describe()}"

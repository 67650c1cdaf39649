"""Streams that differ in their noise are each measured in units of their own."""

from dataclasses import dataclass

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy.prepared import Prepared
from cpid._evidence.protocol import Rows
from cpid._jit import leaf
from cpid._types import Floats

# A stream's memory: its readings so far, the last, the mean of the first, and the mean change.
_COUNT, _LAST, _ORIGIN, _CHANGE = range(4)
# The unit is used after so many readings, and is no longer learnt after so many.
_FEWEST, _MOST = 30, 500


@leaf
def _scale(x: Floats, column: int, least: float, m: Floats) -> None:
    for row in range(len(x)):
        value = x[row, column]
        if value != value:
            continue
        if m[_COUNT] < _MOST:
            change = abs(value - m[_LAST])
            if m[_COUNT] >= _FEWEST:
                # A step must not pass for noise.
                change = min(change, 6 * max(m[_CHANGE], least))
            if m[_COUNT]:
                m[_CHANGE] += (change - m[_CHANGE]) / m[_COUNT]
            m[_COUNT], m[_LAST] = m[_COUNT] + 1, value
        if m[_COUNT] <= _FEWEST:
            m[_ORIGIN] += (value - m[_ORIGIN]) / m[_COUNT]
            x[row, column] = np.nan
        else:
            x[row, column] = (value - m[_ORIGIN]) / max(m[_CHANGE], least)


@dataclass(eq=False, kw_only=True)
class Scaled(Prepared, kind="scaled"):
    column: int
    least: float
    """The least unit, for a stream that hardly changes."""

    _memory, _own_warm_up = (0.0,) * 4, _FEWEST

    def _change(self, x: Floats, rows: Rows, memory: Floats) -> None:
        _scale(x, self.column, float(self.least), memory)

    def _check(self, width: int) -> None:
        super()._check(width)
        insist(type(self.column) is int and 0 <= self.column < width and self.least > 0)

    def describe(self) -> str:
        return f"{self.model.describe()}, in units of each stream's own noise"

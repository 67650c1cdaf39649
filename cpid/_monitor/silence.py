"""Alarms for values that have stopped coming."""

import numpy as np

from cpid._evidence.protocol import Rows
from cpid._spans import Span
from cpid._types import Bools, Floats, Ints


class Silence:
    """For each column of one stream: when it last had a value, and whether its alarm is on."""

    def __init__(self, limit: Span, width: int) -> None:
        self._limit, self.last, self.on = limit, np.full(width, np.nan), np.zeros(width, bool)

    def _ages(self, rows: Rows, step: int) -> tuple[Bools, Bools, Floats]:
        """Whether each cell has a value and is overdue, and the time of each column's last."""
        clock = rows.seconds if self._limit.timed else step + 1.0 + np.arange(len(rows.x))
        there = ~np.isnan(rows.x)
        # A column that has never had a value is counted from the stream's first row.
        first = np.fmin.reduce(clock) if self._limit.timed else step
        times = np.vstack(
            [np.where(np.isnan(self.last), first, self.last), clock[:, None] + 0.0 * there]
        )
        seen = (there & ~np.isnan(times[1:])) * np.arange(1, len(times))[:, None]
        latest = np.maximum.accumulate(np.vstack([0 * seen[:1], seen]))
        last = np.take_along_axis(times, latest, axis=0)
        overdue = clock[:, None] - last[:-1] >= self._limit.amount
        return there, overdue if self._limit.timed else overdue & ~there, last[-1]

    def cuts(self, rows: Rows, step: int) -> Ints:
        """The numbers of rows after which `take` may have something to tell."""
        there, overdue, _ = self._ages(rows, step)
        changes = np.diff(np.hstack([there, overdue]), axis=0).any(1) | (there & overdue)[1:].any(1)
        return 1 + np.flatnonzero(np.append(True, changes))

    def take(self, rows: Rows, step: int) -> tuple[Bools, Bools]:
        """The columns that have fallen silent by the last row, and those that are back in it."""
        there, overdue, self.last = self._ages(rows, step)
        raised = overdue[-1] & ~self.on
        over = (self.on | raised) & there[-1]
        self.on = (self.on | raised) & ~over
        return raised, over

    def tick(self, now: float) -> Bools:
        raised = (now - self.last >= self._limit.amount) & ~self.on & self._limit.timed
        self.on |= raised
        return np.asarray(raised)

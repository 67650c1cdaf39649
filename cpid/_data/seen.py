"""Which rows a saved monitor has already taken, so that it does not take them again."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpid._data.block import Block
from cpid._errors import InputError

_MOST_TIES = 10_000


class Seen:
    """The rows are known by their times, so an input with no clock is always new."""

    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        try:
            self._kind = saved and str(saved["kind"])
            self._last = float(saved["last"]) if saved else -np.inf
            self._ties = [int(mark) for mark in saved["ties"]] if saved else []
            """A mark for each row that was taken at the last time."""
            self._first = saved and (float(saved["first"][0]), int(saved["first"][1]))
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError("state: it is damaged") from None
        self.skipped, self.remark = 0, ""
        self._unmatched, self._skipping, self._begun = list(self._ties), bool(saved), False

    def state(self) -> dict[str, Any] | None:
        if not self._kind or not self._first or not np.isfinite(self._last):
            return None
        return {"kind": self._kind, "first": self._first, "last": self._last, "ties": self._ties}

    def unseen(self, block: Block) -> Block:
        """The block from its first new row on. Once one row is new, so are all the later ones."""
        if not self._begun:
            self._begin(block)
        if not self._skipping or not block.times:
            return block
        ticks = block.times.ticks
        count = int(np.append(ticks >= self._last, True).argmax())
        while count < len(ticks) and ticks[count] == self._last:
            if (mark := _mark(block, count)) not in self._unmatched:
                self.remark = "a row has the last time already seen but other values, and counts"
                break
            self._unmatched.remove(mark)
            count += 1
        self._skipping = count == len(ticks)
        self.skipped += count
        return block.take(slice(count, None))

    def _begin(self, block: Block) -> None:
        self._begun, times = True, block.times
        kind = (
            times.kind + "+zone" * (times.offsets is not None or bool(times.zone)) if times else ""
        )
        first = (float(times.ticks[0]), _mark(block, 0)) if times else (np.nan, 0)
        if np.isnan(first[0]) and not kind.startswith("date"):
            kind = ""
        # Dates never start again, but a count or a time of day may in each file.
        anew = not kind.startswith("date") and self._first and first != self._first
        anew = anew and self._first and first[0] <= self._first[0]
        if self._skipping and (kind != self._kind or anew):
            self.remark = "the clock does not carry on from the state's, so every row counts as new"
            self._skipping, self._last, self._ties = False, -np.inf, []
        self._kind, self._first = kind, (float(np.nan_to_num(first[0])), first[1])

    def add(self, block: Block) -> None:
        """Record that the monitor has taken these rows."""
        if not block.times or not len(ticks := block.times.ticks):
            return
        if (last := np.fmax.reduce(ticks)) > self._last:
            self._last, self._ties = float(last), []
        ties = np.flatnonzero(ticks == self._last)[: _MOST_TIES - len(self._ties)]
        self._ties += [_mark(block, row) for row in ties]


def _mark(block: Block, row: int) -> int:
    return zlib.crc32(repr([column[row : row + 1].tolist() for column in block.columns]).encode())

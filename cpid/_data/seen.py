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
            self._last = float(saved["last"]) if saved and saved["last"] is not None else -np.inf
            self._ties = [int(mark) for mark in saved["ties"]] if saved else []
            """A mark for each row that was taken at the last time."""
            self._first = saved and (float(saved["first"][0]), int(saved["first"][1]))
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError("state: it is damaged") from None
        self.skipped, self.remark = 0, ""
        self._unmatched, self._skipping, self._begun = list(self._ties), bool(saved), False

    def state(self) -> dict[str, Any] | None:
        if not self._first:
            return None
        last = self._last if np.isfinite(self._last) else None
        return {"kind": self._kind, "first": self._first, "last": last, "ties": self._ties}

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
        self._begun, times, kind = True, block.times, ""
        if times and times.kind != "text":
            kind = times.kind + "+zone" * (times.offsets is not None or bool(times.zone))
        first = float(np.nan_to_num(times.ticks[0])) if times else 0.0, _mark(block, 0)
        if before := self._first:
            # Dates never start again, but a count or a time of day may in each file.
            anew = not kind.startswith("date") and first != before and first[0] <= before[0]
            if not kind or kind != self._kind or anew:
                self._skipping, self._last, self._ties = False, -np.inf, []
                if kind or self._kind:
                    self.remark = (
                        "the clock does not follow the state's, so every row counts as new"
                    )
                elif first == before:
                    self.remark = (
                        "the input begins as the last one did, but has no clock to tell which rows "
                        "were already seen, so every row counts as new"
                    )
        self._kind, self._first = kind, first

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

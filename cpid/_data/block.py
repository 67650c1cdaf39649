"""Rows that have been read, and a place to keep them until their order is known."""

import pickle
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpid._data.account import BadLine
from cpid._data.times import Times
from cpid._errors import InputError
from cpid._types import Ints

_IN_MEMORY = 2**27
_MOST_SENSORS = 1000


class Block(NamedTuple):
    columns: list[np.ndarray]
    """Floats with NaN for missing, or objects with None."""
    lines: Ints
    times: Times | None

    def take(self, rows: slice | np.ndarray) -> "Block":
        times = self.times and self.times.take(rows)
        return Block([column[rows] for column in self.columns], self.lines[rows], times)

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        columns = [
            np.concatenate(parts) for parts in zip(*(b.columns for b in blocks), strict=True)
        ]
        times = [block.times for block in blocks if block.times]
        lines = np.concatenate([block.lines for block in blocks])
        return Block(columns, lines, Times.joined(times) if times else None)


def widened(block: Block, names: Sequence[str]) -> tuple[Block, list[str]]:
    """A row for each time, and columns for each sensor, which the last column names."""
    import pandas as pd

    *columns, sensors = block.columns
    which, found = pd.factorize(sensors, sort=True)
    assert block.times
    if len(found) > _MOST_SENSORS:
        raise InputError(f"--wide: {names[-1]} has more than {_MOST_SENSORS:,} different values")
    if (bad := (which < 0) | np.isnan(block.times.ticks)).any():
        raise BadLine(block.lines[bad.argmax()], f": --wide needs a time and a {names[-1]}")
    times, first, rows = np.unique(block.times.ticks, return_index=True, return_inverse=True)
    # Sensors that are polled in turn share a row, if the rounds are well apart.
    steps = pd.Series(block.times.ticks).groupby(which).diff().abs()
    starts = np.diff(times, prepend=-np.inf) > np.nan_to_num(steps[steps > 0].median()) / 4
    rounds = (starts.cumsum() - 1)[rows]
    if not pd.Index(rounds * len(found) + which).has_duplicates:
        first, rows = first[starts], rounds
    if (twice := pd.Index(rows * len(found) + which).duplicated()).any():
        k = twice.argmax()
        raise BadLine(block.lines[k], f" is the second for {names[-1]} {sensors[k]} at its time")
    wide = []
    for column in columns:
        table = np.full((len(found), len(first)), np.nan, column.dtype)
        table[which, rows] = column
        wide += list(table)
    labels = [f"{s} {name}" if len(columns) > 1 else s for name in names[:-1] for s in found]
    return Block(wide, block.lines[first], block.times.take(first)), labels


class Spool:
    """A list that moves to a temporary file once it is large, so that memory stays flat."""

    def __init__(self) -> None:
        self._items: list[Any] = []
        self._bytes = 0
        self._file: Any = None

    def add(self, item: Any, size: int) -> None:
        self._bytes += size
        if self._bytes <= _IN_MEMORY:
            self._items.append(item)
            return
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        self._items.append(self._file.tell())
        try:
            pickle.dump(item, self._file, protocol=5)
        except OSError as error:
            raise InputError(
                f"its rows do not fit in {tempfile.gettempdir()} ({error.strerror}); set TMPDIR to "
                "a folder with more room"
            ) from None

    def drain(self, *, backwards: bool) -> Iterator[Any]:
        if not backwards:
            self._items.reverse()
        while self._items:
            if isinstance(item := self._items.pop(), int):
                self._file.seek(item)
                item = pickle.load(self._file)
            yield item

    def close(self) -> None:
        if self._file:
            self._file.close()

"""Rows that have been read, and a place to keep them until their order is known."""

import pickle
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpid._data.times import Times
from cpid._errors import InputError
from cpid._types import Ints

_IN_MEMORY = 2**27


class Block(NamedTuple):
    columns: list[np.ndarray]
    """Floats with NaN for missing, or objects with None."""
    lines: Ints
    times: Times | None = None

    def take(self, rows: slice | np.ndarray) -> "Block":
        times = self.times and self.times.take(rows)
        return Block([column[rows] for column in self.columns], self.lines[rows], times)

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        columns, lines, times = zip(*blocks, strict=True)
        joined = [np.concatenate(parts) for parts in zip(*columns, strict=True)]
        return Block(joined, np.concatenate(lines), times[0] and Times.joined(times))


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
            full = f"its rows do not fit in {tempfile.gettempdir()} ({error.strerror})"
            raise InputError(f"{full}; set TMPDIR to a folder with more room") from None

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

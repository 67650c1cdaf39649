"""Which rows of an input a monitor has taken before.

A file that has grown is known by a digest of all its earlier rows. Any other input is compared with
the last rows of each stream. No row is skipped for its time alone, so no wild time hides others.
"""

import base64
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array

from cpid._columns import fold
from cpid._data.account import counted
from cpid._data.block import Block, Spool
from cpid._watch.settings import Settings

_REMEMBERED, _LEAST_A_STREAM = 5000, 8
_ODD = np.uint64(0x9E3779B97F4A7C15)
_ROW = np.dtype([("stream", "<u8"), ("tick", "<f8"), ("mark", "<u8")])
"""`mark` is a hash of the stream, the time and the values."""


class Part(NamedTuple):
    """Some rows of an input, from its row `start` on."""

    block: Block
    start: int
    new: np.ndarray
    rows: np.ndarray
    digests: np.ndarray
    """Of the input up to each row."""


class Seen:
    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        saved = saved or {}
        self.count, self._digest = int(saved.get("count", 0)), int(saved.get("digest", 0))
        """Of the rows at the start of the last input that are done with."""
        self.clock, self._columns = str(saved.get("kind", "")), saved.get("columns")
        self._first = [float(each) for each in saved.get("first", ())]
        self._memory = [np.frombuffer(base64.b64decode(saved.get("rows", "")), _ROW)]
        if saved.get("last") is not None:  # a release's state has the last time, and no more
            self._memory = [np.array([(0, saved["last"], 0)] * len(saved["ties"]), _ROW)]
        self.begin([], Settings(), may_grow=False)

    def state(self) -> dict[str, Any]:
        rows = base64.b64encode(self._remembered().tobytes()).decode()
        place = {"count": self.count, "digest": self._digest, "first": self._first}
        return {"kind": self.clock, "columns": self._columns, "rows": rows} | place

    def begin(
        self, columns: list[str], settings: Settings, *, may_grow: bool, follows: bool = False
    ) -> None:
        """An input starts. With no clock, it can only be the last one again if it `may_grow`.

        One that `follows` the last repeats none of its rows.
        """
        self._own_columns, self._may_grow = list(map(fold, columns)), may_grow
        self._fleet, self._remembers = bool(settings.by), settings.resumes
        self._adopts = settings.adopt or settings.follow
        self._held, self._read, self._sum, self._tick = Spool(), 0, np.uint64(0), np.nan
        self._before = self.count, self._digest, self._first
        self._known = self._remembered()[: 0 if follows else None]
        self._found: list[tuple[int, int, int]] = []
        self._anchors: dict[int, float] = {}
        self._grown = self._decided = self._alike = False
        self.skipped, self._warning = 0, ""

    @property
    def is_sure(self) -> bool:
        """Whether later rows can change nothing in what becomes of those that are held."""
        might_grow = self._read < self._before[0] and self._alike and self._may_grow
        return self._decided or self._grown or not (len(self._known) or might_grow)

    @property
    def is_ahead(self) -> bool:
        """Whether the input has passed the time at which the last one ended."""
        return bool(len(self._known) and self._tick > self._known["tick"][-1])

    def hold(self, block: Block) -> None:
        """Keep rows until `release`, since later ones may show that they were seen."""
        start, new = self._read, np.ones(len(block.lines), bool)
        if not self._remembers:
            self._read += len(new)
            return self._held.add(Part(block, start, new, new, new), 0)
        rows = self._described(block)
        if not start:
            self._open(block, rows)
        self._read += len(rows)
        digests = self._sum + _mixed(rows["mark"], np.arange(start, self._read)).cumsum()
        self._sum, (count, digest, _) = digests[-1], self._before
        if start < count <= self._read and self._may_grow:
            same = int(digests[count - start - 1]) == digest
            # A new rule may watch other columns of the same file.
            self._grown = same or (self._by_time and self._alike and self._adopts)
        if len(self._known) and not self._grown:
            keys = _key(rows)
            k = np.flatnonzero(np.isin(keys, self._keys) & ~np.isnan(rows["tick"]))
            marks = (keys if self._by_time else rows["mark"])[k].tolist()
            self._found += zip((start + k).tolist(), rows["stream"][k].tolist(), marks, strict=True)
        part = Part(block, start, new, rows, digests)
        self._held.add(part, 8 * len(rows) * (len(block.columns) + 6))

    def release(self) -> Iterator[Part]:
        """The held rows, with the new ones marked. Each part must go to `add` once it is taken."""
        if not self._read:
            return
        same = self._match()
        held, self._held = self._held, Spool()
        with closing(held):
            for part in held.drain(backwards=False):
                positions = part.start + np.arange(len(part.rows))
                if self._grown:
                    part.new[:] = positions >= self._before[0]
                elif self._anchors or self._is_cut_short():
                    part.new[:] = ~np.isin(positions, same) & ~self._forgotten(part.rows, positions)
                self.skipped += int(np.count_nonzero(~part.new))
                yield part

    def add(self, part: Part, stop: int, warn: Callable[[str], None]) -> None:
        """Record that the part's rows before `stop` are done with."""
        if self._warning:
            warn(self._warning)
            self._warning = ""
        if not self._remembers:
            return
        if self._by_time and not part.start:
            self._memory = []
        self._columns = self._own_columns
        if self.clock:
            taken = np.flatnonzero(part.new[:stop] | self._by_time)
            self._memory.append(part.rows[taken if self._fleet else taken[-_REMEMBERED:]])
            if len(self._memory) > 1000 or sum(map(len, self._memory[1:])) > 20 * _REMEMBERED:
                self._remembered()
        if part.new[:stop].any() or not (self._alike and part.start + stop < self.count):
            self.count, self._digest = part.start + stop, int(part.digests[stop - 1])

    def _described(self, block: Block) -> np.ndarray:
        rows, times = np.zeros(len(block.lines), _ROW), block.times
        if self._fleet:
            rows["stream"] = hash_array(block.columns[-1])
        if times and times.kind == "text":
            rows["tick"] = hash_array(np.asarray(times.written)) >> np.uint64(12)
        elif times and np.isnan(times.ticks).any():  # such a row goes by the time before it
            rows["tick"] = pd.Series(np.append(self._tick, times.ticks)).ffill().to_numpy()[1:]
        elif times:
            rows["tick"] = times.ticks
        self._tick, marks = rows["tick"][-1], _key(rows)
        for column in block.columns:
            if column.dtype.kind == "f":  # an export may not repeat its last digits
                with np.errstate(over="ignore"):
                    short = np.fmax(column.astype(np.float32), -1e38, dtype=float) + 0
            marks = _mixed(marks, short if column.dtype.kind == "f" else hash_array(column))
        rows["mark"] = marks
        return rows

    def _open(self, block: Block, rows: np.ndarray) -> None:
        first = repr([column[:1].tolist() for column in block.columns]).encode()
        self._first = [float(np.nan_to_num(rows["tick"][0])), zlib.crc32(first)]
        self.clock = block.times.kind if block.times else ""
        self._may_grow |= bool(self.clock)
        # The values cannot be compared with those of other columns, or with a release's.
        self._by_time = bool(self._before[2]) and self._columns != self._own_columns
        compared = 1 if self._by_time and self._columns else 2
        self._alike = self._first[:compared] == self._before[2][:compared]
        later = self.clock == "number" and self._first[:1] > self._before[2][:1]
        if not self.clock or (self._by_time and not (self.clock == "date" or self._alike or later)):
            self._known = self._known[:0]
        self._keys = _key(self._known)
        self._left = Counter((self._keys if self._by_time else self._known["mark"]).tolist())
        ticks = pd.Series(self._known["tick"]).groupby(self._known["stream"])
        self._middles = ticks.quantile(0.5, interpolation="lower")

    def _match(self) -> list[int]:
        """The positions of the rows that are remembered."""
        same, changed = [], []
        for position, stream, mark in self._found if not self._grown else ():
            self._left[mark] -= 1
            if self._left[mark] < 0:
                changed.append(position)
            else:
                same.append(position)
                self._anchors.setdefault(stream, position)
        if changed:
            self._warning = (
                f"the time of {counted(len(changed), 'row')} was seen before with other values, so "
                "each counts as a further step; if rows are filled in late, see --lag"
            )
        if not (self._decided or self._grown or self.clock) and self._alike:
            self._warning = (
                "it begins as the last input did, but has no clock to tell which rows were already "
                "seen, so every row counts as new"
            )
        if not (self._decided or self._grown) and len(self._known):
            back = self._first[0] <= self._known["tick"][-1] and not (self._fleet or self._alike)
            # Dates never start again, but a count or a time of day may in each file.
            clash = not same or min(changed, default=np.inf) < same[-1]
            if anew := clash and self.clock != "date":
                same, self._anchors, self._memory, self._known = [], {}, [], self._known[:0]
            if not same and (back or (anew and changed)):
                self._warning = "the clock has gone back, so every row counts as new"
        self._found, self._decided = [], True
        return same

    def _is_cut_short(self) -> bool:
        """Whether this is the last input again, caught while it is written anew."""
        return self._alike and self.clock == "date" and self._read < self._before[0]

    def _forgotten(self, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The rows that come before those which are remembered, both in place and in time."""
        streams = pd.Series(rows["stream"])
        anchors = streams.map(self._anchors).fillna(np.inf if self._is_cut_short() else 0)
        earlier = (positions < anchors) & (rows["tick"] <= streams.map(self._middles))
        return np.asarray(earlier & ~np.isin(_key(rows), self._keys))

    def _remembered(self) -> np.ndarray:
        rows = np.concatenate([np.empty(0, _ROW), *self._memory])
        if len(self._memory) > 1 and len(rows) > _REMEMBERED:
            streams = pd.Series(rows["stream"]).groupby(rows["stream"], sort=False)
            most = max(_REMEMBERED // streams.ngroups, _LEAST_A_STREAM)
            rows = rows[streams.cumcount(ascending=False).to_numpy() < most]
        self._memory = [rows]
        return rows


def _mixed(hashes: np.ndarray, more: np.ndarray) -> np.ndarray:
    mixed = (hashes + more.view(np.uint64)) * _ODD
    mixed ^= mixed >> np.uint64(32)
    mixed *= _ODD
    return np.asarray(mixed ^ (mixed >> np.uint64(29)))


def _key(rows: np.ndarray) -> np.ndarray:
    return _mixed(rows["stream"], rows["tick"] + 0)

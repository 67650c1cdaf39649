"""From a file or a pipe to the rows that a monitor has yet to take."""

import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpid._data.account import NoRows, counted
from cpid._data.block import Block
from cpid._data.observations import Observations
from cpid._data.options import ReadOptions
from cpid._data.source import is_pipe
from cpid._errors import InputError
from cpid._text import note
from cpid._watch import live
from cpid._watch.seams import Seam
from cpid._watch.seen import Part, Seen
from cpid._watch.settings import Settings
from cpid._watch.signals import Signals

_LONGEST_HOLD = 10.0
"""Seconds for which a pipe that never pauses may keep us unsure whether its rows were seen."""
_FEW_ROWS = 10


class Input:
    reader: Observations

    def __init__(
        self, data: str, settings: Settings, signals: Signals, saved: Mapping[str, Any]
    ) -> None:
        self._data, self._settings, self._signals = data, settings, signals
        self.place, self._path = "the input" if data == "-" else data, Path(data).expanduser()
        self.piped = self._path.is_fifo() or self._path.is_char_device()
        self.piped |= data == "-" and (settings.resumes or is_pipe(sys.stdin.buffer))
        self.tolerant = self.piped or settings.resumes
        """Whether bad values are passed over, since nobody could mend them and start again."""
        self.seen, self.seam = Seen(saved.get("seen")), Seam(**saved.get("seam", {}))
        self._stamp = list(map(int, saved.get("stamp", ())))
        self._take: Callable[[Part], bool] = lambda _: False
        self._passed_over = self._earlier_faults = 0

    def state(self) -> dict[str, Any]:
        return {"seen": self.seen.state(), "seam": asdict(self.seam), "stamp": self._stamp}

    @property
    def faults(self) -> int:
        own = self.reader.account.faults if hasattr(self, "reader") else 0
        return self._passed_over + self._earlier_faults + own

    @property
    def came(self) -> float:
        """When the rows that are being taken were written."""
        now = time.time()
        return now if self.reader.live or not self._stamp else min(now, self._stamp[1] / 1e9)

    def has_changed(self) -> bool:
        return live.stamp(self._path) not in ([], self._stamp)

    def read(
        self,
        problem: Any,
        columns: Sequence[str],
        options: ReadOptions,
        take: Callable[[Part], bool],
        tick: live.Tick,
    ) -> None:
        """Give the rows to `take`, until it says False or they end."""
        settings, seen, self._take = self._settings, self.seen, take
        before, self._stamp = self._stamp, [] if self.piped else live.stamp(self._path)
        # A few rows with no clock that are written again, just as they were, are a new batch.
        batch = seen.count < _FEW_ROWS and before[:1] == self._stamp[:1] and before != self._stamp
        may_grow, self._earlier_faults = not (self.piped or batch), self.faults - self._passed_over

        def whole_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
            dated = bool(seen.clock) or self.seam.names_clock
            return self.seam.through(
                chunks, self._may_wait, may_grow=may_grow or dated, may_overlap=dated
            )

        with ExitStack() as stack:
            file, since = self._opened(stack, tick), 0.0
            more: Any = {"by": settings.by, "through": whole_lines if settings.resumes else None}
            self.reader = reader = Observations(problem, file, columns, options, note, **more)
            reader.place, reader.account.tolerant = self.place, self.tolerant
            wide = settings.resumes and options.wide is not None
            blocks = self._blocks(isinstance(file, live.Pipe), wide)
            for block in stack.enter_context(closing(blocks)):
                if not since:
                    since, self.seam.head = time.monotonic(), reader.account.head.decode("latin-1")
                    seen.begin(
                        reader.names, settings, may_grow=may_grow, follows=self.seam.continues
                    )
                seen.hold(block)
                late = seen.is_ahead or time.monotonic() - since > _LONGEST_HOLD
                if (seen.is_sure or (self.piped and reader.live and late)) and not self.release():
                    break
            else:
                self.release()
        self.seam.ended &= not self._signals.stop
        if since:
            self._sum_up()

    def _may_wait(self) -> bool:
        """The end of a pipe with no clock ends its last line, which could never be known again."""
        timed = self.reader.clock or self.seam.names_clock
        return bool(timed or not self.piped or self._signals.stop)

    def release(self) -> bool:
        """Hand on the rows that are held. False if no more are wanted."""
        if not (wanted := all(map(self._take, self.seen.release()))):
            self._take, self.seam.rest = lambda _: False, ""
        return wanted

    def _opened(self, stack: ExitStack, tick: live.Tick) -> Any:
        if not (self.piped or self._settings.follow) or self._path.is_dir():
            return self._data
        if self._data == "-":
            return live.Pipe(sys.stdin.buffer, tick)
        try:
            with self._signals.at_once():  # a named pipe waits for its writer
                file = stack.enter_context(self._path.open("rb"))
        except OSError as error:
            raise InputError(f"{self.place}: {error.strerror}") from None
        return live.Pipe(file, tick) if self.piped else live.Tail(file, self._path, tick)

    def _blocks(self, waits: bool, wide: bool) -> Generator[Block, None, None]:
        """The reader's, but for the last rows that --lag leaves."""
        lag, last = self._settings.lag, list[Block]()
        with closing(self.reader.blocks(as_they_come=True)) as blocks:
            while True:
                try:
                    with nullcontext() if waits else self._signals.at_once():
                        block = next(blocks, None)
                except NoRows as error:
                    if not (self._settings.resumes or self._signals.stop):
                        raise
                    self.seam.head = self.seam.head or self.seam.row + "\n" * bool(self.seam.row)
                    note(f"{error} yet")
                    return
                if not block:
                    return
                if wide and any(pd.isna(column[-1]) for column in block.columns):
                    lag = max(lag, 1)  # the other sensors may yet come
                if lag:
                    block = Block.joined([*last, block])
                    block, last = block.take(slice(-lag)), [block.take(slice(-lag, None))]
                if len(block.lines):
                    yield block

    def usable(self, part: Part) -> np.ndarray:
        """Which rows are new and name their stream. Their infinite values are made missing."""
        columns, lines = part.block.columns, part.block.lines
        for k, column in enumerate(columns):
            if column.dtype.kind == "f" and (bad := np.isinf(column) & part.new).any():
                where = f"line {lines[bad.argmax()]}, {self.reader.names[k]}"
                self.pass_over(bad.sum(), f"{where}: inf is impossible, and is taken as missing")
                columns[k] = np.where(bad, np.nan, column)
        if self._settings.by and (bad := ~columns[-1].astype(bool) & part.new).any():
            self.pass_over(bad.sum(), f"line {lines[bad.argmax()]} names no stream, and is skipped")
            return np.asarray(part.new & ~bad)
        return part.new

    def pass_over(self, count: Any, why: str) -> None:
        """Tell of values that cannot be used, ever more rarely."""
        before, self._passed_over = self._passed_over, self._passed_over + int(count)
        if before.bit_length() < self._passed_over.bit_length():
            tally = f" ({self._passed_over:,} such so far)" * (self._passed_over > 1)
            self.reader.warn(why + tally)

    def tell_skipped(self) -> None:
        if count := self.seen.skipped:
            keeper, self.seen.skipped = self._settings.state or "the monitor", 0
            note(f"skipped {counted(count, 'row')} that {keeper} has already seen")

    def _sum_up(self) -> None:
        self.tell_skipped()
        if "newest" in self.reader.timing:
            self.seam.rest = ""
        if self.seam.rest and not self._signals.stop:
            note(f"{self.place}: its last line has no line end, so it waits for the next input")

"""The one way from a file or a pipe to rows, oldest first.

`source` finds the table and drops what is not data; `choice` picks columns and rows; `numbers` and
`timing` convert them, a block at a time; and `order` puts them in order.
"""

import lzma
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import chain
from typing import Any

import pyarrow as pa

from cpid._data import choice, order
from cpid._data.account import Account, NoRows, counted
from cpid._data.block import Block, Spool
from cpid._data.cells import Cells
from cpid._data.options import ReadOptions, Wanted
from cpid._data.source import Opener
from cpid._data.timing import Clock, Readings
from cpid._errors import InputError

Notify = Callable[[str], None]
_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException, UnicodeError


class Reader:
    """Reads a path, a binary file, or "-" for the standard input. Errors and notes name it.

    A file is checked to its end before its first row is given. A live pipe's rows are given as
    they come. The attributes are set once the first block has been given.
    """

    clock: Clock | None = None
    live = False

    def __init__(
        self, path: Any, wanted: Wanted, options: ReadOptions, notify: Notify = lambda _: None
    ) -> None:
        self._path, self._wanted, self._options, self._notify = path, wanted, options, notify
        self.place = "the input" if path == "-" else str(path)
        self.account, self._told = Account(), set[str]()
        self.timing = "no clock"
        """The clock and its order, in words."""

    def blocks(self, *, as_they_come: bool = False) -> Generator[Block, None, None]:
        """Unless `as_they_come`, a pipe is read to its end like a file."""
        try:
            with ExitStack() as stack:
                yield from self._blocks(stack, as_they_come)
        except InputError as error:
            hint = self.account.remarks.get("encoding")
            raise type(error)(f"{self.place}: {error}" + f" ({hint})" * bool(hint)) from None
        except _DAMAGE as error:
            raise InputError(f"{self.place}: is damaged or cut short ({error})") from None
        except OSError as error:
            raise InputError(f"{self.place}: {error.strerror or error}") from None

    def note(self, rows: str = "") -> str:
        """How the data were read, on one line."""
        names = self.names if len(self.names) < 9 else [*self.names[:3], "...", self.names[-1]]
        rows = rows or f"{counted(self.account.rows, 'row')} of"
        parts = [f"{rows} {', '.join(names)}", self.timing, self.account.skipped()]
        return "; ".join(filter(None, [*parts, *self.account.remarks.values()]))

    def warn(self, warning: str) -> None:
        self._notify(f"warning: {self.place}: {warning}")

    def _blocks(self, stack: ExitStack, as_they_come: bool) -> Iterator[Block]:
        options, account = self._options, self.account
        opener = Opener(self._wanted, options, account, stack)
        in_order = options.order in (None, "file") and options.wide is None
        source = opener.open(self._path, live=as_they_come and in_order)
        blocks = choice.matching_rows(source.blocks, source.header, options, account)
        if not (first := next(blocks, None)):
            raise NoRows("has no rows of data")
        self.header, self.live = source.header, opener.live
        chosen = choice.choose(source, first, self._wanted, options, account)
        self.columns, self.clock, self._advice = chosen
        self.names = [column.name for column in self.columns]
        converted = map(self._converted, chain([first], blocks))
        if self.live and self.clock:
            self.clock.lenient = True
            converted = chain([next(converted)], converted)  # type: ignore[assignment]
            # Rows that come newest first are no live stream. One step back may be a wild time.
            lines = self.clock.timelines.values()
            falling = {line.direction < 0 and line.falls.count > 1 for line in lines} == {True}
            self.live = opener.live = bool(options.order) or not falling
        if self.live:
            return self._as_they_come(converted)
        return self._checked(converted, stack.enter_context(closing(Spool())), source.unordered)

    def _converted(self, cells: Cells) -> tuple[Block, Readings]:
        values = [own.read(cells.columns[own.position], cells.lines) for own in self.columns]
        streams = None if self._wanted.by is None else values[-1]
        self.account.rows += len(cells.lines)
        return Block(values, cells.lines), self.clock.read(cells, streams) if self.clock else {}

    def _as_they_come(self, converted: Iterable[tuple[Block, Readings]]) -> Iterator[Block]:
        opening, clock = "", self.clock
        try:
            for block, readings in converted:
                if clock:
                    self.timing = f"{clock.settle()}, taken as the rows come"
                    clock.report(self._advice, in_order=self._options.order == "file", gaps=False)
                    block = block._replace(times=clock.pick(readings))
                self._tell("" if opening else self.note("reading"))
                opening, self.account.given = opening or self.note("reading"), True
                yield block
        finally:
            if opening:
                self._conclude(in_order=self._options.order == "file")
                self._tell(self.note() * (opening != self.note("reading")))

    def _checked(
        self, converted: Iterable[tuple[Block, Readings]], spool: Spool, unordered: bool
    ) -> Iterator[Block]:
        options, clock = self._options, self.clock
        for block, readings in converted:
            size = 8 * len(block.lines) * (len(block.columns) + len(readings) + 1)
            spool.add((block, readings), size)
        name = clock.settle() if clock else "no clock"
        way, how = order.way(clock, options, unordered, self.account.tolerant, self._advice)
        self.timing = f"{name}, {how}"
        blocks: Iterable[Block] = (
            block._replace(times=clock and clock.pick(readings)).take(slice(None, None, way or 1))
            for block, readings in spool.drain(backwards=way < 0)
        )
        if clock and not way:
            block = Block.joined(list(blocks))
            if options.wide is None:
                block = order.in_time_order(block, self.account)
            else:
                block, self.names = order.widened(block, self.names, self._wanted, self.account)
            clock.restart(block, None if self._wanted.by is None else block.columns[-1])
            blocks = [block]
        self._conclude(in_order=bool(options.order))
        self._tell(self.note())
        yield from blocks

    def _conclude(self, *, in_order: bool) -> None:
        """Add to the account what only the last row could settle."""
        account = self.account
        if self.clock:
            self.clock.report(self._advice, in_order=in_order, gaps=True)
        if self._advice and "repeats" not in account.warnings and self._wanted != Wanted():
            account.warnings["sensors"] = f"all the rows are taken as one stream{self._advice}"
        for column in self.columns:
            column.report()
        if missing := sum(column.missing for column in self.columns):
            account.remarks["missing"] = counted(missing, "missing value")

    def _tell(self, note: str) -> None:
        if note:
            self._notify(f"{self.place}: {note}")
        for subject in [*self.account.warnings]:
            if subject not in self._told:
                self._told.add(subject)
                self.warn(self.account.warnings[subject])

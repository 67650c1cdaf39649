"""The one way from a file or a pipe to rows, oldest first.

`source` finds the table and drops what is not data; `choice` picks columns and rows; `numbers`,
`words` and `timing` convert them, a block at a time.
"""

import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cpid._columns import match_columns
from cpid._data import choice, columnar
from cpid._data.account import Account, BadLine, NoRows, counted
from cpid._data.block import Block, Spool, widened
from cpid._data.cells import UNSAVED, Cells, top
from cpid._data.clock import find_clock
from cpid._data.header import Header
from cpid._data.numbers import Numbers, decimal_mark
from cpid._data.options import ReadOptions, Wanted
from cpid._data.source import Opener, Source, is_pipe
from cpid._data.timeline import Tally, Timeline
from cpid._data.timing import WRITTEN, Clock, Readings
from cpid._data.words import Words, is_text
from cpid._errors import InputError

Notify = Callable[[str], None]
_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException, UnicodeError


class Reader:
    """Reads a path, a binary file, or "-" for the standard input. Errors and notes name it.

    A file is checked to its end before its first row is given. A live pipe's rows are given as
    they come. The attributes are set once the first block has been given.
    """

    header: Header
    names: list[str]
    """Of the columns in a block."""
    positions: list[int]
    columns: list[Numbers | Words]
    clock: Clock | None = None
    live = False

    def __init__(
        self,
        path: Any,
        wanted: Wanted,
        options: ReadOptions,
        notify: Notify = lambda _: None,
    ) -> None:
        self._path, self._wanted, self._options, self._notify = path, wanted, options, notify
        self.place = "the input" if path == "-" else str(path)
        self.account = Account()
        self.timing = "no clock"
        """The clock and its order, in words."""
        self._advice = ""
        self._told: set[str] = set()

    def blocks(self, *, as_they_come: bool = False) -> Generator[Block, None, None]:
        """Unless `as_they_come`, a pipe is read to its end like a file."""
        try:
            with ExitStack() as stack:
                yield from self._blocks(stack, as_they_come)
        except InputError as error:
            hint = self.account.remarks.get("encoding")
            kind = NoRows if isinstance(error, NoRows) else InputError
            raise kind(f"{self.place}: {error}" + f" ({hint})" * bool(hint)) from None
        except _DAMAGE as error:
            raise InputError(f"{self.place}: is damaged or cut short ({error})") from None
        except OSError as error:
            raise InputError(f"{self.place}: {error.strerror or error}") from None

    def note(self) -> str:
        """How the data were read, on one line."""
        names = self.names if len(self.names) < 9 else [*self.names[:3], "...", self.names[-1]]
        rows = counted(self.account.rows, "row") + " of " if self.account.rows else "reading "
        parts = [rows + ", ".join(names), self.timing, self.account.skipped()]
        return "; ".join(filter(None, [*parts, *self.account.remarks.values()]))

    def warn(self, warning: str) -> None:
        self._notify(f"warning: {self.place}: {warning}")

    def _blocks(self, stack: ExitStack, as_they_come: bool) -> Iterator[Block]:
        options = self._options
        opener = Opener(self._wanted, options, self.account, stack)
        file: Any = sys.stdin.buffer if self._path == "-" else self._path
        if not hasattr(file, "read1") and (file := Path(file).expanduser()).is_dir():
            self.account.form.append("folder of Parquet files")
            source = Source(*columnar.read_folder(file), unordered=True)
        else:
            file = stack.enter_context(file.open("rb")) if isinstance(file, Path) else file
            in_order = options.order in (None, "file") and options.wide is None
            source = opener.open(file, live=as_they_come and in_order and is_pipe(file))
        self.header, self.live, self._unordered = source.header, opener.live, source.unordered
        blocks = choice.matching_rows(source.blocks, source.header, options, self.account)
        blocks = blocks if options.where else source.blocks
        if not (first := next(blocks, None)):
            raise NoRows
        self._choose(source, first)
        converted = self._converted(chain([first], blocks))
        if self.live:
            start = next(converted)
            converted = chain([start], converted)
            # Rows that come newest first are no live stream, so they are read like a file.
            self.live = opener.live = not self._is_newest_first()
        if self.live:
            yield from self._as_they_come(converted)
        else:
            yield from self._checked(converted, stack.enter_context(closing(Spool())))

    def _choose(self, source: Source, first: Cells) -> None:
        """The clock and the observed columns, and how each is converted."""
        header, wanted, options = source.header, self._wanted, self._options
        label, by, sensor = (
            [] if each is None else [header.find(each)]
            for each in (wanted.label, wanted.by, options.wide)
        )
        chosen = choice.named_columns(header, wanted._replace(names=None) if sensor else wanted)
        kept = [header.find(condition.partition("=")[0]) for condition in options.where]
        taken = {*label, *by, *sensor, *kept}
        clock = find_clock(header, first.columns, {*taken, *chosen}, options)
        if sensor and (label or by or not clock):
            raise InputError(
                "--wide needs a clock (see --time), and cannot go with --label or --by"
            )
        chosen = chosen or choice.other_columns(source, first, {*taken, *clock}, wanted, options)
        if not chosen:
            raise InputError("has no column of values; see --column and --time")
        if not sensor:
            order = choice.in_fitted_order([header.name(k) for k in chosen], wanted, header)
            chosen = [chosen[k] for k in order]
        self.positions = [*label, *chosen, *by, *sensor]
        self.names = [header.name(k) for k in self.positions]
        for k in {*self.positions, *clock, *kept} if "workbook" in str(self.account.form) else ():
            if UNSAVED in (cells := first.columns[k].to_pylist()):
                why = "its formula has no saved value; save the workbook from a spreadsheet"
                raise BadLine(first.lines[cells.index(UNSAVED)], f", {header.name(k)}: {why}")
        texts = {*label, *by, *sensor, *header.find_all(options.text)}
        texts |= {*chosen} if wanted.categories else set()
        others = (top(first.columns[k], 50) for k in (*chosen, *range(min(header.width, 50))))
        hint = decimal_mark(cell for cells in others for cell in cells if source.delimiter)
        # Where semicolons part the columns, or dots the dates, 1.234 is often a whole number.
        dotted = clock and re.match(r"\d\d?\.\d\d?\.", "".join(top(first.columns[clock[0]], 1)))
        hint = hint or "?" * (
            source.delimiter == ";" or bool(dotted and source.delimiter not in ",")
        )
        self.columns = []
        for k, name in zip(self.positions, self.names, strict=True):
            if wanted.symbols and k in chosen:
                self.columns.append(Words(name, options, wanted.symbols))
            elif k in texts or (
                wanted.symbols is None
                and is_text(first.columns[k], options, mixed=wanted.categories is None)
            ):
                self.columns.append(Words(name, options))
            else:
                self.columns.append(Numbers(name, options, self.account, hint))
        if clock:
            self.clock = Clock({k: header.name(k) for k in clock}, first, options, self.account)
            self.clock.lenient |= self.live
        pairs = zip(self.positions, self.columns, strict=True)
        used = {*taken, *(k for k, own in pairs if isinstance(own, Numbers))}
        self._advice = "" if sensor or by else choice.sensor_advice(header, first, clock, used)

    def _converted(self, blocks: Iterable[Cells]) -> Iterator[tuple[Block, Readings]]:
        for cells in blocks:
            try:
                pairs = zip(self.columns, self.positions, strict=True)
                values = [column.read(cells.columns[k], cells.lines) for column, k in pairs]
                streams = None if self._wanted.by is None else values[-1]
                readings = self.clock.read(cells, streams) if self.clock else {}
            except BadLine as error:
                if self.live and cells.lines[0] < error.line <= cells.lines[-1]:
                    yield from self._converted([cells.keep(cells.lines < error.line)])
                raise
            self.account.rows += len(cells.lines)
            yield Block(values, cells.lines, None), readings

    def _is_newest_first(self) -> bool:
        """A monitor takes one step back for a wild time."""
        lines = self.clock.timelines.values() if self.clock and not self._options.order else ()
        return {t.direction < 0 and t.falls.count > self.account.tolerant for t in lines} == {True}

    def _as_they_come(self, converted: Iterable[tuple[Block, Readings]]) -> Iterator[Block]:
        order, opening, clock = None, "", self.clock
        try:
            for block, readings in converted:
                if clock:
                    order = clock.settle()
                    self.timing = f"clock {clock.describe(order)}, taken as the rows come"
                    self._check_live_order(clock, order)
                if not opening:
                    opening = f"reading {self.note().partition(' of ')[2]}"
                    self._notify(f"{self.place}: {opening}")
                self._tell_warnings()
                self.account.given = True
                yield _timed(block, readings, order)
        finally:
            if opening:
                self._conclude(order)
                if not opening.endswith(self.note().partition(" of ")[2]):
                    self._notify(f"{self.place}: {self.note()}")
                self._tell_warnings()

    def _check_live_order(self, clock: Clock, order: str | None) -> None:
        """A running monitor outlives a late row, or a clock that is put back."""
        if self._is_newest_first() and not self.account.tolerant:
            raise InputError("the newest row comes first; give the file itself, or --order file")
        if clock.fault:
            self.account.warnings["clock"] = f"{clock.fault}, so times are passed on as written"
        if (timeline := clock.timelines.get(order)) and self._options.order != "file":
            if timeline.falls.count:
                self._warn_of_order(timeline.falls)
            if timeline.repeats.count and "repeats" not in self._told:
                clock.report(timeline, self._advice)

    def _warn_of_order(self, odd: Tally) -> None:
        self.account.warnings[f"order {odd.count.bit_length()}"] = (
            f"the time goes back at {counted(odd.count, 'row')} (from line {odd.line}), but the "
            "rows are taken as they come"
        )

    def _checked(
        self, converted: Iterable[tuple[Block, Readings]], spool: Spool
    ) -> Iterator[Block]:
        for block, readings in converted:
            lines = block.lines
            if lines[-1] - lines[0] == len(lines) - 1:
                block = block._replace(lines=lines[:1].copy())  # the others follow from it
            spool.add((block, readings), 8 * len(lines) * (len(block.columns) + len(readings) + 1))
        order = self.clock.settle() if self.clock else None
        way = self._way(order)
        self._conclude(order)
        blocks: Iterable[Block] = (
            _timed(block, readings, order).take(slice(None, None, way or 1))
            for block, readings in spool.drain(backwards=way < 0)
        )
        if not way:
            blocks = [self._sorted(Block.joined(list(blocks)))]
        self._notify(f"{self.place}: {self.note()}")
        self._tell_warnings()
        yield from blocks

    def _way(self, order: str | None) -> int:
        """1 to take the rows as they are, -1 to reverse them, and 0 to sort them."""
        given, clock = self._options.order, self.clock
        timeline = clock and clock.timelines.get(order)
        if given == "time" and not clock:
            raise InputError("--order time: no column of times was found; give --time COLUMN")
        if given in ("file", "reverse") or not clock or not timeline:
            way, how = (-1, "rows reversed") if given == "reverse" else (1, "rows in file order")
        elif way := timeline.direction:
            how = "oldest first" if way > 0 else "newest first, so the rows were put in time order"
            way = 0 if given == "time" and timeline.falls.count else way
        elif given or self._unordered or self._options.wide is not None:
            how = "the rows were put in time order"
        elif len(clock.positions) > 1 and timeline.days_fall_and_hours_rise:
            how = "newest day first, so the rows were put in time order"
        elif self.account.tolerant:
            way, how = (
                (1, "oldest first") if timeline.odd is timeline.falls else (-1, "newest first")
            )
            self._warn_of_order(timeline.odd)
        else:
            raise InputError(
                f"line {timeline.odd.line} is out of time order; give --order time to sort, "
                f"--order file to take the rows as they come, or --time if {clock.name} is not "
                f"the clock{self._advice}"
            )
        self.timing = f"clock {clock.describe(order)}, {how}" if clock else f"no clock, {how}"
        return way if self._options.wide is None else 0

    def _sorted(self, block: Block) -> Block:
        assert block.times and self.clock
        ticks = block.times.ticks
        if self._options.wide is not None:
            block, names = widened(block, self.names)
            self.account.remarks["wide"] = f"{counted(len(block.lines), 'row')} after --wide"
            if np.mean([column != column for column in block.columns]) > 0.5:
                self.account.warnings["wide"] = (
                    "the sensors seldom share a time, so most values are missing, and a run length "
                    "counts readings and not rounds; see --by"
                )
            order = choice.in_fitted_order(names, self._wanted._replace(columns=()), self.header)
            self.names = [names[k] for k in order]
            block = block._replace(columns=[block.columns[k] for k in order])
        elif (absent := np.isnan(ticks)).any():
            raise BadLine(block.lines[absent.argmax()], " has no time, so it cannot be sorted")
        else:
            block = block.take(np.argsort(ticks, kind="stable"))
        assert block.times
        timeline = Timeline()
        streams = None if self._wanted.by is None else block.columns[-1]
        timeline.add(block.times.ticks, block.lines, streams)
        self.account.remarks.pop("gaps", None)
        self.account.warnings.pop("repeats", None)
        self.clock.report(timeline, self._advice)
        return block

    def _conclude(self, order: str | None) -> None:
        """Add to the account what only the last row could settle."""
        if self.clock and (timeline := self.clock.timelines.get(order)):
            self.clock.report(timeline, self._advice)
        if self._advice and "repeats" not in self.account.warnings and self._wanted != Wanted():
            self.account.warnings["sensors"] = f"all the rows are taken as one stream{self._advice}"
        signs = set()
        for column in self.columns:
            if isinstance(column, Numbers):
                for code, line in column.codes():
                    self.account.warnings[f"code {code}"] = (
                        f"line {line}, {column.name}: {code:.7g} lies far from the other values; "
                        f"if it stands for a missing value, give --missing={code:.7g}"
                    )
                signs |= {*column.signs} - {""}
                if column.decimal == ",":
                    self.account.remarks["decimal"] = "decimal comma"
        if signs:
            self.account.remarks["signs"] = (
                f"numbers are taken without their {' '.join(sorted(signs))}"
            )
        if missing := sum(column.missing for column in self.columns):
            self.account.remarks["missing"] = counted(missing, "missing value")
        fitted = self._wanted.names
        if fitted and not self._wanted.columns and self.header.names:
            by_name = self._options.wide or match_columns(self.names, fitted, strict=False)
            if not by_name:
                self.account.remarks["names"] = f"taken, by position, for {', '.join(fitted[:8])}"

    def _tell_warnings(self) -> None:
        for subject, warning in self.account.warnings.items():
            if subject not in self._told:
                self._told.add(subject)
                self.warn(warning)


def _timed(block: Block, readings: Readings, order: str | None) -> Block:
    """A block as it is given out. Once only one reading was left, no other was kept."""
    count = len(block.columns[0])
    lines = block.lines if len(block.lines) == count else block.lines[0] + np.arange(count)
    times = readings.get(order) or readings.get(WRITTEN) or next(iter(readings.values()), None)
    return Block(block.columns, lines, times)

"""Reading a clock's columns, under each order of day and month that still fits them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpid._columns import fold
from cpid._data import clock, dates
from cpid._data.account import Account, counted
from cpid._data.block import Block
from cpid._data.cells import Cells, as_floats, as_text, distinct, is_missing, is_number, mostly, top
from cpid._data.numbers import Numbers
from cpid._data.options import ReadOptions
from cpid._data.timeline import Timeline
from cpid._data.times import SECOND, Times
from cpid._errors import InputError
from cpid._types import Ints

Readings = dict[str, Times]
"""A block's times under each order of dates that is still open."""
_WRITTEN = "as written"
_WORDS = {"dmy": "day first", "mdy": "month first", "excel": "Excel's count of days"}
_WORDS |= {unit: f"Unix time in {unit}" for unit in ("s", "ms", "us", "ns")} | {_WRITTEN: _WRITTEN}


class Clock:
    """Whether 01/02/2020 is in January may only show many blocks later, so all orders are kept."""

    def __init__(
        self, names: dict[int, str], first: Cells, options: ReadOptions, account: Account
    ) -> None:
        """`names` are those of the clock's columns, by position."""
        self.name, self.positions, self._account = " + ".join(names.values()), list(names), account
        self.lenient = options.order in ("file", "reverse")
        """Whether the rows can do without their times."""
        leading, last = (top(first.columns[self.positions[k]], 9) for k in (0, -1))
        second, self._halves = fold([*names.values(), ""][1]), mostly(clock.is_half_day, last)
        self._period = next((k for k in "dwq" if re.fullmatch(clock.PARTS[k][0], second)), "")
        self._sample = sample = top(joined := self._joined(first), clock.SAMPLE) or [""]
        numeric = mostly(is_number, sample) and not pa.types.is_duration(joined.type)
        self._unit = (options.epoch or self._find_unit(sample)) if numeric else ""
        """Of times that are numbers: "none", or that of an epoch."""
        self._numbers, self._zoned = Numbers(self.name, 0, options, account), set[bool]()
        self._daytime, self._order = mostly(clock.is_daytime, sample), ""
        apart = len(names) > 1 and not re.search(r"\d[-/]|\d\.\d+\.", " ".join(leading))
        given = "ymd" if apart else options.dates
        self.timelines = {k: Timeline() for k in ([given] if given else dates.orders(sample))}

    @property
    def timeline(self) -> Timeline | None:
        return self.timelines.get(self._order)

    def _find_unit(self, sample: list[str]) -> str:
        compact = r"(?:1[89]|20)\d{6}(?:\d{4}|\d{6})?|(?:19|20)\d{8}"  # 18... is Unix time too
        ends = {sample[0], sample[len(sample) // 2], *sample[-3:]}
        if all(re.fullmatch(compact, c) for c in sample) and all(map(dates.is_readable, ends)):
            return ""
        numbers = clock.numbers_in([cell for cell in sample if is_number(cell)])
        serial = re.search("dat[eu]", fold(self.name)) and 2e4 < min(numbers) <= max(numbers) < 6e4
        return clock.epoch_unit(numbers) or ("excel" if serial else "none")

    def _joined(self, cells: Cells) -> pa.Array:
        """Several columns as one, such as "2024-3-1 10:05"."""
        if len(self.positions) == 1:
            return cells.columns[self.positions[0]]
        join, sub = pc.binary_join_element_wise, pc.replace_substring_regex
        parts = [pc.utf8_trim_whitespace(as_text(cells.columns[k])) for k in self.positions]
        parts = [sub(part, r"^(\d+)\.0+$", r"\1") for part in parts]
        half = parts.pop() if self._halves else ""
        count = 1 if pc.any(pc.match_substring_regex(parts[0], r"^.{5}|:")).as_py() else 3
        if self._period and count > 1:
            count, parts[1] = 2, sub(parts[1], r"^\D*", self._period)
        date = sub(join(*parts[:count], "-"), r"[T ]0?0:00(:00(\.0+)?)?$|^-+[dwq]?$", "")
        if (rest := parts[count:]) and not pc.any(pc.match_substring(rest[0], ":")).as_py():
            rest = [pc.utf8_lpad(part, 2, "0") for part in rest] + ["00"] * (len(rest) == 1)
        return join(date, *([join(*rest, ":")] if rest else []), half, " ")

    def read(self, cells: Cells, streams: np.ndarray | None) -> Readings:
        joined = self._joined(cells)
        readings = self._read(joined, cells.lines) if self.timelines else {}
        bad = {order: _unread(times, joined) for order, times in readings.items()}
        fewest = min(bad.values(), key=len, default=np.empty(0, int))
        readings = {order: t for order, t in readings.items() if len(bad[order]) == len(fewest)}
        if len(fewest):
            line, cell = cells.lines[fewest[0]], str(joined[fewest[0]]).strip()[:60]
            why = "is not a date or time"
            if not (self._unit or self._daytime) and dates.is_readable(cell):
                why = "is not written like the others (such as with no time zone)"
            stray = self._account.tolerant and (self._zoned or 2 * len(fewest) <= len(joined))
            if self.lenient and not stray:
                told = f"line {line}: {cell!r} {why}, so times are passed on as written"
                readings, self._account.warnings["clock"] = {}, told
            else:
                advice = "see --time, --dates and --epoch, or give --order file"
                self._account.fault(line, f": {cell!r} {why}; {advice}", len(fewest))
        self.timelines = {order: self.timelines[order] for order in readings}
        for order, times in readings.items():
            self.timelines[order].add(times.ticks, cells.lines, streams)
            self._zoned = self._zoned or {times.offsets is not None}
        if len(readings) != 1 and self.lenient:
            written = pc.utf8_trim_whitespace(as_text(joined)).to_numpy(False)
            readings[_WRITTEN] = Times("text", np.full(len(written), np.nan), written=written)
        return readings

    def _read(self, cells: pa.Array, lines: Ints) -> Readings:
        """A time that cannot be read is NaN."""
        if pa.types.is_timestamp(cells.type):
            moments = cells.cast(pa.timestamp("us", cells.type.tz), safe=False).cast(pa.int64())
            times = Times("date", as_floats(moments), zone=cells.type.tz)
        elif pa.types.is_duration(cells.type):
            times = Times("elapsed", np.round(as_floats(cells) * SECOND))
        elif self._unit:
            times = dates.from_numbers(self._numbers.read(cells, lines), self._unit)
        elif self._daytime:
            last = next(iter(self.timelines.values())).ends[1]
            times = dates.read_daytimes(as_text(cells), last)
        else:
            readings = dates.read_dates(as_text(cells), list(self.timelines))
            for own in readings.values():
                if self._zoned - {own.offsets is not None}:
                    own.ticks.fill(np.nan)
            return readings
        return dict.fromkeys(self.timelines, times)

    def settle(self) -> str:
        """Take the order of dates that the rows so far leave, and say what the clock is."""
        fitting = {order: t for order, t in self.timelines.items() if t.direction} or self.timelines
        # Thirteen even steps, such as months, are not the first days of two Januaries.
        fitting = {o: t for o, t in fitting.items() if len(fitting) > 1 and t.is_even} or fitting
        one = len({(t.ends, t.rises.count, t.falls.count) for t in fitting.values()}) == 1
        if not (one or self.lenient):
            flags = " or ".join(f"--dates {order}" for order in fitting)
            raise InputError(f"{self._sample[0]!r} could be read in two ways; give {flags}")
        self._order = next(iter(fitting)) if one else _WRITTEN
        how = _WORDS.get((one and self._unit) or self._order)
        return f"clock {self.name}" + f" ({how})" * bool(how)

    def pick(self, readings: Readings) -> Times:
        """Once only one reading was left, no other was kept."""
        return readings.get(self._order) or readings.get(_WRITTEN) or next(iter(readings.values()))

    def restart(self, block: Block, streams: np.ndarray | None) -> None:
        """The rows have been sorted into this block."""
        assert block.times
        self.timelines = {self._order: Timeline()}
        self.timelines[self._order].add(block.times.ticks, block.lines, streams)

    def report(self, advice: str, *, in_order: bool, gaps: bool) -> None:
        """Gaps, repeated times, and steps back unless the user has said what is `in_order`."""
        line = self.timeline or Timeline()
        remarks, warnings = self._account.remarks, self._account.warnings
        odd = line.falls if self._account.given or not gaps else line.odd  # a pipe is not reversed
        if odd.count == odd.in_autumn > 0:
            remarks["autumn"] = f"the clock is put back at line {odd.line}, as summer time ends"
        elif odd.count and not in_order:
            warnings[f"order {odd.count.bit_length()}"] = (
                f"the time is out of order in {counted(odd.count, 'row')} (from line {odd.line}), "
                "but the rows are taken as they come"
            )
        # Months or weeks written as 202052 leap at each new year.
        leaps = self._unit == "none" and re.fullmatch(r"(?:1[89]|20)\d\d[0-5]\d", self._sample[0])
        told = line.gaps(dated=self._unit != "none")
        if gaps and told and line.direction and not leaps:
            remarks["gaps"] = told
        if count := line.repeats.count:
            warnings["repeats"] = (
                f"the time is repeated in {counted(count, 'row')} (from line {line.repeats.line}), "
                f"and each row counts as a step{advice}"
            )


def _unread(times: Times, cells: pa.Array) -> Ints:
    """The rows that have no time, though their cells are not empty."""
    if not len(rows := np.flatnonzero(np.isnan(times.ticks))):
        return rows
    different, which = distinct(cells.take(rows))
    return rows[~np.array(list(map(is_missing, different)))[which]]

"""Reading a clock's columns, under each order of day and month that still fits them."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpid._columns import fold
from cpid._data.account import Account, BadLine, counted
from cpid._data.cells import Cells, as_floats, as_text, is_number, mostly, top
from cpid._data.clock import PARTS, SAMPLE, epoch_unit, is_daytime, is_half_day, numbers_in
from cpid._data.dates import (
    COMPACT,
    BadTimes,
    Spelt,
    from_epoch,
    is_readable,
    possible_orders,
    read_iso,
)
from cpid._data.numbers import Numbers
from cpid._data.options import ReadOptions
from cpid._data.timeline import Timeline
from cpid._data.times import DAY, SECOND, Times
from cpid._errors import InputError
from cpid._types import Ints

Readings = dict[str | None, Times]
"""A block's times under each order of dates that is still open."""
WRITTEN = "as written"


class Clock:
    """Whether 01/02/2020 is in January may only show many blocks later, so all orders are kept."""

    def __init__(
        self, names: dict[int, str], first: Cells, options: ReadOptions, account: Account
    ) -> None:
        """`names` are those of the clock's columns, by position."""
        self.name, self.positions = " + ".join(names.values()), list(names)
        self._options, self._account = options, account
        self.lenient = options.order in ("file", "reverse")
        """Whether the rows can do without their times."""
        second = fold([*names.values(), ""][1])
        self._period = next((k for k in "dwq" if re.fullmatch(PARTS[k][0], second)), "")
        self._halves = len(names) > 1 and mostly(
            is_half_day, top(first.columns[self.positions[-1]], 20)
        )
        self.fault = ""
        """Why the times are passed on as they are written, if they are."""
        self._sample = sample = top(self._joined(first), SAMPLE) or [""]
        elapsed = pa.types.is_duration(first.columns[self.positions[0]].type)
        self.unit = self._find_unit(sample) if mostly(is_number, sample) and not elapsed else None
        """Of times that are numbers: "none", or that of an epoch."""
        self._daytime = mostly(is_daytime, sample)
        self._zoned: bool | None = None
        self._numbers = Numbers(self.name, options, account)
        orders = [options.dates] if options.dates else possible_orders(sample)
        leading = " ".join(top(first.columns[self.positions[0]], 9))
        if len(names) > 1 and not re.search(r"\d[-/]|\d\.\d+\.", leading):
            orders = ["ymd"]
        self.timelines = {order: Timeline() for order in orders}

    def _find_unit(self, sample: list[str]) -> str | None:
        if self._options.epoch:
            return self._options.epoch
        compact = all(re.fullmatch(r"(?:1[89]|20)\d+", c) and len(c) in COMPACT for c in sample)
        # Unix time from 2027 on begins with 18 too.
        compact = compact and not (len(sample[0]) == 10 and sample[0] < "19")
        if compact and all(map(is_readable, {sample[0], sample[len(sample) // 2], *sample[-3:]})):
            return None
        numbers = numbers_in([cell for cell in sample if is_number(cell)])
        serial = (
            re.search("dat[eu]", fold(self.name)) and 2e4 < numbers.min() <= numbers.max() < 6e4
        )
        return epoch_unit(numbers) or ("excel" if serial else "none")

    def _joined(self, cells: Cells) -> pa.Array:
        """Several columns as one, such as "2024-3-1 10:05"."""
        if len(self.positions) == 1:
            return cells.columns[self.positions[0]]
        parts = [pc.utf8_trim_whitespace(as_text(cells.columns[k])) for k in self.positions]
        parts = [pc.replace_substring_regex(p, r"^(\d+)\.0+$", r"\1") for p in parts]
        half = parts.pop() if self._halves else ""
        if len(parts) == 1:
            return pc.binary_join_element_wise(parts[0], half, " ")
        count = 1 if pc.any(pc.match_substring_regex(parts[0], r"^.{5}")).as_py() else 3
        if self._period and count > 1:
            count, parts[1] = 2, pc.replace_substring_regex(parts[1], r"^\D*", self._period)
        date = pc.binary_join_element_wise(*parts[:count], "-")
        date = pc.replace_substring_regex(date, r"[T ]0?0:00(:00(\.0+)?)?$|^-+[dwq]?$", "")
        if not (rest := parts[count:]):
            return date
        if not pc.any(pc.match_substring(rest[0], ":")).as_py():
            rest = [pc.utf8_lpad(part, 2, "0") for part in rest] + ["00"] * (len(rest) == 1)
        return pc.binary_join_element_wise(date, pc.binary_join_element_wise(*rest, ":"), half, " ")

    def read(self, cells: Cells, streams: np.ndarray | None) -> Readings:
        joined, readings = self._joined(cells), dict[str | None, Times]()
        while self.timelines and not readings:
            try:
                readings = self._read(joined, cells.lines)
            except BadLine as error:
                known = any(t.rises.count for t in self.timelines.values())
                if (
                    self._account.tolerant
                    and isinstance(error, BadTimes)
                    and (known or error.rows.mean() <= 0.5)
                ):
                    self._account.fault(error.line, error.why, int(error.rows.sum()))
                    joined = pc.if_else(error.rows, "", as_text(joined))
                elif self.lenient:
                    self.fault, self.timelines = str(error), {}
                else:
                    advice = "see --time and --dates; --order file takes the rows as they come"
                    why = str(error).lstrip("line 0123456789")
                    raise BadLine(error.line, f"{why} ({advice})") from None
        self.timelines = {order: self.timelines[order] for order in readings}
        for order, times in readings.items():
            self.timelines[order].add(times.ticks, cells.lines, streams)
        if len(readings) != 1 and self.lenient:
            written = pc.utf8_trim_whitespace(as_text(joined)).to_numpy(False)
            readings[WRITTEN] = Times("text", np.full(len(written), np.nan), written=written)
        return readings

    def _read(self, cells: pa.Array, lines: Ints) -> Readings:
        if pa.types.is_timestamp(cells.type):
            moments = cells.cast(pa.timestamp("us", cells.type.tz), safe=False).cast(pa.int64())
            ticks = moments.cast(pa.float64(), safe=False).to_numpy(False)
            return dict.fromkeys(self.timelines, Times("date", ticks, zone=cells.type.tz))
        if pa.types.is_duration(cells.type):
            return dict.fromkeys(
                self.timelines, Times("elapsed", np.round(as_floats(cells) * SECOND))
            )
        if self.unit:
            numbers = self._numbers.read(cells, lines)
            if np.isinf(numbers).any():
                raise BadTimes(np.isinf(numbers), lines, numbers, "is not a time")
            times = Times("number", numbers)
            times = times if self.unit == "none" else from_epoch(numbers, self.unit, lines)
            return dict.fromkeys(self.timelines, times)
        cells = as_text(cells)
        if self._daytime:
            return dict.fromkeys(
                self.timelines, self._past_midnight(Spelt(cells, lines).as_daytimes())
            )
        readings = self._dates(cells, lines)
        times = next(iter(readings.values()))
        if self._zoned != (zoned := times.offsets is not None) and not np.isnan(times.ticks).all():
            if self._zoned is not None:
                why = "has a zone where other times have none, or the reverse"
                raise BadTimes(~np.isnan(times.ticks), lines, cells, why)
            self._zoned = zoned
        return readings

    def _dates(self, cells: pa.Array, lines: Ints) -> Readings:
        if times := read_iso(cells):
            return dict.fromkeys(self.timelines, times)
        spelt, readings, errors = Spelt(cells, lines), {}, []
        for order in self.timelines:
            try:
                readings[order] = spelt.as_dates(order)
            except BadTimes as error:
                errors.append(error)
        if not readings:
            raise max(errors, key=lambda error: (error.line, -error.rows.sum()))
        return readings

    def _past_midnight(self, times: Times) -> Times:
        """A time of day that falls by more than half a day is in the next day."""
        ticks, last = times.ticks.copy(), next(iter(self.timelines.values())).ends[1]
        known, days = ~np.isnan(ticks), np.nan_to_num(last // DAY)
        if (ticks[known] < DAY).all():
            falls = np.diff(ticks[known], prepend=last % DAY) < -DAY / 2
            ticks[known] += DAY * (days + falls.cumsum())
        return replace(times, ticks=ticks)

    def settle(self) -> str | None:
        """The order of dates that the rows so far leave, or `WRITTEN` if it need not be known."""
        fitting = {order: t for order, t in self.timelines.items() if t.direction} or self.timelines
        # Thirteen even steps, such as months, are not the first days of two Januaries.
        even = {o: t for o, t in fitting.items() if t.is_even} if len(fitting) > 1 else {}
        fitting = even or fitting
        if len({(t.ends, t.rises.count, t.falls.count) for t in fitting.values()}) == 1:
            return next(iter(fitting))
        if self.lenient:
            return WRITTEN
        flags = " or ".join(f"--dates {order}" for order in fitting)
        raise InputError(f"{self._sample[0]!r} could be read in more than one way; give {flags}")

    def describe(self, order: str | None) -> str:
        spellings = {"dmy": "day first", "mdy": "month first", WRITTEN: WRITTEN}
        units = {"none": "", "excel": "Excel's count of days"}
        how = units.get(self.unit, f"Unix time in {self.unit}") if self.unit else ""
        how = spellings.get(order or "", how) if not self.unit or order == WRITTEN else how
        return self.name + f" ({how})" * bool(how)

    def report(self, timeline: Timeline, advice: str) -> None:
        """Gaps, repeated times, and the end of summer time."""
        account = self._account
        if timeline.direction and timeline.odd.count:
            account.remarks["autumn"] = (
                f"the clock is put back at line {timeline.odd.line}, as when summer time ends"
            )
        # Months or weeks written as 202052 leap at each new year.
        leaps = self.unit == "none" and re.fullmatch(r"(?:1[89]|20)\d\d[0-5]\d", self._sample[0])
        if not leaps and timeline.direction and (gaps := timeline.gaps(dated=self.unit != "none")):
            account.remarks["gaps"] = gaps
        if count := timeline.repeats.count:
            account.warnings["repeats"] = (
                f"the time is repeated in {counted(count, 'row')} (from line "
                f"{timeline.repeats.line}), and each row counts as a step{advice}"
            )

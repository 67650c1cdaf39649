"""From dates and times as text to ticks. Arrow converts ISO 8601, and takes the others apart."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpid._data.cells import DAYTIME, ZONE, distinct, is_missing
from cpid._data.times import DAY, EPOCH, HOUR, MINUTE, SECOND, Times
from cpid._types import Floats

_PARTS = (
    rf"(?is)^\s*(?P<date>.*?)(?:[T,:_ ]*(?P<daytime>{DAYTIME}) ?(?P<zone>{ZONE})"
    r"(?P<year> \d{4})?)?\s*$"
)
_NUMERIC = re.compile(r"(?:[^\W\d]+,? )?\d\d?([-/.]) ?\d\d?[-/.] ?(\d{2,4})(?!\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
# What the parts of a date mean, by their shape: four digits (Y), one or two (n), or a word (w).
_SHAPES = {"Ynn": "ymd", "Ywn": "ymd", "nwY": "dmy", "wnY": "mdy", "wnn": "mdy", "nwn": "dmy"}
_SHAPES |= {"Yn": "ym", "Yw": "ym", "nY": "my", "wY": "my", "wn": "my"}
EPOCH_UNITS = {"s": SECOND, "ms": 1e3, "us": 1.0, "ns": 1e-3}
# Hours east, for the abbreviations that have one common meaning. CST and IST have several.
_ZONES = {"": 0, "Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1}
_ZONES |= {"CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}


def orders(cells: list[str]) -> list[str]:
    """The orders of day, month and year that dates spelt like these may have."""
    if not (found := next(filter(None, map(_NUMERIC.match, cells)), None)):
        return [""]
    if found[1] == ".":
        return ["dmy"]
    return ["mdy", "dmy", "ymd"] if found[1] == "-" and len(found[2]) == 2 else ["mdy", "dmy"]


def read_dates(cells: pa.Array, orders: list[str]) -> dict[str, Times]:
    """Under each order. A tick is NaN if it cannot be read, or lacks the zone that others have."""
    for utc in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            cells[:1].cast(kind := pa.timestamp("us", utc))  # failing on a whole block is slow
            ticks, offsets = cells.cast(kind).cast(pa.int64()).to_numpy().astype(float), None
            if utc:  # Only the last digit of a time is among the last six bytes of "...00+0200".
                ends = pc.binary_slice(cells.view(pa.binary()), -6).view(pa.string())
                offsets = _each(ends, lambda end: _offset(re.sub(r"^.*(?=[Z+-])", "", end)))
            return dict.fromkeys(orders, Times("date", ticks, offsets))
    date, daytime, zone, year = pc.extract_regex(cells, _PARTS).flatten()
    date, within, offsets = pc.binary_join_element_wise(date, year, ""), _daytimes(daytime), None
    if (zoned := pc.not_equal(zone, "").to_numpy(False)).any():
        within -= np.where(zoned, offsets := _each(zone, _offset), np.nan) * MINUTE
    return {k: Times("date", _each(date, partial(_date, k)) + within, offsets) for k in orders}


def read_daytimes(cells: pa.Array, last: float) -> Times:
    """One that falls by more than half a day, from the `last` tick on, is in the next day."""
    date, daytime, *_ = pc.extract_regex(cells, _PARTS).flatten()
    known = _each(date, is_missing).astype(bool) & pc.not_equal(daytime, "").to_numpy(False)
    known &= ~np.isnan(ticks := np.where(known, _daytimes(daytime), np.nan))
    written = pc.replace_substring_regex(cells, r"^\s*(\d:)", r"0\1")
    if pc.any(pc.match_substring_regex(daytime, "(?i)[ap]")).as_py():  # 1 PM is shown as 13:00
        written = pa.array(np.nan_to_num(ticks % DAY / SECOND).astype("i4"), pa.time32("s"))
    if (ticks[known] < DAY).all():
        falls = np.diff(ticks[known], prepend=last % DAY) < -DAY / 2
        ticks[known] += DAY * (np.nan_to_num(last // DAY) + falls.cumsum())
    written = pc.utf8_trim_whitespace(written.cast(pa.string())).to_numpy(False)
    return Times("daytime", ticks, written=np.where(known, written, ""))


def _each(cells: pa.Array, parse: Callable[[str], float]) -> Floats:
    """Few of a block's dates or zones differ, so each is parsed once."""
    different, which = distinct(cells)
    return np.array(list(map(parse, different)), float)[which]


def _daytimes(cells: pa.Array) -> Floats:
    """Microseconds from midnight: 0 for an empty cell, and NaN for one such as 10:61."""
    pattern = r"(?i)^(?P<h>\d*):?(?P<m>\d*):?(?P<s>[\d.]*) ?(?P<half>[ap]?)"
    *numbers, half = pc.extract_regex(pc.replace_substring(cells, ",", "."), pattern).flatten()
    hour, minute, second = (pc.ascii_lpad(c, 1, "0").cast(pa.float64()).to_numpy() for c in numbers)
    noon = _each(half, lambda letter: {"": np.nan, "a": 0, "p": 12}[letter.lower()])
    bad = (minute > 59) | (second >= 61) | (~np.isnan(noon) & (hour > 12))
    hour = np.where(np.isnan(noon), hour, hour % 12 + noon)
    return np.where(bad, np.nan, hour * HOUR + minute * MINUTE + np.round(second * SECOND))


def _offset(zone: str) -> float:
    """In minutes; NaN if it is unknown."""
    found = re.fullmatch(r"([A-Z]*) ?(?:([+-])(\d\d?):?(\d\d)?)?", zone.upper())
    if not found or found[1] not in _ZONES:
        return np.nan
    minutes = 60 * int(found[3] or 0) + int(found[4] or 0)
    total = (-minutes if found[2] == "-" else minutes) if found[2] else 60 * _ZONES[found[1]]
    return total if abs(total) < 24 * 60 else np.nan


@lru_cache(maxsize=2**12)
def _date(order: str, text: str) -> float:
    """NaN if it is no date."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text[:60].lower()))
    try:
        moment = _moment(re.findall(r"[0-9]+|[^\W\d年月日_]+", text), order)
    except (ValueError, KeyError, OverflowError):
        return np.nan
    return (moment - EPOCH).total_seconds() * SECOND if 1 < moment.year < 9999 else np.nan


def _moment(parts: list[str], order: str) -> datetime.datetime:
    match parts:
        case [year, "q", k] | ["q", k, year]:
            parts = [year, str(3 * int(k) - 2)]
        case [year, "m", month]:
            parts = [year, month]
        case [year, "w", week] if int(week) < 54:  # some calendars have a week 0, or 53 more often
            first = datetime.datetime.fromisocalendar(int(year), 1, 1)
            return first + datetime.timedelta(weeks=int(week) - 1)
        case [year, "d", day]:
            return datetime.datetime.strptime(f"{year} {day}", "%Y %j")
        case [digits] | [digits, "t", _] | [digits, _] | [digits, "t", _, "z"] if len(digits) > 7:
            digits = "".join(filter(str.isdigit, parts))
            return datetime.datetime.fromisoformat(f"{digits[:8]}T{digits[8:] or '00'}")
    shape = "".join("w" if p.isalpha() else {1: "n", 2: "n", 4: "Y"}[len(p)] for p in parts)
    by_order = shape in ("nnY", "nnn") or (shape, order) == ("nwn", "ymd")
    fields = dict(zip(order if by_order else _SHAPES[shape], parts, strict=True))
    year, month = fields["y"], fields["m"]
    century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900  # as POSIX has it
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    return datetime.datetime(century + int(year), number, int(fields.get("d", 1)))


def is_readable(cell: str) -> bool:
    """Whether a cell that is spelt like a time is one, as 10.0.1 is not."""
    readings = read_dates(cells := pa.array([cell]), ["dmy", "mdy", "ymd"]).values()
    return any(t.ticks[0] == t.ticks[0] for t in (*readings, read_daytimes(cells, np.nan)))


def from_numbers(numbers: Floats, unit: str) -> Times:
    """Unix time is in UTC. Excel counts days from 30 December 1899, in no zone."""
    if unit == "none":
        return Times("number", np.where(np.isinf(numbers), np.nan, numbers))
    if unit == "excel":
        ticks, zone = np.round((numbers - 25569) * DAY, -3), None
    else:
        ticks, zone = np.round(numbers * EPOCH_UNITS[unit]), "UTC"
    return Times("date", np.where(np.abs(ticks) < 6e16, ticks, np.nan), zone=zone)

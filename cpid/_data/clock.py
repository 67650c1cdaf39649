"""Which columns tell the time: the one that scores best, and those that make it finer."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from cpid._columns import fold
from cpid._data.cells import DAYTIME, ZONE, is_time, mostly, parse_number, top
from cpid._data.dates import EPOCH_UNITS, is_readable
from cpid._data.header import Header
from cpid._data.options import ReadOptions
from cpid._errors import InputError
from cpid._types import Floats

SAMPLE = 200
_UNIT = r"(?: ?[(\[].*| (?:utc|gmt|local|s|sec|ms|us|ns|period|epoch|unix))?"
_SURE = re.compile(
    r"(?:(?:unix|epoch|utc) ?)?(?:time|date|year|date ?time|time ?stamp|ts|unix|epoch)"
    + rf"{_UNIT}|datum|zeit|fecha|x value|t ?[(\[] ?(?:[mµun]?s|sec|min|h|d)[)\]]"
)
# These may as well be observed, or go round: T is often a temperature.
_UNSURE = re.compile(rf"(?:t|day|month|week|period){_UNIT}")
_STAMP = re.compile(r"time|date|stamp|epoch|unix|created|\b(?:at|ts)$")
_DAYTIME_NAME = re.compile(r"^$|time|hour|zeit|heure|hora|ora|tijd|tid|clock|hh|utc")
# The parts of a time that may have columns: their names, their largest value, and what may follow.
PARTS = {
    "year": (r"(?:iso |mmwr |epi )?year|yr|yy|yyyy|jahr|ann[ée]e|año", 9999, "month d w q"),
    "month": (r"month|mon|mo|mm|monat|mois|mes", 12, "day"),
    "d": (r"doy|day of year|j ?day|julian day", 366, "hour"),
    "w": (r"(?:iso |mmwr |epi )?week(?: n\w+)?|wk|kw|woche|semaine|semana", 53, ""),
    "q": (r"quarter|qtr|quartal", 4, ""),
    "day": (r"day|dy|dd|day of month|tag|jour|d[íi]a", 31, "hour"),
    "hour": (r"hour|hr|hh|stunde|heure|hora", 24, "minute"),
    "minute": (r"minute|min|mi|mn|mm", 59, "second"),
    "second": (r"second|sec|ss", 60, ""),
}
_DATED, _DOUBTFUL = 6, 1

Columns = dict[int, tuple[str, list[str]]]
"""By position, a column's name and its first cells."""


def is_time_name(name: str) -> bool:
    return bool(_SURE.fullmatch(fold(name)) or _UNSURE.fullmatch(fold(name)))


def is_daytime(cell: str) -> bool:
    return bool(re.fullmatch(rf"(?i){DAYTIME} ?{ZONE}", cell))


def is_half_day(cell: str) -> bool:
    return bool(re.fullmatch(r"(?i)[ap]\.?m\.?", cell))


def numbers_in(cells: Sequence[str]) -> Floats:
    """Roughly, to judge a column by; empty unless all are numbers."""
    numbers = [number for number in map(parse_number, cells) if number]
    values = [min(number.by_mark.values(), key=abs) for number in numbers]
    return np.array(values if len(values) == len(cells) else [])


def epoch_unit(numbers: Floats) -> str | None:
    """The one that puts nearly all these between 1980 and 2100."""
    for unit, size in EPOCH_UNITS.items() if len(numbers) else ():
        if np.mean((numbers > 3.2e14 / size) & (numbers < 4.1e15 / size)) > 0.7:
            return unit
    return None


def find_clock(
    header: Header, columns: Sequence[pa.Array], taken: Collection[int], options: ReadOptions
) -> list[int]:
    """The clock's columns, from the year down; none if there is no clock."""
    names = header.names or [""] * header.width
    free: Columns = {
        k: (names[k], cells)
        for k, column in enumerate(columns)
        if k not in taken and (names[k] or k < 9 or not pa.types.is_floating(column.type))
        if header.width > 1 and (cells := top(column, SAMPLE if k < 9 or names[k] else 5))
    }
    if options.time is not None:
        given = [options.time] if isinstance(options.time, str | int) else options.time
        clock = [] if options.time == "none" else header.find_all(given)
    else:
        elapsed = pa.types.is_duration(columns[0].type)
        scores = {k: _score(k, free) or 4 * (k == 0 and elapsed) for k in free}
        if not (score := max(scores.values(), default=0)):
            return []
        if score == _DOUBTFUL:
            raise InputError(
                "t falls in even steps, as a clock does when the newest row comes first; give "
                "--time t if it is the clock, or --time none"
            )
        clock = [k := max(scores, key=scores.__getitem__)]
        if _is_part("year", *free[k]):
            clock = _finer("year", clock, free)
        elif (score >= _DATED and not _has_daytime(free[k][1])) or _is_compact(free[k][1]):
            clock = _finer("day", clock, free)
    halves = [k + 1 for k in clock[-1:] if k + 1 in free and mostly(is_half_day, free[k + 1][1])]
    return clock + halves


def _score(k: int, free: Columns) -> float:
    """How surely a column is the clock, or its coarsest part. Of equals the first is taken."""
    name, cells = free[k]
    folded, timely = fold(name), is_time_name(name)
    if mostly(is_time, cells[:20]) and (timely or any(map(is_readable, cells[:3]))):
        if mostly(is_daytime, cells[:20]):
            return 4 * bool(_DAYTIME_NAME.search(folded) or cells == sorted(cells))
        return _DATED + 2 * timely + _has_daytime(cells) + 0.5 * (len(set(cells)) > 1)
    if _is_part("year", name, cells) and len(_finer("year", [k], free)) > 1:
        return 5
    if _SURE.fullmatch(folded) and any(map(str.isdigit, "".join(cells))):  # not "lunch", "dinner"
        return 4 + 0.5 * _is_compact(cells)
    # What is left are numbers, whose name does not say for sure that they are a clock.
    stamped, unsure = _STAMP.search(folded), _UNSURE.fullmatch(folded)
    values = numbers_in(cells if stamped or unsure or not k or (k < 9 and not name) else [])
    if not len(values) or not np.isfinite(values).all():
        return 0
    steps, epoch = np.diff(values), epoch_unit(values)
    rising, ordered = (steps >= 0).all(), (steps >= 0).all() or (steps <= 0).all()
    even = len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    if not unsure:
        years = even and abs(steps[0]) == 1 and all(re.fullmatch(r"[12]\d{3}", c) for c in cells)
        unnamed = not name and (even if k else ordered)
        return 3 * bool((epoch and (stamped or unnamed)) or (years and not k))
    if epoch or not re.fullmatch(rf"t{_UNIT}", folded):
        return 3 * bool(ordered)
    if name == "t":
        return 3 if rising else _DOUBTFUL * bool(even)
    return 3 * bool(name == "T" and rising and even and not k and values[0] in (0, 1))


def _is_compact(cells: list[str]) -> bool:
    return bool(re.fullmatch(r"(?:19|20)\d{6}", cells[0]))


def _has_daytime(cells: list[str]) -> bool:
    return any(re.search(r"\d:\d", re.sub(r"[T ]0?0:00(:00(\.0+)?)?$", "", c)) for c in cells)


def _is_part(part: str, name: str, cells: list[str]) -> bool:
    pattern, most, _ = PARTS[part]
    if not re.fullmatch(pattern, fold(name).lstrip("#")):
        return False
    if len(values := numbers_in([cell.lstrip("QW") for cell in cells])):
        return bool(values.max() <= most and not (values % 1).any())
    return part == "month" and is_readable(f"1 {cells[0]} 2000")


def _finer(part: str, clock: list[int], free: Columns) -> list[int]:
    """A clock that ends in this part, with the columns that carry it on."""
    for following in PARTS[part][2].split():
        others = [(k, *own) for k, own in free.items() if k not in clock]
        for k, name, cells in others if following == "hour" else ():
            if _DAYTIME_NAME.search(fold(name)) and mostly(is_daytime, cells[:20]):
                return [*clock, k]
        for k, name, cells in others:
            if _is_part(following, name, cells):
                return _finer(following, [*clock, k], free)
    return clock

"""Which columns tell the time."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from cpid._data.cells import DAYTIME, ZONE, fold, is_time, mostly, parse_number, top
from cpid._data.dates import EPOCH_UNITS, is_readable
from cpid._data.header import Header
from cpid._data.options import ReadOptions
from cpid._errors import InputError
from cpid._types import Floats

SAMPLE = 200
_UNIT = r"(?: ?[(\[].*| (?:utc|gmt|local|s|sec|ms|us|ns|period|epoch|unix))?"
_SURE = re.compile(
    r"(?:(?:unix|epoch|utc) ?)?(?:time|date|year|date ?time|time ?stamp|ts|unix|epoch)"
    + rf"{_UNIT}|datum|zeit|fecha|t ?[(\[] ?(?:[mµun]?s|sec|min|h|d)[)\]]"
)
# These may as well be observed, or go round: T is often a temperature.
_UNSURE = re.compile(rf"(?:t|day|month|week|period){_UNIT}")
_STAMP = re.compile(r"time|date|stamp|epoch|unix|created|\b(?:at|ts)$")
_PARTS = (
    r"year|yr|yy|yyyy|jahr|ann[ée]e|año",
    r"month|mon|mo|mm|monat|mois|mes",
    r"day|dy|dd|day of month|tag|jour|d[íi]a",
    r"hour|hr|hh|stunde|heure|hora",
    r"minute|min|mi|mn|mm",
    r"second|sec|ss",
)
_DAYTIME = re.compile(rf"{DAYTIME} ?{ZONE}", re.IGNORECASE)
_DAYTIME_NAME = re.compile(r"^$|time|hour|zeit|heure|hora|ora|tijd|tid|clock|hh|utc")


def is_time_name(name: str) -> bool:
    return bool(_SURE.fullmatch(fold(name)) or _UNSURE.fullmatch(fold(name)))


def is_daytime(cell: str) -> bool:
    return bool(_DAYTIME.fullmatch(cell))


def numbers_in(cells: Sequence[str]) -> Floats:
    """Roughly, to judge a column by; empty unless all are numbers."""
    numbers = [number for number in map(parse_number, cells) if number]
    values = [min(number.by_mark.values(), key=abs) for number in numbers]
    return np.array(values if len(values) == len(cells) else [])


def epoch_unit(numbers: Floats) -> str | None:
    """The one that puts all these between 1980 and 2100."""
    for unit, size in EPOCH_UNITS.items() if len(numbers) else ():
        if unit != "excel" and numbers.min() * size > 3.2e14 and numbers.max() * size < 4.1e15:
            return unit
    return None


def find_clock(
    header: Header, columns: Sequence[pa.Array], taken: Collection[int], options: ReadOptions
) -> list[int]:
    """The clock's columns, from the year down; none if there is no clock."""
    if options.time is not None:
        given = [options.time] if isinstance(options.time, str | int) else options.time
        return [] if options.time == "none" else header.find_all(given)
    names = header.names or [""] * header.width
    free = {
        k: cells
        for k, column in enumerate(columns)
        if k not in taken and (names[k] or k < 9 or not pa.types.is_floating(column.type))
        if header.width > 1 and (cells := top(column, SAMPLE if k < 9 or names[k] else 5))
    }
    spelt = [k for k, cells in free.items() if mostly(is_time, cells[:20])]
    spelt = [k for k in spelt if is_time_name(names[k]) or any(map(is_readable, free[k][:3]))]
    daytimes = [k for k in spelt if mostly(is_daytime, free[k][:20])]
    dates = [k for k in spelt if k not in daytimes]
    named = [k for k in free if k not in spelt and _SURE.fullmatch(fold(names[k]))]
    named = [k for k in named if any(map(str.isdigit, "".join(free[k])))]  # not "lunch", "dinner"
    hours = [k for k in daytimes if _DAYTIME_NAME.search(fold(names[k]))][:1]
    others = {k: free[k] for k in free if k not in spelt}
    parts = _parts(names, others)
    if dates:
        date = max(dates, key=lambda k: (is_time_name(names[k]), _has_daytime(free[k])))
        if _has_daytime(free[date]):
            return [date]
        return [date, *(hours or _parts(names, others, 3))]
    if len(parts) > 1:
        return parts + hours * (len(parts) == 3)
    for k in named:
        if hours and re.fullmatch(r"(?:19|20)\d{6}", free[k][0]):
            return [k, *hours]
    for k, cells in free.items():
        if k in named or (k in daytimes and (k in hours or cells == sorted(cells))):
            return [k]
    for k, cells in free.items():
        if _STAMP.search(fold(names[k])) and epoch_unit(numbers_in(cells)):
            return [k]
        if (_UNSURE.fullmatch(fold(names[k])) or k == 0) and _keeps_time(names[k], cells, k):
            return [k]
    return []


def _has_daytime(cells: list[str]) -> bool:
    return any(re.search(r"\d:\d", re.sub(r"[T ]0?0:00(:00(\.0+)?)?$", "", c)) for c in cells)


def _parts(names: list[str], free: dict[int, list[str]], first: int = 0) -> list[int]:
    """Columns for the year, the month and so on, as far as they go."""
    found: list[int] = []
    for pattern, most in list(zip(_PARTS, (9999, 12, 31, 24, 59, 60), strict=True))[first:]:
        for k, cells in free.items():
            if k not in found and re.fullmatch(pattern, fold(names[k]).lstrip("#")):
                values = numbers_in(cells)
                month = most == 12 and is_readable(f"1 {cells[0]} 2000")
                if month or (len(values) and values.max() <= most and not (values % 1).any()):
                    found.append(k)
                    break
        else:
            break
    return found


def _keeps_time(name: str, cells: list[str], position: int) -> bool:
    """Whether a column of numbers is a clock, though its name does not say so for sure."""
    if not len(values := numbers_in(cells)) or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    rising, falling = (steps >= 0).all(), (steps <= 0).all()
    even = len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    if not _UNSURE.fullmatch(fold(name)):
        years = even and abs(steps[0]) == 1 and all(re.fullmatch(r"[12]\d{3}", c) for c in cells)
        return bool(years or (not name and (rising or falling) and epoch_unit(values)))
    if not re.fullmatch(rf"t{_UNIT}", fold(name)) or epoch_unit(values):
        return bool(rising or falling)
    if name.strip() == "t" and even and falling:
        raise InputError(
            "t falls in even steps, as a clock does when the newest row comes first; give "
            "--time t if it is the clock, or --time none"
        )
    counts = even and position == 0 and values[0] in (0, 1)
    return bool(rising and (name.strip() == "t" or (counts and len(name.strip()) == 1)))

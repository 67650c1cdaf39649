"""A column of times: which it is, how its dates are spelt, and the order that it gives."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpid._data.cells import Numbers, fold, is_missing, is_number, is_time
from cpid._errors import InputError
from cpid._types import Ints

_NAMES = re.compile(
    r"(time|date|day|year|month|week|period|date ?time|time ?stamp|t)"
    r"( ?[(\[].*| (utc|s|ms|period))?"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})[-/.] ?(\d{1,4})(.*)")


def looks_like_times(name: str, cells: Sequence[str], *, first: bool) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    if not present:
        return False
    if 2 * sum(map(is_time, present)) > len(present):
        return True
    if _NAMES.fullmatch(fold(name)):
        return True
    years = first and len(present) > 2 and all(re.fullmatch(r"[12]\d{3}", cell) for cell in present)
    return years and set(np.diff([int(cell) for cell in present])) in ({1}, {-1})


def parse_times(cells: Sequence[str], dates: str | None, numbers: Numbers) -> pd.Index:
    """Numbers or timestamps; `InputError` if they cannot be read, or could be read in two ways."""
    text = pd.Series([None if is_missing(cell) else cell for cell in cells], dtype=object)
    present = text.dropna()
    if all(map(is_number, present.iloc[:50])):
        try:
            values = np.array([numbers.read(cell) for cell in cells])
        except ValueError as error:
            raise InputError(str(error)) from None
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and abs(values).max() < 2**53
        return pd.Index(values.astype(np.int64) if whole else values)
    match = _NUMERIC_DATE.fullmatch(present.iloc[0])
    if not match:
        return _read(text.str.replace(r"^(\d{4})-?M(\d+)$", r"\1-\2", regex=True), strict=True)
    orders = [dates] if dates else ["dmy"] if match[2] == "." else ["mdy", "dmy"]
    if len(match[1]) == 4:
        return _read(text, strict=True)
    if not dates and len(match[4]) <= 2 and match[2] == "-":
        orders.append("ymd")
    readings = {order: _read(_as_iso(text, order), strict=len(orders) == 1) for order in orders}
    possible = {
        order: times for order, times in readings.items() if times.notna().sum() == len(present)
    }
    if not possible:
        raise InputError(
            f"dates such as {present.iloc[0]!r} fit no one order of day, month and year"
        )
    ordered = {order: times for order, times in possible.items() if direction(times)} or possible
    first = next(iter(ordered.values()))
    if not all(times.equals(first) for times in ordered.values()):
        flags = " or ".join(f"--dates {order}" for order in ordered)
        raise InputError(f"{present.iloc[0]!r} could be read in more than one way; give {flags}")
    return first


def _as_iso(text: pd.Series, order: str) -> pd.Series:
    def rewrite(cell: str) -> str:
        if not (match := _NUMERIC_DATE.fullmatch(cell)):
            return cell
        parts = dict(zip(order, (match[1], match[3], match[4]), strict=True))
        year = int(parts["y"])
        year += 0 if len(parts["y"]) > 2 else 2000 if year < 69 else 1900  # as POSIX has it
        return (
            f"{year:04}-{parts['m']:0>2}-{parts['d']:0>2}{match[5]}"
            if int(parts["m"]) <= 12
            else "?"
        )

    return text.map(rewrite, na_action="ignore")


def _read(text: pd.Series, *, strict: bool) -> pd.Index:
    present = text.dropna()
    if present.str.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?").all():
        return pd.Index(
            text.map(lambda cell: cell.zfill(len(cell) + (cell[1] == ":")), na_action="ignore")
        )
    zoned = bool(present.str.contains(r":\d\d.*(?:Z|UTC|GMT|[+-]\d\d:?\d\d)$").any())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned)
        if (others := times.isna() & text.notna() & (text != "?")).any():
            times = pd.to_datetime(text, format="mixed", errors="coerce", utc=zoned)
    if strict and (others := times.isna() & text.notna()).any():
        raise InputError(f"{text[others].iloc[0]!r} is not a date or time")
    return pd.Index(times)


def direction(times: pd.Index) -> int:
    """1 if the times never fall, -1 if they never rise, and otherwise 0."""
    known = times.dropna()
    return 1 if known.is_monotonic_increasing else -1 if known.is_monotonic_decreasing else 0


def time_order(times: pd.Index, lines: Sequence[int], order: str | None) -> Ints:
    """The rows' positions, oldest first."""
    rows = np.arange(len(times))
    if order == "file":
        return rows
    if way := direction(times):
        return rows[::way]
    if order == "time" and not times.hasnans:
        return np.asarray(times.argsort(kind="stable"))
    known = times.dropna()
    falls = np.asarray(known[1:] < known[:-1])
    odd = int((falls if falls.mean() <= 0.5 else ~falls).argmax()) + 1
    line = np.asarray(lines)[times.notna()][odd]
    raise InputError(
        f"line {line} is out of time order; give --order time to sort, or --order file"
    )

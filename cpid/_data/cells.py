"""What a cell holds: a number in any of its spellings, a missing value, a time, or text."""

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cpid._columns import MISSING_WORDS, fold
from cpid._data.units import UNIT
from cpid._types import Floats, Ints

ABSENT = MISSING_WORDS | {".", "..", "--", "---", "n.a.", "missing", "no data", "nodata"}
ABSENT |= {"unavailable", "unknown", "undefined"}
"""These are missing among numbers, though some may be labels elsewhere."""
UNSAVED = "#UNSAVED!"
"""Stands for a workbook's formula that has no saved value."""
_TRUTHS = {"true": 1.0, "false": 0.0}
# Signs that spreadsheets and other scripts use, and marks that only ever group thousands.
_TIDY = str.maketrans("\u2212\u2013－．％\u00a0\u202f\u2009’'", "---.%     ")
_MONEY = "$€£¥₹₩₽₺₪"
_NUMBER = re.compile(
    rf"(?P<minus>[+-]?)(?:(?P<before>[A-Z]{{0,2}}[{_MONEY}]) ?(?P<inner>-?))?"
    r"(?P<digits>(?:\d{1,3}(?: \d{3})+|\d*)(?:[.,]\d+)*\.?)"
    rf"(?:(?:e|d(?=[+-]))(?P<power>[+-]?\d+))?(?: ?(?P<after>[%‰{_MONEY}]|(?-i:{UNIT})))?",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"-?\d{1,20}(?:\.\d{1,20})?")
_LABEL = re.compile(r"\d+[A-Za-z]|\(\d\d?\)")
"""On their own, "1A" and "(2)" are more likely labels than numbers."""
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}(?:\.\d{3})+"),
    ",": re.compile(r"[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}"),
}
_WORD = r"[^\W\d]{3,9}\.?"
_DATES = (
    rf"\d{{1,4}}[-/.]+ ?\d{{1,2}}[-/.]+ ?\d{{1,4}}|\d{{1,4}}[-/. ]*{_WORD}[-/., ]*\d{{1,4}}",
    rf"{_WORD}[- ]+\d{{1,2}}(?:st|nd|rd|th)?,?[- ]\d{{2,4}}",  # January 31, 2020
    r"\d{4}[-/ ]?[MQW]\d\d?|Q\d[-/ ]\d{4}|\d{4}[-/]\d\d?|\d\d?/\d{4}",  # 2020Q1, 2020-01, 1/2020
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]\d{2,4}",
    r"\d{4}年\d\d?月(?:\d\d?日)?",
)
DAYTIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap](?:\.?m\.?|\b))?"
ZONE = r"(?:Z|[A-Z]{1,3}T|UTC)? ?(?:[+-]\d\d?(?::?\d\d)?)?"
TIME = (
    rf"(?:{_WORD},? )?(?:{'|'.join(_DATES)})(?:[T,:_ ]+{DAYTIME} ?{ZONE})?|{DAYTIME} ?{ZONE}"
    rf"|{_WORD} {_WORD} +\d\d? {DAYTIME} ?{ZONE} \d{{4}}|\d{{8}}[T_ ]\d{{6}}Z?"
)
_TIME = re.compile(TIME, re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#+")
_LONGEST_NUMBER = 400


class Row(NamedTuple):
    line: int
    """In the file, from 1."""
    cells: list[str]
    """Empty for an empty line."""
    text: str = ""
    """The line as it was written, if it comes from a text file."""


class Cells(NamedTuple):
    """Some rows of a table, by column."""

    columns: list[pa.Array]
    lines: Ints
    uneven: dict[int, list[str]]
    """By position, the rows that were padded or cut to fit."""

    @classmethod
    def of(cls, rows: Sequence[Row], width: int) -> "Cells":
        uneven = {k: row.cells for k, row in enumerate(rows) if len(row.cells) != width}
        table = [row.cells for row in rows]
        for k, cells in uneven.items():
            table[k] = (cells + [""] * width)[:width]
        columns = [pa.array([cells[k] for cells in table], pa.string()) for k in range(width)]
        return cls(columns, np.array([row.line for row in rows], np.int64), uneven)

    def keep(self, mask: np.ndarray) -> "Cells":
        return Cells([column.filter(mask) for column in self.columns], self.lines[mask], {})


class Number(NamedTuple):
    by_mark: dict[str, float]
    """Its value under each decimal mark that fits."""
    sign: str = ""
    """Of percent or currency, or a unit."""


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def is_absent(cell: str, codes: Sequence[str] = ()) -> bool:
    """Buoys write MM. `codes` are the user's own."""
    return cell.lower() in ABSENT or cell == "MM" or any(fold(cell) == fold(c) for c in codes)


def is_sheet_error(cell: str) -> bool:
    """Such as #DIV/0!, which is no comment and no label."""
    return bool(_SHEET_ERROR.fullmatch(cell))


@lru_cache(maxsize=2**14)
def parse_number(cell: str) -> Number | None:
    """
    >>> parse_number("1,234"), parse_number("−9.5 %").by_mark, parse_number("12O")
    (Number(by_mark={'.': 1234.0, ',': 1.234}, sign=''), {'.': -9.5}, None)
    """
    word = cell.lower()
    if word in _TRUTHS or word.lstrip("+-") in ("inf", "infinity"):
        value = _TRUTHS.get(word, -np.inf if word[0] == "-" else np.inf)
        return Number({".": value, ",": value})
    text = cell.translate(_TIDY).strip()
    # Accounts write a debt in brackets, or with its sign last.
    text = re.sub(r"^([^-(\d]*)\(([^-]+)\)$|^([^-]*\d)-$", r"-\1\2\3", text)
    if len(text) > _LONGEST_NUMBER or not (found := _NUMBER.fullmatch(text)):
        return None
    minus, values = "-" * ("-" in (found["minus"], found["inner"])), {}
    for decimal, thousands in (".,", ",."):
        whole, _, fraction = found["digits"].replace(" ", "").partition(decimal)
        grouped = thousands not in whole or _GROUPED[thousands].fullmatch(whole)
        whole = whole.replace(thousands, "")
        if grouped and (whole + fraction).isdecimal():
            values[decimal] = float(f"{minus}{whole}.{fraction}e{found['power'] or 0}")
    return Number(values, found["before"] or found["after"] or "") if values else None


def is_number(cell: str) -> bool:
    """
    >>> [is_number(cell) for cell in ("1,5", "$1 200.5", "3 ms", "12O", "-", "1.2.2020", "1A")]
    [True, True, True, False, False, False, False]
    """
    return bool(_PLAIN.fullmatch(cell) or (parse_number(cell) and not _LABEL.fullmatch(cell)))


def has_unit(cell: str) -> bool:
    number = None if _PLAIN.fullmatch(cell) else parse_number(cell)
    return bool(number and re.fullmatch(UNIT, number.sign))


def is_time(cell: str) -> bool:
    return len(cell) < 60 and not _PLAIN.fullmatch(cell) and bool(_TIME.fullmatch(cell))


def is_typed(cell: str) -> bool:
    """A number or a time, as opposed to a word."""
    return is_number(cell) or is_time(cell)


def mostly(test: Any, cells: Sequence[str]) -> bool:
    return 2 * sum(map(bool, map(test, cells))) > len(cells)


def as_cell(value: Any) -> str:
    """A value from a format that has types, as text that reads back the same."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e19 else repr(value)
        # An exponent keeps 1.234 from passing for a number with thousands.
        return text + "e0" * bool(_GROUPED["."].fullmatch(text.lstrip("-")))
    return "" if value is None else str(value).encode(errors="replace").decode().strip()


def spans(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of an array of text, and where each cell starts; the last entry is the end."""
    _, starts, data = cells.buffers()
    bounds = np.frombuffer(starts, np.int32, len(cells) + 1, 4 * cells.offset)
    return np.frombuffer(data or b"\0", np.uint8), bounds


def as_floats(cells: pa.Array) -> Floats:
    """Durations are in seconds."""
    if pa.types.is_duration(cells.type):
        return np.asarray(cells.to_numpy(False) / np.timedelta64(1, "s"))
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(False))


def as_text(cells: pa.Array) -> pa.Array:
    """A column of any type as text, which is empty where a value is missing."""
    try:
        text = cells.cast(pa.string())
    except pa.ArrowException:
        text = pa.array(list(map(as_cell, cells.to_pylist())), pa.string())
    return text.fill_null("") if text.null_count else text


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The different cells, trimmed, in order of appearance; and which of them each row has."""
    coded = as_text(cells).dictionary_encode()
    return [cell.strip() for cell in coded.dictionary.to_pylist()], coded.indices.to_numpy()


def top(cells: pa.Array, count: int) -> list[str]:
    """Those of the first cells that are not missing."""
    first = (cell.strip() for cell in as_text(cells[:count]).to_pylist())
    return [cell for cell in first if not is_missing(cell)]

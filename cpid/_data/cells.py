"""What a cell holds: a number in any of its spellings, a missing value, a time, or text."""

import math
import re
import unicodedata
from collections.abc import Iterable

from cpid._monitor.observations import MISSING_WORDS

_TRUTHS = {"true": 1.0, "false": 0.0}
# Signs that spreadsheets use, and marks that only ever group thousands.
_TIDY = str.maketrans(
    {
        "\u2212": "-",
        "．": ".",
        "\u2013": "-",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "’": " ",
        "'": " ",
    }
)
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d{1,3}(?: \d{3})+|\d*)(?:[.,]\d*)*(?<![+-])(?:e[+-]?\d+)?|inf(?:inity)?)", re.I
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_WORD = r"[^\W\d]{3,9}\.?"
_DATES = (
    rf"\d{{1,4}}[-/. ]+(?:\d{{1,2}}|{_WORD})[-/., ]+\d{{1,4}}",  # 2020-01-31, 31 Jan 20
    rf"{_WORD}[- ]\d{{1,2}}(?:st|nd|rd|th)?,?[- ]\d{{2,4}}",  # January 31, 2020
    r"\d{4}[-/]?[MQ]\d\d?|\d{4}[-/]\d\d?|\d\d?/\d{4}",  # 2020Q1, 2020-01, 1/2020
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*[- ]\d{2,4}",
)
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_ZONE = r" ?(?:Z|UTC|GMT)?(?:[+-]\d\d(?::?\d\d)?)?"
_TIME = re.compile(
    rf"(?:{_WORD},? )?(?:{'|'.join(_DATES)})(?:[T, ]+{_CLOCK}{_ZONE})?|{_CLOCK}", re.IGNORECASE
)


def fold(name: str) -> str:
    """A name as it is compared: case, spacing and Unicode's variants do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def is_number(cell: str) -> bool:
    """
    >>> [is_number(cell) for cell in ("1,5", "−2e3", "1 200.5", "12O", "-", "1.2.2020")]
    [True, True, True, False, False, False]
    """
    tidy = cell.translate(_TIDY)
    if cell.lower() in _TRUTHS:
        return True
    return bool(_NUMBER.fullmatch(tidy)) and any(_parse(tidy, mark) is not None for mark in ".,")


def is_time(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell))


def _parse(text: str, decimal: str) -> float | None:
    thousands = "," if decimal == "." else "."
    whole, point, fraction = text.replace(" ", "").partition(decimal)
    if thousands in whole and not _GROUPED[thousands].fullmatch(whole):
        return None
    try:
        return float(whole.replace(thousands, "") + ("." if point else "") + fraction)
    except ValueError:
        return None


class Numbers:
    """Reads a file's numbers with one decimal mark, which the first telling cell decides."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self._decimal = decimal
        # Only where semicolons part the columns is "1.234" likely to be a whole number.
        self._dots_may_group = delimiter == ";"

    def learn(self, cells: Iterable[str]) -> None:
        for cell in cells if self._decimal is None else ():
            if ("." in cell or "," in cell) and is_number(cell):
                marks = [mark for mark in ".," if _parse(cell.translate(_TIDY), mark) is not None]
                if len(marks) == 1:
                    self._decimal = marks[0]
                    return

    def read(self, cell: str) -> float:
        """The number, or NaN if it is missing; `ValueError` says what is wrong with the rest."""
        if self._decimal == "." or not ("." in cell or "," in cell):
            try:
                if "_" not in cell:
                    return float(cell)
            except ValueError:
                pass
        if is_missing(cell):
            return math.nan
        if cell.lower() in _TRUTHS:
            return _TRUTHS[cell.lower()]
        if not is_number(cell):
            raise ValueError(f"{cell!r} is not a number")
        self.learn([cell])
        if self._decimal is None and ("," in cell or ("." in cell and self._dots_may_group)):
            raise ValueError(
                f"{cell!r} could have decimals or thousands; give --decimal . or --decimal ,"
            )
        value = _parse(cell.translate(_TIDY), self._decimal or ".")
        if value is None:
            raise ValueError(
                f"{cell!r} does not fit the decimal mark {self._decimal!r}; see --decimal"
            )
        return value

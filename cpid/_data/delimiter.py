"""What parts the columns of a text file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from cpid._columns import fold
from cpid._data.cells import is_missing, is_typed
from cpid._data.options import DELIMITERS, ReadOptions, Wanted
from cpid._errors import InputError

WHITESPACE, ONE_COLUMN = " ", "\0"
HINT = re.compile(r'"?sep=(.)"?\s*')
"""The first line that tells Excel the delimiter."""
_MARKS = "\t;|,"


class _Fit(NamedTuple):
    """How well one delimiter suits a sample. Each is from 0 to 1."""

    even: float
    """The share of rows that have the usual number of cells."""
    typed: float
    """The share of cells that are numbers or times."""
    headed: float
    """Whether the line above the data has as many cells."""


def splitter(lines: Iterable[str], delimiter: str, quote: str) -> Any:
    """A `csv.reader`. Lines keep their ends, since a quoted cell may span several."""
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    quoting: Any = csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE
    return csv.reader(
        lines, delimiter=delimiter, quotechar=quote or None, quoting=quoting, skipinitialspace=True
    )


def split_line(line: str, delimiter: str, quote: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(splitter([line], delimiter, quote), [])]
    except csv.Error:
        return [line.strip()]


def find_delimiter(lines: list[str], wanted: Wanted, names: Any, options: ReadOptions) -> str:
    """Judge by the later lines of a sample, since titles come first."""
    if options.delimiter:
        return DELIMITERS.get(options.delimiter, options.delimiter)
    lines = [line for line in lines if line.strip()]
    if lines and (hint := HINT.fullmatch(lines[0])) and hint[1] != options.quote_mark:
        return hint[1]
    comments = [line for line in lines if line.startswith(options.comment_marks)]
    plain = [line for line in lines if not line.startswith(options.comment_marks)]
    if len(plain) > 1 or lines[-1:] == plain[-1:]:  # or else the rows themselves begin with #
        lines = plain
    fits, found = {}, set()
    for mark in (*filter("".join(lines).__contains__, _MARKS), ONE_COLUMN, WHITESPACE):
        rows = [split_line(line, mark, options.quote_mark) for line in lines[:120]]
        if fit := _fit(rows, mark):
            fits[mark] = fit
            if any(fold(cell) in names for row in rows[:60] for cell in row):
                found.add(mark)
    best = max((fit.typed for mark, fit in fits.items() if mark in _MARKS), default=-1)
    # Spaces also occur within cells, so they must explain more than any mark does.
    if WHITESPACE in fits and fits[WHITESPACE].typed <= max(best, 0) and found != {WHITESPACE}:
        del fits[WHITESPACE]
    if any(f.even > 0.9 and f.typed and f.headed == 1 for m, f in fits.items() if m in _MARKS):
        fits = {m: fit for m, fit in fits.items() if m != WHITESPACE or fit.headed == 1}
    if ONE_COLUMN in fits and fits[ONE_COLUMN].typed < 0.5 and best > 0:
        del fits[ONE_COLUMN]
    both = [fits[mark][1:] for mark in (",", ONE_COLUMN) if mark in fits and fits[mark].even > 0.9]
    if len(both) == 2 and both[0][1] == both[1][1] and both[1][0] > 0.9 and not found:
        headed = comments and re.fullmatch(r"[^,]*,[^\s,][^,]*", comments[-1])  # "# x,y"
        return "," if headed else _comma_or_decimal(lines[-1], wanted, options)

    def score(mark: str) -> float:
        fit = fits[mark]
        favour = 0.2 * (mark in _MARKS) + 0.1 * (mark == WHITESPACE)
        return 2 * fit.even + 2 * fit.typed + fit.headed + (mark in found) + favour

    return max(fits, key=score, default=ONE_COLUMN)


def _fit(rows: list[list[str]], mark: str) -> _Fit | None:
    digits = [row for row in rows if any(map(str.isdigit, "".join(row)))]
    body = digits if 3 * len(digits) >= len(rows) else [row for row in rows if any(row)]
    body = body[min(len(body) // 2, 50) :][:40]
    if not body or (mark != ONE_COLUMN and sum(len(row) > 1 for row in body) < 0.5 * len(body)):
        return None
    width, usual = max(Counter(map(len, body)).items(), key=lambda pair: pair[::-1])
    cells = [cell for row in body for cell in row[:50] if not is_missing(cell)]
    typed = sum(map(is_typed, cells)) / max(len(cells), 1)
    first = next((k for k, row in enumerate(rows) if _is_like(row, body[-1], width)), 1)
    while first and re.fullmatch(r"[-+\d.,;|\s]+", "".join(rows[first - 1])):
        first -= 1  # a row with a value missing is no header
    above = rows[first - 1] if first else []
    if mark == ONE_COLUMN and above and re.search(r"[\t;|]|,\S", above[0]):
        above = []
    headed = {0: 1.0, 1: 0.6}.get(width - len(above), 0) if above else 0
    return _Fit(usual / len(body), typed, headed)


def _is_like(row: list[str], model: list[str], width: int) -> bool:
    typed = list(map(is_typed, row[:50]))
    alike = all(typed) or typed == [*map(is_typed, model[:50])]
    return len(row) == width and any(typed) and alike


def _comma_or_decimal(line: str, wanted: Wanted, options: ReadOptions) -> str:
    """Every line is like "12,5": two columns of whole numbers, or one with a decimal comma."""
    if options.decimal:
        return ONE_COLUMN if options.decimal == "," else ","
    several = len(wanted.columns) > 1 or (wanted.width or 1) > 1 or wanted.label is not None
    if several or re.search("[2-9,]", "".join(map(str, wanted.columns))) or ":" in line:
        return ","
    flags = "--decimal , or --delimiter ,"
    raise InputError(f"{line.strip()!r} could be one number or two; give {flags}")

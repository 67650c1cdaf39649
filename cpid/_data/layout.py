"""The shape of a table: what parts its columns, where its data start, and which column is which."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from cpid._data.cells import fold, is_missing, is_number, is_time
from cpid._data.options import DELIMITERS, ReadOptions
from cpid._errors import InputError
from cpid._model.validation import suggestion

WHITESPACE, ONE_COLUMN = " ", "\0"
COMMENTS = "#", "```"
SAMPLE = 300
Column = str | int


class Row(NamedTuple):
    line: int
    """In the file, from 1."""
    cells: list[str]
    """Empty for an empty line."""


class Layout(NamedTuple):
    names: list[str] | None
    width: int
    first_line: int
    """That of the first row of data."""

    def find(self, column: Column) -> int:
        """A column's position, from its name or else its number from 1."""
        wanted, names = str(column).strip(), self.names or []
        if isinstance(column, str):
            for key in (str, fold):
                found = [k for k, name in enumerate(names) if key(name) == key(wanted)]
                if len(found) > 1:
                    raise InputError(f"several columns are named {wanted!r}; give its number")
                if found:
                    return found[0]
        if re.fullmatch(r"-?[0-9]{1,9}", wanted):
            if not 1 <= int(wanted) <= self.width:
                raise InputError(f"there is no column {wanted}; they count from 1 to {self.width}")
            return int(wanted) - 1
        if not names:
            raise InputError(
                f"no header names a column {wanted!r}; give a number from 1 to {self.width}"
            )
        raise InputError(
            f"no column is named {wanted!r}{suggestion(wanted, filter(None, names[:30]))}"
        )

    def find_all(self, columns: Sequence[Column]) -> list[int]:
        """Several may be written as one, with commas between."""
        known = {fold(name) for name in self.names or ()}
        whole = [
            [c] if not isinstance(c, str) or fold(c) in known else c.split(",") for c in columns
        ]
        return [self.find(column) for parts in whole for column in parts]

    def name(self, position: int) -> str:
        return (self.names and self.names[position]) or f"column {position + 1}"


def split(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Rows of trimmed cells. Lines keep their ends, since a quoted cell may span several."""
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, [cell.strip() for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line}: {error}; a quote may be left open") from None


def is_typed(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def find_delimiter(lines: Sequence[str], columns: Sequence[Column], options: ReadOptions) -> str:
    """Judge by the later lines of a sample, since titles come first."""
    if options.delimiter:
        return DELIMITERS.get(options.delimiter, options.delimiter)
    lines = [line for line in lines if line.strip() and not line.startswith(COMMENTS)]
    if hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else ""):
        return hint[1]
    digits = [line for line in lines if any(c.isdigit() for c in line)]
    body = digits if 2 * len(digits) >= len(lines) else lines
    body = body[min(len(body) // 2, 50) :]
    shares = {}
    for delimiter in ("\t", ";", "|", ",", WHITESPACE, ONE_COLUMN):
        rows = [cells for line in body for _, cells in split([line], delimiter)]
        parted = [cells for cells in rows if len(cells) > 1]
        if delimiter != ONE_COLUMN and (not parted or len(parted) < 0.6 * len(rows)):
            continue
        if delimiter in "\t;|":
            return delimiter
        cells = [cell for row in rows for cell in row]
        if delimiter != WHITESPACE or any(map(is_typed, cells)):
            clean = sum(
                is_typed(cell) or not re.search(r"\d[ ,]|[ ,]-?\d|,", cell) for cell in cells
            )
            shares[delimiter] = clean / max(len(cells), 1)
    if shares.get(",") == shares[ONE_COLUMN] == 1:
        return _comma_or_decimal(lines, columns, options)
    if shares[ONE_COLUMN] == 1 and WHITESPACE in shares and _has_single_heading(lines, WHITESPACE):
        return ONE_COLUMN
    return max(shares, key=lambda delimiter: shares[delimiter] + 0.3 * (delimiter == ","))


def _has_single_heading(lines: Sequence[str], delimiter: str) -> bool:
    headings = [
        line for line in lines[:50] if not is_typed(line.strip()) and not is_missing(line.strip())
    ]
    return bool(headings) and delimiter not in headings[-1].strip()


def _comma_or_decimal(lines: Sequence[str], columns: Sequence[Column], options: ReadOptions) -> str:
    """Every line is like "12,5": two columns of whole numbers, or one with a decimal comma."""
    if options.decimal:
        return ONE_COLUMN if options.decimal == "," else ","
    if "2" in map(str, columns) or len(columns) > 1:
        return ","
    if _has_single_heading(lines, ","):
        return ONE_COLUMN
    if not all(is_typed(line.strip()) for line in lines[:50]):
        return ","
    raise InputError(
        f"{lines[-1].strip()!r} could be one number or two; give --decimal , or --delimiter ,"
    )


def find_layout(
    sample: Sequence[Row], columns: Sequence[Column], symbols: Collection[str], header: bool | None
) -> Layout | None:
    """Tell titles, header and data apart; None if the sample holds no data."""
    rows = [row for row in sample if any(row.cells) and not row.cells[0].startswith(COMMENTS)]
    if not rows:
        return None

    def known(cell: str) -> bool:
        return is_typed(cell) or fold(cell) in symbols

    body = [row for row in rows if any(map(known, row.cells))] or rows
    body = body[min(len(body) // 2, 50) :]
    width = max(Counter(len(row.cells) for row in body).items(), key=lambda pair: pair[::-1])[0]
    filled = [
        [r.cells[k] for r in body if k < len(r.cells) and not is_missing(r.cells[k])]
        for k in range(width)
    ]
    typed = [k for k, cells in enumerate(filled) if 2 * sum(map(known, cells)) > len(cells)]

    def is_data(row: Row, share: float) -> bool:
        cells = [row.cells[k] for k in typed if k < len(row.cells)]
        present = [cell for cell in cells if not is_missing(cell)]
        return 2 * len(cells) > len(typed) and sum(map(known, present)) >= share * len(present)

    wanted = {fold(part) for c in columns if isinstance(c, str) for part in (c, *c.split(","))}
    wanted = {name for name in wanted if not name.isdigit()}
    start = next((k for k, row in enumerate(rows) if is_data(row, 1)), len(rows)) if typed else 1
    # Rows just above that are half numbers are faulty data, not titles.
    while typed and start and is_data(rows[start - 1], 0.5):
        start -= 1
    named = [k for k, row in enumerate(rows[:60]) if wanted & set(map(fold, row.cells))]
    named = [k for k in named if len(rows[k].cells) >= width - 1]
    if header is False:
        heading = None
    elif named:
        heading = max((k for k in named if k < start), default=named[0])
    elif (
        start
        and width - 1 <= len(rows[start - 1].cells)
        and (width < 3 or sum(map(bool, rows[start - 1].cells)) > 1)
    ):
        heading = start - 1
    else:
        heading = start if header else None
    if heading is None:
        start = start if typed else 0
        return Layout(None, width, rows[start].line) if start < len(rows) else None
    if heading >= len(rows) - 1:
        return None
    names = rows[heading].cells
    if len(names) == width - 1 and any(row.cells[-1] for row in body):
        names = ["", *names]  # R leaves its row names without a heading
    width = max(width, len(names))
    return Layout(names + [""] * (width - len(names)), width, rows[heading].line + 1)

"""From a text file or a workbook to rows of cells."""

import datetime
import io
import os
import warnings
import zipfile
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from cpid._data.cells import fold
from cpid._data.layout import SAMPLE, Column, Row, find_delimiter, split
from cpid._data.options import ReadOptions
from cpid._errors import InputError
from cpid._text import decode, read_bytes

MOST_BYTES = 200 * 10**6
_MOST_UNPACKED = 500 * 10**6
WORKBOOK = "xlsx"


class Rows(NamedTuple):
    rows: list[Row]
    delimiter: str
    guessed_encoding: bool


def read_rows(
    path: str | os.PathLike[str], columns: Sequence[Column], options: ReadOptions
) -> Rows:
    """Errors name the file."""
    raw = read_bytes(path, MOST_BYTES, "; pipe it to `cpid monitor SPEC -` instead")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel file; save it as .xlsx or CSV")
    is_workbook = raw.startswith(b"PK\x03\x04")
    text, guessed = ("", False) if is_workbook else decode(raw, str(path), options.encoding)
    try:
        if is_workbook:
            rows, delimiter = _workbook_rows(raw, options.sheet)[options.skip :], WORKBOOK
        else:
            lines = list(io.StringIO(text.rstrip("\x1a"), newline=None))[options.skip :]
            delimiter = find_delimiter(lines[:SAMPLE], columns, options)
            rows = list(split(lines, delimiter, options.skip + 1))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if options.transpose:
        turned = zip_longest(*(row.cells for row in rows if row.cells), fillvalue="")
        rows = [Row(number, list(cells)) for number, cells in enumerate(turned, 1)]
    return Rows(rows, delimiter, guessed)


def _workbook_rows(raw: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            > _MOST_UNPACKED
        ):
            raise InputError(f"unpacks to more than {_MOST_UNPACKED // 10**6} MB; save it as CSV")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {}
            for page in book.worksheets:
                if (
                    page.sheet_state == "visible"
                    if sheet is None
                    else fold(page.title) == fold(sheet)
                ):
                    page.reset_dimensions()  # some programs record them wrongly
                    sheets[page.title] = [list(map(_text, row)) for row in page.values]
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise InputError(f"is not a readable .xlsx workbook ({error})") from None
    filled = {title: rows for title, rows in sheets.items() if any(map(any, rows))}
    if len(filled) != 1 and (filled or not sheets):
        raise InputError(f"give --sheet, one of: {', '.join(book.sheetnames)}")
    rows = next(iter(filled.values()), [])
    width = max(map(len, rows), default=0)
    padded = [cells + [""] * (width - len(cells)) for cells in rows]
    return [Row(number, cells if any(cells) else []) for number, cells in enumerate(padded, 1)]


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        # An exponent keeps 1.234 from passing for a number with thousands.
        return (
            str(int(value)) if value.is_integer() else repr(value) + "e0" * ("e" not in repr(value))
        )
    return "" if value is None else str(value).strip()

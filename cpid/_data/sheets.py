"""Workbooks (xlsx, xlsb, xls and ods), which calamine reads."""

import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

from cpid._columns import fold
from cpid._data.account import Account
from cpid._data.cells import UNSAVED, Row, as_cell
from cpid._errors import InputError

_MOST_UNPACKED, _MOST_CELLS = 500 * 10**6, 50 * 10**6
_ERROR = re.compile(rb'<c (r="\w+")[^>]* t="e"[^>]*>.*?</c>', re.DOTALL)
_FORMULA = re.compile(rb'<c (r="\w+")(?![^>]*"str")[^>]*><f[^>]*>(?:[^<]*</f>)?(?:<v ?/>)?</c>')


def read_sheet(raw: bytes, sheet: Any, names: Collection[str], account: Account) -> list[Row]:
    """The rows of the sheet of that name, or else of the only visible one that may be meant.

    That is one which is not empty and, if `names` of columns are wanted, has one at its top.
    """
    import python_calamine as calamine

    try:
        if raw.startswith(b"PK"):
            raw = _spelt_out(zipfile.ZipFile(io.BytesIO(raw))) or raw
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [p for p in book.sheets_metadata if p.typ == calamine.SheetTypeEnum.WorkSheet]
        meant = [p.name for p in sheets if p.visible == calamine.SheetVisibleEnum.Visible]
        if sheet is not None:
            meant = [page.name for page in sheets if fold(page.name) == fold(str(sheet))]
        pages = {name: book.get_sheet_by_name(name) for name in meant}
        filled = [name for name, page in pages.items() if page.height]
        if len(filled) > 1 and names:
            filled = [name for name in filled if _has_any(pages[name], names)] or filled
            account.remarks["sheet"] = f"from sheet {filled[0]!r}; see --sheet"
        if len(filled) > 1 or not pages:
            raise InputError(f"give --sheet, one of: {', '.join(book.sheet_names)}")
        if not filled:
            return []
        (top, left), values = pages[filled[0]].start or (0, 0), pages[filled[0]].to_python()
        for (first, k), (last, _) in pages[filled[0]].merged_cell_ranges or ():
            if first >= top and 0 <= k - left < len(values[0]):  # it stands for each of its rows
                for row in values[first - top + 1 : last - top + 1]:
                    row[k - left] = values[first - top][k - left]
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in calamine's Rust is no Exception
        kind = "a readable .xlsx, .xls or .ods workbook"
        raise InputError(f"is not {kind} ({error}); save as .xlsx or CSV") from None
    account.form.append(f"workbook, sheet {filled[0]!r}")
    # Rows and columns keep the numbers that they have in the sheet.
    rows = (list(map(as_cell, row)) for row in [list[Any]()] * top + values)
    return [Row(k, [""] * left + cells if any(cells) else []) for k, cells in enumerate(rows, 1)]


def _has_any(page: Any, names: Collection[str]) -> bool:
    return any(fold(as_cell(cell)) in names for row in page.to_python(nrows=60) for cell in row)


def _spelt_out(archive: zipfile.ZipFile) -> bytes | None:
    """calamine gives errors, and formulas with no saved value, as empty. So they are made text."""
    if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED:
        raise InputError(f"unpacks to more than {_MOST_UNPACKED // 10**6} MB; save it as CSV")
    changed: dict[str, bytes] = {}
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
            text = sheet = archive.read(name).replace(b"<v></v>", b"<v/>")
            _check_size(sheet)
            for pattern, cell in ((_ERROR, "#N/A"), (_FORMULA, UNSAVED)):
                text = pattern.sub(rf'<c \1 t="str"><v>{cell}</v></c>'.encode(), text)
            changed |= {name: text} if text != sheet else {}
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as copy:
        for name in archive.namelist() if changed else ():
            copy.writestr(name, changed.get(name) or archive.read(name))
    return raw.getvalue() if changed else None


def _check_size(sheet: bytes) -> None:
    """calamine makes room for every cell up to the farthest value, and aborts if it cannot."""
    filled = re.findall(rb'c r="([A-Z]{1,3})(\d+)"[^>/]*>(?!</)', sheet)
    letters = max((each for each, _ in filled), key=lambda s: (len(s), s), default=b"")
    width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))
    if width * (height := max((int(row) for _, row in filled), default=0)) > _MOST_CELLS:
        raise InputError(
            f"has values as far as column {letters.decode()} and row {height:,}, which spans more "
            f"than {_MOST_CELLS:,} cells; delete the stray ones"
        )

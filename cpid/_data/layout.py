"""Where a table's data start, and which row names its columns."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from cpid._data.cells import Row, fold, is_missing, is_sheet_error, is_time, is_typed, mostly
from cpid._data.clock import is_time_name
from cpid._data.delimiter import WHITESPACE, split_line
from cpid._data.header import Header
from cpid._data.options import ReadOptions
from cpid._errors import InputError

SAMPLE = 200
"""The number of rows from which a layout is worked out."""
_ID = re.compile(r"id|no\.?|nr\.?|n|i|index|row|step|sample|name|label|.* id")
_UNIT = re.compile(r"[(\[].*[)\]]|\S*[-%°/²³µ]\S*|[kmcMG]?(?:[msgLlVAWK]|Pa|bar|Hz|Wh)|rpm|ppm|")


class Layout(NamedTuple):
    header: Header
    header_line: int | None
    first_line: int
    """The first that may be data."""
    typed: list[int]
    """The columns of numbers or times, the times first."""
    dated: bool
    """Whether there are any times."""
    remark: str = ""


class Clues(NamedTuple):
    """What the caller knows, folded."""

    names: Collection[str]
    symbols: Collection[str]
    numbered: bool
    """Whether all the columns are chosen by number, so that their names do not matter."""


def is_marked(cell: str, options: ReadOptions) -> bool:
    """Whether a line's first cell begins as a comment does."""
    error = is_missing(cell) or (is_sheet_error(cell) and cell[-1] != "#")
    return cell.startswith(options.comment_marks) and not error


def may_be_id(row: Sequence[str], options: ReadOptions) -> bool:
    """Whether a line that begins with # may be data, as "#101,14" is."""
    return not options.comment and bool(re.match(r"#\w", row[0])) and any(map(is_typed, row[1:]))


def find_layout(sample: Sequence[Row], clues: Clues, options: ReadOptions) -> Layout | None:
    """Tell titles, header and data apart; None if the sample holds no data."""
    codes = set(map(fold, options.missing))

    def absent(cell: str) -> bool:
        return is_missing(cell) or is_sheet_error(cell) or (bool(codes) and fold(cell) in codes)

    def known(cell: str) -> bool:
        return is_typed(cell) or fold(cell) in clues.symbols

    rows = _uncommented([row for row in sample if any(row.cells)], clues, options)
    if not rows:
        return None
    body = [row for row in rows if any(map(known, row.cells))] or rows
    body = body[min(len(body) // 2, 50) :]
    width = max(Counter(len(row.cells) for row in body).items(), key=lambda pair: pair[::-1])[0]
    body = [row for row in body if len(row.cells) == width][: max(10, 3000 // width)]
    columns = [[row.cells[k] for row in body if not absent(row.cells[k])] for k in range(width)]
    columns[0] = [cell for cell in columns[0] if not is_marked(cell, options)]
    telling = [k for k, cells in enumerate(columns) if mostly(known, cells)]
    dated = [k for k in telling if mostly(is_time, columns[k])]
    typed = dated + [k for k in telling if k not in dated and mostly(is_typed, columns[k])]

    def is_data(row: Row, share: float = 1) -> bool:
        cells = {k: row.cells[k] for k in telling if k < len(row.cells)}
        present = [cell for cell in cells.values() if not absent(cell)]
        if dated and is_time(cells.get(dated[0], "")) and len(row.cells) == width:
            return True
        if dated and not absent(cells.get(dated[0], "")) and not is_time(cells[dated[0]]):
            return False
        if not present and len(row.cells) < width:
            return False
        return 2 * len(cells) > len(telling) and sum(map(known, present)) >= share * len(present)

    start = next((k for k, row in enumerate(rows) if is_data(row)), len(rows)) if telling else 1
    # Rows just above that are half numbers are faulty data, not titles.
    while telling and start and is_data(rows[start - 1], 0.5):
        start -= 1
    used = max((k + 1 for k in range(width) if any(row.cells[k] for row in body)), default=1)
    table = _Table(rows, start, width, used, typed, is_data)
    heading = None if options.header is False else _find_heading(table, clues, options)
    if heading is None:
        start = start - 1 if not telling or _recurs(table, start - 1) else start
        if start >= len(rows):
            return None
        if options.header is False or not (
            heading := _commented_heading(sample, table, clues, options)
        ):
            header = Header(None, width, bool(options.row_names))
            return Layout(header, None, rows[start].line, typed, bool(dated))
    below = [row for row in rows if row.line > heading.line]
    if not below:
        return None
    header, remark = _header(heading, below, table, clues, options)
    first_line = heading.line + max(heading.text.count("\n"), 1)
    return Layout(header, heading.line, first_line, typed, bool(dated), remark)


class _Table(NamedTuple):
    rows: list[Row]
    start: int
    """The position of the first row that looks like data."""
    width: int
    used: int
    """The width without the empty columns at the end."""
    typed: list[int]
    is_data: Callable[[Row], bool]


def _uncommented(rows: list[Row], clues: Clues, options: ReadOptions) -> list[Row]:
    """Above a header, even "#rate,100" is a comment."""
    plain = [row for row in rows if not is_marked(row.cells[0], options)]
    top = plain[0].line if plain and not any(map(is_typed, plain[0].cells)) else 0
    return [
        row
        for row in rows
        if not is_marked(row.cells[0], options)
        or fold(row.cells[0]) in clues.symbols
        or (row.line > top and may_be_id(row.cells, options))
    ]


def _find_heading(table: _Table, clues: Clues, options: ReadOptions) -> Row | None:
    rows, start = table.rows, table.start
    top = [_respaced(row, table, options) for row in rows[: max(start + 1, 60)]]
    wide = [k for k, row in enumerate(top) if len(row.cells) >= table.used - 1]
    if named := [k for k in wide if set(map(fold, top[k].cells)) & set(clues.names)]:
        return top[max((k for k in named if k < start), default=named[0])]

    def is_words(k: int) -> bool:
        return k in wide and all(top[k].cells[1 : table.used]) and not table.is_data(top[k])

    if start - 1 in wide and (options.header or not _recurs(table, start - 1)):
        k = start - 1
        while is_words(k - 1) and _is_units(top[k], top[k - 1], table):
            k -= 1
        if table.used < 3 or sum(map(bool, top[k].cells)) > 1:
            return top[k]
    # Details such as "Height,300" pass for data, but an empty line parts them from the header.
    for k in range(start + 1, min(len(top), len(rows) // 2 + 1) if table.used > 1 else 0):
        if rows[k].line > rows[k - 1].line + 1 and is_words(k):
            return top[k]
    if start < len(rows) and (options.header or _is_numeric_heading(rows[start:], options)):
        return rows[start]
    if start and _is_numeric_heading(rows[start - 1 :], options):
        return rows[start - 1]
    return None


def _respaced(row: Row, table: _Table, options: ReadOptions) -> Row:
    """Some headers are parted by spaces where their rows have tabs, or by runs of spaces."""
    if len(row.cells) != table.width > 1:
        runs = re.split(r"\s{2,}|\t", row.text.strip())
        spaced = split_line(row.text, WHITESPACE, options.quote_mark)
        tabbed = "\t" in table.rows[-1].text
        for cells in (runs, spaced) if tabbed else (runs,):
            if len(cells) == table.used and not any(map(is_typed, cells)):
                return row._replace(cells=cells)
    return row


def _recurs(table: _Table, k: int) -> bool:
    """Whether a row's words come again further down, as symbols do and names do not."""
    if not 0 <= k < len(table.rows) or len(cells := table.rows[k].cells) != table.width:
        return False
    words = [j for j in range(table.used) if j not in table.typed and cells[j]]
    later = [row.cells for row in table.rows[k + 1 :] if len(row.cells) == table.width]
    later = [row for row in later if row != cells or not table.typed]
    return any(row[j] == cells[j] for row in later for j in words)


def _is_units(row: Row, above: Row, table: _Table) -> bool:
    cells = [row.cells[k] for k in table.typed if k < len(row.cells)]
    alike = len(above.cells) == len(row.cells) > 1 and not any(map(is_typed, above.cells))
    return alike and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= max(len(cells), 1)


def _is_numeric_heading(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the first row names the columns although it holds numbers, such as district codes."""
    (_, cells, text), below = rows[0], rows[1:]
    if not below:
        return False
    quotes, width = text.count('"'), len(below[-1].cells)
    if len(cells) == width - 1:
        short = all(len(row.cells) == width for row in below[:-1]) and is_typed(below[0].cells[-1])
        return short and any(map(is_typed, cells)) and _are_row_names(below, cells[0])
    if len(cells) != width:
        return False
    if quotes == 2 * width and "," not in "".join(cells):
        return all(row.text.count('"') < quotes for row in below)
    if width > 1 and (is_time_name(cells[0]) or _ID.fullmatch(fold(cells[0]))):
        return all(row.cells[0] != cells[0] for row in below)
    if width > 1 and not cells[0] and below[0].cells[0] in ("0", "1"):
        return _are_row_names(below, "")
    if cells[cells[0] == "" :] != [str(k) for k in range(width - (cells[0] == ""))]:
        return False
    # pandas writes 0, 1, 2 for columns that have no names.
    values = [cell for row in below for cell in row.cells if not is_missing(cell)]
    fractions = all("." in cell for cell in values)
    if cells[0] == "" or (width > 1 and fractions):
        return True
    if options.header is None and (width > 3 or (fractions and len(values) > 20)):
        raise InputError(
            f"line {rows[0].line} could be data, or the numbers that pandas gives to columns "
            "with no names; give --header or --no-header"
        )
    return False


def _are_row_names(rows: list[Row], above: str) -> bool:
    """Whether the first cells differ, and count up from 0 or 1, or are quoted or are no numbers."""
    first = [row.cells[0] for row in rows]
    if first[0] in ("0", "1") and first == [str(int(first[0]) + k) for k in range(len(first))]:
        return above != str(int(first[0]) - 1) or not above or rows[0].text.startswith('"')
    quoted = all(row.text.startswith('"') and row.text.count('"') == 2 for row in rows)
    named = is_typed(above) != is_typed(first[0]) or not is_typed(above)
    words = named and all(is_time(cell) or not is_typed(cell) for cell in first)
    return len(set(first)) == len(first) and (quoted or words)


def _commented_heading(
    sample: Sequence[Row], table: _Table, clues: Clues, options: ReadOptions
) -> Row | None:
    """NumPy and gnuplot write the header as the last comment above the data."""
    first = table.rows[min(table.start, len(table.rows) - 1)].line
    above = [row for row in sample if row.line < first and re.search(r"\w", "".join(row.cells))]
    found = [_as_heading(row, table, options) for row in above[-3:]]
    # Units may follow, in a comment of their own.
    named = [row for row in found if row and set(map(fold, row.cells)) & set(clues.names)]
    return (named or found or [None])[-1]


def _as_heading(comment: Row, table: _Table, options: ReadOptions) -> Row | None:
    line, (cell, *others), text = comment
    if not is_marked(cell, options) or "`" in cell:
        return None
    mark = options.comment or "#"
    bare, first_name = text.strip().lstrip(mark), cell.lstrip(mark).strip()
    spaced = split_line(bare, WHITESPACE, options.quote_mark)
    for cells in ([first_name, *others], others, spaced, re.split(r"\s{2,}", bare.strip())):
        fits = len(cells) == table.used and (cells is not others or not first_name)
        if fits and any(cells) and not any(is_typed(c) or c.endswith(":") for c in cells):
            return Row(line, cells, text) if len(cells) > 1 or len(spaced) == 1 else None
    return None


def _header(
    heading: Row, below: list[Row], table: _Table, clues: Clues, options: ReadOptions
) -> tuple[Header, str]:
    """The names, each over its own column, and a remark if that took a guess."""
    names, remark, row_names = heading.cells, "", options.row_names
    data = [row for row in below if len(row.cells) == table.width and table.is_data(row)] or below
    if len(names) == table.used - 1:
        if row_names is None:
            row_names = _lacks_first_name(heading, data, clues)
            end = "first" if row_names else "last"
            flag = "--no-row-names" if row_names else "--row-names"
            remark = f"the header is one name short, so the {end} column has none; see {flag}"
        names = ["", *names] if row_names else names
    elif row_names is None:
        row_names = len(names) > 1 and not names[0] and _are_row_names(data, "")
    width = max(table.width, len(names))
    return Header(names + [""] * (width - len(names)), width, bool(row_names)), remark


def _lacks_first_name(heading: Row, data: list[Row], clues: Clues) -> bool:
    """R leaves its row names without a heading; other programs leave a last column so."""
    name, first = heading.cells[0], [row.cells[0] for row in data]
    if mostly(is_time, first) and mostly(is_time, [[*row.cells, ""][1] for row in data]):
        return True  # one name for a date and a time
    unique = len(set(first)) == len(first)
    quoted = unique and all(row.text.startswith('"') for row in (heading, *data))
    if quoted and not (is_time_name(name) and mostly(is_time, first)):
        return True
    last = [row.cells[-1] for row in data]
    if is_time_name(name) or _ID.fullmatch(fold(name)) or not unique:
        if unique and mostly(is_time, [[*row.cells, ""][1] for row in data]):
            return True
        # Digits at the end may be the decimals or the thousands of the number before them.
        if not (mostly(str.isdigit, last) and "," in data[0].text):
            return False
    elif _are_row_names(data, "") and mostly(is_typed, last):
        return True
    elif clues.numbered:
        return False
    raise InputError(
        f"line {heading.line} has one name fewer than the rows have cells; give --row-names if "
        "the first column has no name, or --no-row-names if the last has none (a number with a "
        "comma in it needs quotes)"
    )

"""Where a table's data start, and which row names its columns.

The later rows of a sample show what a row of data looks like. Each row near the top is then scored
as the header, in each way that it can be split, and the best is taken.
"""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from cpid._columns import fold
from cpid._data.cells import Row, has_unit, is_absent, is_sheet_error, is_time, is_typed, mostly
from cpid._data.clock import is_half_day, is_time_name
from cpid._data.delimiter import WHITESPACE, split_line
from cpid._data.header import Header
from cpid._data.options import ReadOptions
from cpid._data.units import describes_column
from cpid._errors import InputError

SAMPLE = 200
"""The number of rows from which a layout is worked out."""
_ID = re.compile(r"id|no\.?|nr\.?|n|i|index|row|step|sample|name|label|.* id")


class Layout(NamedTuple):
    header: Header
    heading: list[Row]
    """The row of names, if there is one, and then the rows of units."""
    first_line: int
    """The first that may be data."""
    typed: list[int]
    """The columns of numbers or times, the times first."""
    dated: list[int]
    remark: str = ""


class Clues(NamedTuple):
    """What the caller knows, folded."""

    names: Collection[str]
    symbols: Collection[str]
    numbered: bool
    """Whether all the columns are chosen by number, so that their names do not matter."""


def is_comment(cells: Sequence[str], clues: Clues, options: ReadOptions, *, ids: bool) -> bool:
    """With `ids`, a line such as "#101,14" is data."""
    first = cells[0]
    if not first.startswith(options.comment_marks) or fold(first) in clues.symbols:
        return False
    values = any(map(is_typed, cells[1:])) or (len(cells) > 1 and all(map(is_absent, cells[1:])))
    if ids and values and not options.comment and re.match(r"#\w", first):
        return False
    return not (is_absent(first) or (is_sheet_error(first) and first[-1] != "#"))


def find_layout(sample: Sequence[Row], clues: Clues, options: ReadOptions) -> Layout | None:
    """None if the sample holds no data."""
    filled = [row for row in sample if any(row.cells)]
    plain = [row for row in filled if not is_comment(row.cells, clues, options, ids=False)]
    # Above a header, even "#rate,100" is a comment.
    top = plain[0].line if plain and not any(map(is_typed, plain[0].cells)) else 0
    rows = [r for r in filled if not is_comment(r.cells, clues, options, ids=r.line > top)]
    if not rows:
        return None
    table = _Table(rows, clues, options)
    scored = [(score, row) for row in table.candidates(filled) if (score := table.score(row))]
    if not scored:
        start = table.start - (not table.telling or table.recurs(table.start - 1))
        header = Header(None, table.width, bool(options.row_names))
        first = rows[start].line if start < len(rows) else 0
        return Layout(header, [], first, table.typed, table.dated) if first else None
    heading = [max(scored)[1]]
    below = [row for row in rows if row.line > heading[0].line]
    while below and options.notes != "data" and table.is_units(below[0]):
        heading.append(below.pop(0))
    if not below:
        return None
    header, remark = table.header(heading[0], below)
    first_line = heading[-1].line + max(heading[-1].text.count("\n"), 1)
    return Layout(header, heading, first_line, table.typed, table.dated, remark)


class _Table:
    """The rows of a sample that are neither empty nor comments."""

    def __init__(self, rows: list[Row], clues: Clues, options: ReadOptions) -> None:
        self.rows, self._clues, self._options = rows, clues, options
        body = [row.cells for row in rows if any(map(self._is_value, row.cells))]
        body = [c for k, c in enumerate(body) if k > 20 or not self._is_named(c)]
        body = body or [row.cells for row in rows]
        self._indented = not any(cells[0] for cells in body[-3:])
        body = body[min(len(body) // 2, 50) :]
        self.width = width = max(Counter(map(len, body)).items(), key=lambda pair: pair[::-1])[0]
        body = [cells for cells in body if len(cells) == width][: max(10, 400 // width)]
        self.used = max((k + 1 for k in range(width) if any(c[k] for c in body)), default=1)
        """The width without the empty columns at the end."""
        columns = [[c[k] for c in body if not self._is_absent(c[k])] for k in range(width)]
        columns[0] = [c for c in columns[0] if not is_comment([c], clues, options, ids=False)]
        self.telling = [k for k, cells in enumerate(columns) if mostly(self._is_value, cells)]
        self.dated = [k for k in self.telling if mostly(is_time, columns[k])]
        self._numbers = [k for k in self.telling if k not in self.dated]
        self.typed = self.dated + [k for k in self._numbers if mostly(is_typed, columns[k])]
        self._with_units = {k for k in self._numbers if mostly(has_unit, columns[k])}
        self.start = self._next_data(0) if self.telling else 1
        """The position of the first row that looks like data."""
        # Rows just above that are half numbers are faulty data, not titles.
        while self.telling and self.start and self.is_data(rows[self.start - 1], 0.5):
            self.start -= 1

    def _is_absent(self, cell: str) -> bool:
        return is_absent(cell, self._options.missing) or is_sheet_error(cell)

    def _is_value(self, cell: str) -> bool:
        return is_typed(cell) or fold(cell) in self._clues.symbols

    def _is_named(self, cells: list[str]) -> bool:
        return any(fold(cell) in self._clues.names for cell in cells if self._clues.names)

    def _next_data(self, k: int) -> int:
        return next((j for j, r in enumerate(self.rows[k:], k) if self.is_data(r)), len(self.rows))

    def _is_dated(self, row: Row) -> bool:
        return any(len(row.cells) == self.width and is_time(row.cells[k]) for k in self.dated[:1])

    def is_data(self, row: Row, share: float = 1) -> bool:
        """Whether at least a `share` of its cells are like the others of their columns."""
        cells = {k: row.cells[k] for k in self.telling if k < len(row.cells)}
        present = {k: cell for k, cell in cells.items() if not self._is_absent(cell)}
        alike = [k for k, cell in present.items() if self._is_value(cell)]
        alike = [k for k in alike if k in self._with_units or not has_unit(cells[k])]
        if self._is_dated(row):  # sar begins its header with a time too
            words = {cell for k, cell in present.items() if k not in alike}
            return not len(words) == len(self._numbers) > 1
        if any(k in present and not is_time(present[k]) for k in self.dated[:1]):
            return False
        whole = bool(present) or len(row.cells) >= self.width
        whole &= share < 1 or not (self._indented and row.cells[0])
        return whole and 2 * len(cells) > len(self.telling) and len(alike) >= share * len(present)

    def is_units(self, row: Row) -> bool:
        if not self.typed or any(map(_is_plain_value, row.cells)) or self.is_data(row):
            return False
        words = [k for k in self.typed if k < len(row.cells) and row.cells[k]]
        return _share_of_units(row) >= 0.5 or (len(self.typed) > 1 and bool(words))

    def recurs(self, k: int) -> bool:
        """Whether a row's words come again further down, as symbols do and names do not."""
        if not 0 <= k < len(self.rows) or len(cells := self.rows[k].cells) != self.width:
            return False
        words = [j for j, c in enumerate(cells) if c and j not in self.typed and not is_half_day(c)]
        later = (row for row in self.rows[k + 1 :] if len(row.cells) == self.width)
        alike = (row for row in later if any(row.cells[j] == cells[j] for j in words))
        return any(not self.typed or self.is_data(row) for row in alike)

    def candidates(self, filled: list[Row]) -> Iterator[Row]:
        """The rows at the top, and the last comments above the data, as NumPy writes its header."""
        if self._options.header is False:
            return
        top = self.rows[: max(self.start + 1, 60)]
        first = top[min(self.start, len(top) - 1)].line
        comments = [row for row in filled if row.line < first and re.search(r"\w", "".join(row[1]))]
        for row in top + [row for row in comments[-4:] if row not in top]:
            line, cells, text = row
            if commented := row not in top:
                mark = self._options.comment or "#"
                name = cells[0].lstrip(mark).strip() or cells[0] * (len(cells) == self.width)
                cells, text = [name, *cells[1:]], text.strip().lstrip(mark)
            elif len(cells) >= self.used - 1:
                yield row
            # Some headers are parted by spaces where their rows have tabs, or by runs of spaces.
            splits = [re.split(r"\s{2,}|\t", text.strip())]
            if commented or "\t" in self.rows[-1].text:
                splits.append(split_line(text, WHITESPACE, self._options.quote_mark))
            splits = [cells, cells[1:] * (not cells[0])] * commented + splits
            for names in splits if commented or len(cells) != self.width > 1 else ():
                prose = any(_is_plain_value(n) or n.endswith(":") or "`" in n for n in names)
                alone = len(names) == 1 < len(text.split())
                if len(names) in (self.used, self.width) and any(names) and not (prose or alone):
                    yield Row(line, names, row.text)
                    break

    def score(self, row: Row) -> tuple[float, int] | None:
        """How well a candidate does as the header; None if it cannot be. The lower wins a tie."""
        rows, names, asked = self.rows, row.cells[: self.used], self._options.header
        k = bisect(rows, row.line, key=lambda each: each.line) - 1
        commented, typed = k < 0 or rows[k].line != row.line, any(map(_is_plain_value, names))
        named, given = self._is_named(names), [name for name in names if name]
        if k < self.start:
            between = rows[k + 1 : self.start]
            words = all(self._is_dated(r) or not any(map(_is_plain_value, r[1])) for r in between)
            fits = words and len(between) < 5 and len(given) > (self.used > 2)
            fits = fits and bool(commented or asked or not self.recurs(k))
        elif k == self.start:
            between, named = [], named and not self.recurs(k)
            fits = bool(asked) or (not named and self._is_numeric_heading(k))
        else:
            # Details such as "Height,300" pass for data, but something parts them from the header.
            if typed or not self.telling or not all(names[1:]) or self.is_data(row):
                return None
            between = rows[k + 1 : (first := self._next_data(k + 1))]
            parted = row.line > rows[k - 1].line + 1 or not self.is_data(rows[k - 1], 0.5)
            parted &= 2 * k <= len(rows) or not is_typed(rows[self.start].cells[0])
            fits = parted and self.used > 1 and first < len(rows) and not self.recurs(k)
        if not (fits or named):
            return None
        gaps = between[-1].line - row.line - len(between) if between else 0
        merits = (
            10 * named,
            2 * len(given) / self.used,
            len(set(given)) / max(len(given), 1),
            0.5 * (len(row.cells) in (self.used, self.width)),
            1.2 * any(j < len(names) and is_time_name(names[j]) for j in self.dated),
        )
        faults = (
            2 * _share_of_units(row),
            1.5 * typed + 1.2 * commented + 3 * (k == self.start) + (gaps > 0),
            sum(0.1 if self._is_dated(r) else 1.1 - _share_of_units(r) for r in between),
            0.7 * (k > self.start),
        )
        return sum(merits) - sum(faults), row.line

    def _is_numeric_heading(self, k: int) -> bool:
        """Whether a row names the columns although it holds numbers, such as district codes."""
        (line, cells, text), below = self.rows[k], self.rows[k + 1 :]
        width, quotes = self.width, text.count('"')
        if below and len(cells) == width - 1:
            short = all(len(row.cells) == width for row in below[:-1])
            short = short and is_typed(below[0].cells[-1]) and any(map(is_typed, cells))
            return short and _are_row_names(below, cells[0])
        if not below or len(cells) != width:
            return False
        if quotes == 2 * width and "," not in "".join(cells):
            return all(row.text.count('"') < quotes for row in below)
        if width > 1 and (is_time_name(cells[0]) or _ID.fullmatch(fold(cells[0]))):
            return all(row.cells[0] != cells[0] for row in below)
        if width > 1 and not cells[0] and below[0].cells[0] in ("0", "1"):
            return _are_row_names(below, "")
        if cells[cells[0] == "" :] != [str(j) for j in range(width - (cells[0] == ""))]:
            return False
        # pandas writes 0, 1, 2 for columns that have no names.
        values = [cell for row in below for cell in row.cells if not is_absent(cell)]
        fractions = all("." in cell for cell in values)
        if cells[0] == "" or (width > 1 and fractions):
            return True
        if not k and (width > 3 or (fractions and len(values) > 20)):
            raise InputError(
                f"line {line} could be data, or the numbers that pandas gives to columns with no "
                "names; give --header or --no-header"
            )
        return False

    def header(self, heading: Row, below: list[Row]) -> tuple[Header, str]:
        """The names, each over its own column, and a remark if that took a guess."""
        names, remark, row_names = heading.cells, "", self._options.row_names
        below = below[: 1 if len(names) >= self.used and names[0] else None]
        data = [row for row in below if len(row.cells) == self.width and self.is_data(row)] or below
        if self._is_dated(heading):
            names = ["time" if is_time(n) else "AM/PM" if is_half_day(n) else n for n in names]
        if len(names) == self.used - 1:
            if row_names is None:
                row_names = _lacks_first_name(heading, data, self._clues)
                end, flag = ("first", "--no-row-names") if row_names else ("last", "--row-names")
                remark = f"the header is one name short, so the {end} column has none; see {flag}"
            names = ["", *names] if row_names else names
        elif row_names is None:
            row_names = len(names) > 1 and not names[0] and _are_row_names(data, "")
        width = max(self.width, len(names))
        return Header(names + [""] * (width - len(names)), width, bool(row_names)), remark


def _is_plain_value(cell: str) -> bool:
    """A name may be like "10 m", but hardly like 10."""
    return is_typed(cell) and not has_unit(cell)


def _share_of_units(row: Row) -> float:
    cells = [cell for cell in row.cells[:100] if cell]
    return sum(map(describes_column, cells)) / max(len(cells), 1)


def _are_row_names(rows: list[Row], above: str) -> bool:
    """Whether the first cells differ, and count up from 0 or 1, or are quoted or are no numbers."""
    first = [row.cells[0] for row in rows]
    if first[0] in ("0", "1") and first == [str(int(first[0]) + k) for k in range(len(first))]:
        return above != str(int(first[0]) - 1) or not above or rows[0].text.startswith('"')
    quoted = all(row.text.startswith('"') and row.text.count('"') == 2 for row in rows)
    named = is_typed(above) != is_typed(first[0]) or not is_typed(above)
    words = named and all(is_time(cell) or not is_typed(cell) for cell in first)
    return len(set(first)) == len(first) and (quoted or words)


def _lacks_first_name(heading: Row, data: list[Row], clues: Clues) -> bool:
    """R leaves its row names without a heading; other programs leave a last column so."""
    first, second, last = ([[*r.cells, ""][k] for r in data] for k in (0, 1, -2))
    name, unique = heading.cells[0], len(set(first)) == len(first)
    timed, keyed = mostly(is_time, first), is_time_name(name) or _ID.fullmatch(fold(name))
    if mostly(is_time, second) and (timed or (unique and keyed)):
        return True  # one name for a date and a time, or none for the rows' numbers
    quoted = all(row.text.startswith('"') for row in (heading, *data))
    if unique and quoted and not (timed and is_time_name(name)):
        return True
    if keyed or not unique:
        # Digits at the end may be the decimals or the thousands of the number before them.
        if not (mostly(str.isdigit, last) and "," in data[0].text):
            return False
    elif (named := _are_row_names(data, "") and mostly(is_typed, last)) or clues.numbered:
        return named
    raise InputError(
        f"line {heading.line} has one name fewer than the rows have cells; give --row-names if "
        "the first column has no name, or --no-row-names if the last has none (a number with a "
        "comma in it needs quotes)"
    )

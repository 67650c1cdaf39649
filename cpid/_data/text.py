"""Delimited text. pyarrow splits blocks that have a row on each line, and `csv` the others."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from cpid._data.account import CONTINUED, Account
from cpid._data.cells import Cells, Row, is_typed, spans
from cpid._data.delimiter import WHITESPACE, split_line, splitter
from cpid._data.options import ReadOptions

_LONGEST_QUOTE = 10**5


def lines_of(block: bytes) -> list[str]:
    return [line + "\n" for line in block.decode().split("\n")[:-1]]


class Splitter:
    def __init__(self, delimiter: str, options: ReadOptions, account: Account) -> None:
        self.delimiter, self._quote = delimiter, options.quote_mark
        self._options, self._account = options, account

    def sample(self, lines: list[str], line: int) -> list[Row]:
        """Rows to work out the layout from. A quote that is left open ends with its line."""
        rows: list[Row] = []
        while lines:
            found, lines = self._split(lines, line)
            rows += found
            line = found[-1].line + found[-1].text.count("\n") if found else line
            if lines:
                rows.append(Row(line, split_line(lines[0], self.delimiter, self._quote), lines[0]))
                lines, line = lines[1:], line + 1
        return rows

    def cells(self, blocks: Iterable[bytes], width: int, line: int) -> Iterator[Cells]:
        """The rows of blocks of lines, of which the first is number `line`."""
        unclosed: list[str] = []
        for block in filter(None, blocks):
            if not unclosed and (columns := self._split_evenly(block, width)):
                yield Cells(columns, np.arange(line, line := line + len(columns[0])), {})
                continue
            lines, unclosed = unclosed + lines_of(block), []
            while lines:
                rows, unclosed = self._split(lines, line)
                opened = Row(line + len(lines) - len(unclosed), [], "".join(unclosed))
                spanning = [row for row in (*rows, opened) if row.text.count("\n") > 1]
                bad = next((row for row in spanning if self.swallows_rows(row, width)), None)
                end = (bad or opened).line
                for row in [row for row in spanning if row.line < end]:
                    remark = f"a quoted cell spans lines from line {row.line}; see --quote"
                    self._account.remarks.setdefault("quote", remark)
                    self._account.count(CONTINUED, row.line + 1, row.text.count("\n") - 1)
                if rows := [row for row in rows if row.line < end]:
                    yield Cells.of(rows, width)
                if bad or len(opened.text) > _LONGEST_QUOTE:
                    self.open_quote(end)
                    lines, line, unclosed = lines[end + 1 - line :], end + 1, []
                else:
                    lines, line = [], end
        if unclosed:
            self.open_quote(line)

    def swallows_rows(self, row: Row, width: int) -> bool:
        """Whether the further lines of a quoted cell look like rows: two stray quotes pair up."""
        if self._options.quote:
            return False
        quote, (top, *rest) = self._quote, row.text.split("\n")
        # Each line is split as it would be without the quote that closes the cell.
        texts = [top, *(text.replace(quote, "", text.count(quote) % 2) for text in rest)]
        split = (split_line(text, self.delimiter, quote)[:width] for text in texts)
        first, *others = ([is_typed(cell.strip(quote)) for cell in cells] for cells in split)
        alike = any(len(own) == width and (any(own) or not any(first)) for own in others)
        return alike and (len(others) > 2 or len(first) == width)

    def open_quote(self, line: int) -> None:
        advice = f"give --quote none to take it as text, or --quote '{self._quote}' to span rows"
        self._account.fault(line, f": a quote is not closed on its line; close it, or {advice}")

    def _split(self, lines: list[str], first_line: int) -> tuple[list[Row], list[str]]:
        """The rows that are complete, and the lines from one whose quote is still open."""
        marks, done = self._options.comment_marks, 0
        # A quote in a comment opens nothing.
        safe = (
            line.replace(self._quote, "") if line[1:2] == " " and line.startswith(marks) else line
            for line in lines
        )
        reader, rows = splitter(chain(safe, ["\n"]), self.delimiter, self._quote), []
        try:
            for cells in reader:
                if (end := reader.line_num) > len(lines):
                    break
                text = lines[done] if end == done + 1 else "".join(lines[done:end])
                cells = [] if text.isspace() else list(map(str.strip, cells))
                rows.append(Row(first_line + done, cells, text))
                done = end
        except csv.Error:
            if reader.line_num == done + 1:
                most = csv.field_size_limit()
                self._account.fault(first_line + done, f": a cell has over {most:,} characters")
        return rows, lines[done:]

    def _split_evenly(self, block: bytes, width: int) -> list[pa.Array] | None:
        """None unless each line is one row of `width` cells."""
        quote = self._quote.encode()
        quoted = bool(quote) and quote in block
        if not self.delimiter.isascii() or (quoted and not self._quotes_are_plain(block)):
            return None
        block = _squeezed(block) if self.delimiter == WHITESPACE and not quoted else block
        names = [str(k) for k in range(width)]
        reading = arrow_csv.ReadOptions(block_size=len(block) + 1, column_names=names)
        reading.use_threads = False
        # The delimiter of one column is NUL, which Arrow does not take.
        marks = self.delimiter.replace("\0", "\x1f"), self._quote if quoted else False
        parsing = arrow_csv.ParseOptions(newlines_in_values=quoted, ignore_empty_lines=False)
        parsing.delimiter, parsing.quote_char = marks
        as_text = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
        as_text.check_utf8 = False
        try:
            table = arrow_csv.read_csv(pa.py_buffer(block), reading, parsing, as_text)
        except pa.ArrowInvalid:
            return None
        if quoted and len(table) != block.count(b"\n"):
            return None
        columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        if width == 1:
            # Arrow does not tell an empty line from a pair of quotes, which is a missing value.
            data, bounds = spans(columns[0])
            if not np.diff(bounds).all() or (data.take(bounds[1:] - 1) <= ord(" ")).any():
                return None
        return columns

    def _quotes_are_plain(self, block: bytes) -> bool:
        """Arrow takes a quote after a space for text, and closes one that the last line opens."""
        quote, last = self._quote.encode(), block[block.rfind(b"\n", 0, -1) + 1 :]
        pads = (b"  ", b"\t", b" \n", b"\n ") if self.delimiter == WHITESPACE else (b" " + quote,)
        padded = any(pad in block or block[:1] == pad.strip(b"\n") for pad in pads)
        return not padded and not self._split(lines_of(last), 0)[1]


def _squeezed(block: bytes) -> bytes:
    """With one space between cells, and none at the ends of lines."""
    data = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    before = np.concatenate([[np.uint8(10)], data[:-1]])
    data = data[(data != 32) | ((before != 32) & (before != 10))]
    return data.tobytes().replace(b" \n", b"\n")

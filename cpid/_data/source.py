"""Opening data: unpack it, tell its format from its first bytes, and find its table."""

import bz2
import gzip
import lzma
import os
import re
import stat
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from cpid._columns import fold
from cpid._data import account as kinds
from cpid._data import columnar, records
from cpid._data.account import Account, NoRows
from cpid._data.cells import Cells, Row, as_cell, is_absent, is_typed
from cpid._data.delimiter import HINT, WHITESPACE, find_delimiter
from cpid._data.header import Header, names_in
from cpid._data.layout import SAMPLE, Clues, Layout, find_layout, is_comment
from cpid._data.lines import read_lines
from cpid._data.options import DELIMITERS, ReadOptions, Wanted
from cpid._data.sheets import read_sheet
from cpid._data.sieve import Sieve
from cpid._data.text import Splitter, lines_of
from cpid._errors import InputError

BLOCK_BYTES = 2**20
MOST_BYTES = 200 * 10**6
"""Of the formats that have to be read whole."""
_BLOCK_ROWS, _MOST_WRAPPINGS, _LONGEST_TOP = 2**16, 3, 10**4
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_ZIP, _OLD_EXCEL, _PARQUET, _ARROW = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"ARROW1\0"
_FOREIGN = {
    rb"%PDF-": "a PDF file",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or netCDF file, which xarray opens in Python",
    rb"\x93NUMPY": "a NumPy file, which numpy.load opens in Python",
    rb"SQLite format": "an SQLite database",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed in a way that cpid cannot undo",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table)": "HTML or XML",
}
_JSON = re.compile(
    rb'\s*(?:(?:```|//|#).*\n\s*)*+(?:\{\s*(?:"|\}|$)|\[\s*(?:[-\d"{\[\]]|null|true|false|NaN|$))'
)
# A log whose lines begin with a time in brackets is no JSON.
_BRACKETED = re.compile(rb"\s*\[[^\[\]{\"\n]*\][ ,;\t]+\S")


class Source(NamedTuple):
    header: Header
    blocks: Iterator[Cells]
    """Only the rows that are data."""
    delimiter: str = ""
    unordered: bool = False
    """Whether the format leaves the order of the rows to chance."""


class Opener:
    def __init__(
        self, wanted: Wanted, options: ReadOptions, account: Account, closing: ExitStack
    ) -> None:
        self._wanted, self._options = wanted, options
        self._account, self._closing = account, closing
        self._on_disk = self.live = False
        """Whether rows are read as they come."""
        chosen = [*wanted.columns, wanted.label, wanted.by, options.wide]
        names = names_in([*chosen, *(each.partition("=")[0] for each in options.where)])
        symbols, self._required = {fold(str(symbol)) for symbol in wanted.symbols or ()}, names
        fitted = names_in(wanted.names or ()) if options.wide is None else set()
        self._clues = Clues(names | fitted, symbols, bool(wanted.columns) and not names)

    def open(self, file: Any, *, live: bool, depth: int = 0) -> Source:
        """If a pipe is to be `live`, nothing waits for more bytes than it needs."""
        if file == "-":
            file = sys.stdin.buffer
        elif not hasattr(file, "read1"):
            if (path := Path(file).expanduser()).is_dir():
                self._account.form.append("folder of Parquet files")
                return Source(*columnar.read_folder(path), unordered=True)
            file = self._closing.enter_context(path.open("rb"))

        def read() -> bytes:
            return bytes((file.read1 if self.live else file.read)(BLOCK_BYTES))

        self.live = live = live and is_pipe(file)
        start = read()
        while len(start) < (8 if live else 4096) and not (live and b"\n" in start):
            if not (more := read()):
                break
            start += more
        for pattern, what in _FOREIGN.items():
            if re.match(pattern, start):
                raise InputError(f"is {what}; save the table as CSV, Parquet or .xlsx")
        packer = next((m for magic, m in _COMPRESSED.items() if re.match(magic, start)), None)
        if not packer and not start.startswith((_ZIP, _OLD_EXCEL, _PARQUET, _ARROW)):
            self._on_disk = not depth and not is_pipe(file)
            how = self._options.encoding, self._account, self._wanted.through
            return self._text(read_lines(start, iter(read, b""), *how))
        self.live = False
        if depth > _MOST_WRAPPINGS:
            raise InputError(f"is packed more than {_MOST_WRAPPINGS} times over")
        if depth or is_pipe(file):
            file = self._closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            file.writelines(chain([start], iter(read, b"")))
        file.seek(0)
        if packer:
            self._account.form.append(packer.__name__)
            file = self._closing.enter_context(packer.open(file))
        elif start.startswith((_PARQUET, _ARROW)):
            self._account.form.append("Parquet" if (parquet := start[:5] == _PARQUET) else "Arrow")
            return Source(*columnar.read_file(file, parquet=parquet))
        elif member := start.startswith(_ZIP) and self._member(file):
            file = member
        else:
            file.seek(0)
            raw = _whole(iter(read, b""), "a workbook")
            rows = read_sheet(raw, self._options.sheet, self._clues.names, self._account)
            self._account.count(kinds.SKIPPED, 1, min(self._options.skip, len(rows)))
            return self._rows(rows[self._options.skip :])
        return self.open(file, live=False, depth=depth + 1)

    def _member(self, file: Any) -> Any:
        """The data file in a zip archive; None if the archive is a workbook."""
        try:
            archive = self._closing.enter_context(zipfile.ZipFile(file))
        except zipfile.BadZipFile as error:
            raise InputError(f"is not a readable .xlsx, .ods or zip file ({error})") from None
        names = archive.namelist()
        if {"mimetype", "[Content_Types].xml", "xl/workbook.xml"} & set(names):
            return None
        names = [name for name in names if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
        tables = [n for n in names if not re.search(r"(?i)(readme|licen[cs]e)[^/]*$", n)] or names
        sheet = self._options.sheet
        named = [name for name in names if sheet in (name, name.rpartition("/")[2])]
        if len(chosen := named or tables) != 1:
            raise InputError(f"holds these files; give --sheet, one of: {', '.join(names[:30])}")
        self._account.form.append(f"zip, {chosen[0]!r}")
        try:
            return self._closing.enter_context(archive.open(chosen[0]))
        except RuntimeError as error:  # a password, or an unknown way of packing
            raise InputError(f"cannot be unpacked: {error}") from None

    def _text(self, blocks: Iterator[bytes]) -> Source:
        options, account = self._options, self._account
        head, line = b"", 1
        for block in blocks:
            *passed, block = block.split(b"\n", options.skip + 1 - line)
            account.count(kinds.SKIPPED, line, len(passed))
            head, line = head + block, line + len(passed)
            if _JSON.match(head) and not _BRACKETED.match(head) and not options.delimiter:
                return self._json(head, blocks, line)
            lines = self._sample(head)
            if len(lines) >= SAMPLE and lines[-1].strip() and len(lines) < head.count(b"\n"):
                break
            if len(lines) >= _LONGEST_TOP or (self.live and self._shows_data(lines, line)):
                break
        splitter, sample = self._split(self._sample(head), line)
        names = {mark: name for name, mark in DELIMITERS.items() if name != "\\t"}
        account.form.append(f"delimiter {names.get(splitter.delimiter, splitter.delimiter)}")
        if options.transpose:
            whole = _whole(chain([head], blocks), "a transposed file")
            return self._rows(splitter.sample(lines_of(whole), line), splitter.delimiter)
        layout = self._layout(sample)
        for row in sample:
            if row.line < layout.first_line and splitter.swallows_rows(row, layout.header.width):
                splitter.open_quote(row.line)
        body = head.split(b"\n", layout.first_line - line)[-1]
        account.head = b"\n" * options.skip + head[: len(head) - len(body)]
        cells = splitter.cells(chain([body], blocks), layout.header.width, layout.first_line)
        cells = _one_ahead(cells) if self._on_disk else cells
        return self._sifted(layout, cells, splitter.delimiter)

    def _sample(self, head: bytes) -> list[str]:
        """Enough lines from the top, however many comments come first."""
        lines: list[str] = []
        start = count = 0
        while count < SAMPLE and len(lines) < _LONGEST_TOP and start < len(head):
            start, begin = head.index(b"\n", start) + 1, start
            lines.append(text := head[begin:start].decode())
            count += not (text.isspace() or text.startswith(("# ", "#\n", "##")))
        return lines

    def _split(self, lines: list[str], line: int) -> tuple[Splitter, list[Row]]:
        delimiter = find_delimiter(lines, self._wanted, self._clues.names, self._options)
        splitter = Splitter(delimiter, self._options, self._account)
        sample = splitter.sample(lines, line)
        if sample and HINT.fullmatch(sample[0].text):
            sample[0] = Row(line, ["#"], sample[0].text)
        return splitter, sample

    def _shows_data(self, lines: list[str], line: int) -> bool:
        """Whether the lines that a pipe has given so far settle its layout."""
        try:
            sample = self._split(lines, line)[1]
            rows = [row.cells for row in sample if any(row.cells)]
            # The last row must outweigh the titles above it.
            weighted = sample + sample[-1:] * len(sample) * (2 < len(sample) < 20)
            layout = find_layout(weighted, self._clues, self._options)
        except InputError:
            return len(lines) > 5
        if not layout:
            return False
        known = [[is_typed(c) or fold(c) in self._clues.symbols for c in row] for row in rows]
        # A title may hold a number too; but it is neither all numbers, nor followed by its like.
        if self._required and not self._required & set(map(fold, layout.header.names or ())):
            return len(known) > 5 and all(row == known[-1] for row in known[-5:])
        named = layout.header.names and len(rows[-1]) >= layout.header.width - 1
        alike = named or all(known[-1]) or known[-2:-1] == known[-1:]
        return any(known[-1]) and bool(alike)

    def _json(self, head: bytes, blocks: Iterator[bytes], line: int) -> Source:
        while not self.live and head.count(b"\n") < SAMPLE and (more := next(blocks, b"")):
            head += more
        if first := records.first_records(head):
            self._account.form.append("JSON lines")
            cells = records.record_cells(chain([head], blocks), first, line, self._account)
            return Source(Header(records.column_names(first), len(first)), cells)
        self._account.form.append("JSON")
        self.live = False
        raw = _whole(chain([head], blocks), "a JSON document")
        table, series = records.read_document(raw, self._options.sheet)
        values = enumerate(zip_longest(*table.values()), 1)
        rows = [Row(number, list(map(as_cell, row))) for number, row in values]
        if not (names := records.column_names(table)) and len(table) > 1:
            return self._rows(rows)  # a list of lists, of which the first may be a header
        header = Header(names, len(table), len(table) > 1 and next(iter(table)) == "index")
        return Source(header, iter([Cells.of(rows, len(table))] if rows else []), "", series)

    def _rows(self, rows: list[Row], delimiter: str = "") -> Source:
        """A table that was read whole."""
        self.live = False
        if self._options.transpose:
            turned = zip_longest(*(row.cells for row in rows if row.cells), fillvalue="")
            rows = [Row(number, list(cells)) for number, cells in enumerate(turned, 1)]
        top = next((k for k, row in enumerate(rows) if row.cells), 0)
        layout = self._layout(rows[: top + SAMPLE])
        rows = [row for row in rows if row.line >= layout.first_line]
        parts = (rows[k : k + _BLOCK_ROWS] for k in range(0, len(rows), _BLOCK_ROWS))
        cells = (Cells.of(part, layout.header.width) for part in parts)
        return self._sifted(layout, cells, delimiter)

    def _layout(self, sample: list[Row]) -> Layout:
        """Also accounts for the lines above the data."""
        layout = find_layout(sample, self._clues, self._options)
        below = (c for row in sample if layout and row.line >= layout.first_line for c in row.cells)
        # A logger may have written no more than its titles and units so far.
        early = self._wanted.through and not self._wanted.symbols and len(sample) < 30
        if not layout or (early and not any(is_typed(c) or (c and is_absent(c)) for c in below)):
            raise NoRows("has no rows of data")
        heading = {row.line: kinds.UNITS for row in layout.heading}
        heading |= {row.line: kinds.HEADER for row in layout.heading[:1]}
        for line, cells, text in sample:
            if line < layout.first_line:
                comment = cells and is_comment(cells, self._clues, self._options, ids=False)
                kind = kinds.PREAMBLE if comment else kinds.TITLE if any(cells) else kinds.EMPTY
                self._account.count(heading.get(line, kind), line, max(text.count("\n"), 1))
        self._account.warnings |= {"header": layout.remark} if layout.remark else {}
        return layout

    def _sifted(self, layout: Layout, cells: Iterable[Cells], delimiter: str) -> Source:
        sieve = Sieve(layout, self._clues, self._options, self._account, delimiter == WHITESPACE)
        return Source(layout.header, sieve.data(cells), delimiter)


def is_pipe(file: Any) -> bool:
    """On Windows a pipe says that it is seekable, so the system is asked too."""
    with suppress(OSError, AttributeError):
        if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            return True
    return not file.seekable()


def _one_ahead(blocks: Iterator[Cells]) -> Iterator[Cells]:
    """Arrow lets go of the interpreter, so the next block is split while this one is converted."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = pool.submit(next, blocks, None)
        while cells := coming.result():
            coming = pool.submit(next, blocks, None)
            yield cells
    finally:
        # The garbage collector may get here in any thread, where a wait could last for ever.
        pool.shutdown(wait=False)


def _whole(chunks: Iterable[bytes], what: str) -> bytes:
    whole = bytearray()
    for chunk in chunks:
        if len(whole) + len(chunk) > MOST_BYTES:
            raise InputError(f"is larger than the limit of {MOST_BYTES // 10**6} MB for {what}")
        whole += chunk
    return bytes(whole)

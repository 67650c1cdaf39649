"""Below the header: which rows are data, and why each of the others is not."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpid._data import account as kinds
from cpid._data.account import Account, BadLine, Kind
from cpid._data.cells import TIME, Cells, Row, fold, is_missing, is_typed, spans
from cpid._data.layout import Clues, Layout, is_marked, may_be_id
from cpid._data.options import ReadOptions

_SUMS = ("total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt")
_SUMMARIES = (*_SUMS, "mean", "average", "median", "min", "max", "count")
_SPELT_SUMS = pa.array(
    [f(word) + end for word in _SUMS for f in (str, str.title, str.upper) for end in ("", ":")]
)
_PROSE = re.compile(r"[^\W\d]{2}[:,.]? +[^\W\d]{2}|[^\W\d]{3}:|^[*(©]")
_BRACKETED = re.compile(r"[(\[][^\d$€£].*[)\]]|[-:= ]{3,}")
_MOST_HELD = 1000


class Sieve:
    """Most rows are passed by the block, on their first bytes. Only the rest are looked at.

    Whether a line is a note at the foot depends on what follows. Such a line is held, and
    becomes data if more data come. So a pipe, which cannot look ahead, gives what a file does.
    """

    def __init__(
        self, layout: Layout, clues: Clues, options: ReadOptions, account: Account, *, spaced: bool
    ) -> None:
        self._layout, self._clues, self._options, self._account = layout, clues, options, account
        self._width, self._spaced = layout.header.width, spaced
        self._names = [fold(name).lstrip("# ") for name in layout.header.names or ()]
        self._codes = set(map(fold, options.missing))
        self._held: list[tuple[Row, Kind]] = []
        self._begun = False
        self._sums_are_data = False

    def data(self, blocks: Iterable[Cells]) -> Iterator[Cells]:
        for cells in blocks:
            yield from self._sift(cells)
        for row, kind in self._held:
            self._account.count(kind, row.line)

    def _sift(self, cells: Cells) -> Iterator[Cells]:
        doubtful = np.flatnonzero(self._doubtful(cells))
        keep, held = np.ones(len(cells.lines), bool), {}
        table = [column.take(doubtful).to_pylist() for column in cells.columns if len(doubtful)]
        for count, (k, *own) in enumerate(zip(doubtful.tolist(), *table, strict=True)):
            self._begun |= k > count
            row = Row(int(cells.lines[k]), [cell.strip() for cell in cells.uneven.get(k, own)])
            if verdict := self._judge(row.cells):
                keep[k] = False
                if verdict[1]:
                    self._account.count(verdict[0], row.line)
                else:
                    held[k] = row, verdict[0]
            else:
                self._begun = True
        if keep.any():
            self._begun, last = True, len(keep) - 1 - keep[::-1].argmax()
            released = [k for k in held if k < last]
            keep[released] = True
            earlier, self._held = self._held, []
            freed = earlier + [held.pop(k) for k in released]
            self._sums_are_data |= any(kind == kinds.TOTAL for _, kind in freed)
            if self._sums_are_data:
                keep[sums := [k for k, (_, kind) in held.items() if kind == kinds.TOTAL]] = True
                held = {k: pair for k, pair in held.items() if k not in sums}
            if earlier:
                rows = Cells.of([row for row, _ in earlier], self._width)
                yield from self._squared(rows, np.ones(len(earlier), bool))
            yield from self._squared(cells, keep)
        self._held += held.values()
        if len(self._held) > _MOST_HELD and self._options.blank != "missing":
            raise BadLine(self._held[0][0].line, ": the table ends here, and much else follows")

    def _doubtful(self, cells: Cells) -> np.ndarray:
        layout, first = self._layout, cells.columns[0]
        if layout.typed:
            key = cells.columns[layout.typed[0]]
            doubtful = ~_begins(key, b"0123456789")
            if doubtful.any():
                pattern = rf"(?i)^\s*(?:[-+$€£.]*\d|(?:{TIME})\s*$)"
                typed = pc.match_substring_regex(key.filter(doubtful), pattern)
                doubtful[doubtful] = ~typed.to_numpy(zero_copy_only=False)
        else:
            name = (layout.header.names or [""])[0]
            doubtful = pc.is_in(pc.utf8_trim_whitespace(first), pa.array(["", name]))
            doubtful = doubtful.to_numpy(zero_copy_only=False, writable=True)
        if layout.typed[:1] != [0]:
            doubtful |= pc.is_in(first, _SPELT_SUMS).to_numpy(zero_copy_only=False)
        if layout.typed[:1] != [0] or self._options.comment:
            doubtful |= _begins(first, bytes(m.encode()[0] for m in self._options.comment_marks))
        doubtful[list(cells.uneven)] = True
        return doubtful

    def _judge(self, cells: list[str]) -> tuple[Kind, bool] | None:
        """None for data. Otherwise the kind of line, and whether that is certain."""
        layout, options = self._layout, self._options
        if not any(cells):
            # In a file of one column, a pair of quotes is a missing value.
            gap = self._width == 1 and cells == [""]
            return None if gap else (kinds.EMPTY, options.blank != "missing")
        if is_marked(cells[0], options) and fold(cells[0]) not in self._clues.symbols:
            fits = len(cells) == self._width and 0 not in layout.typed
            if not (fits and (may_be_id(cells, options) or self._is_id_alone(cells))):
                return kinds.COMMENT if self._begun else kinds.PREAMBLE, True
            self._account.remarks["ids"] = "rows that begin with # are data; see --comment"
        if options.notes == "data":
            return None
        if layout.typed and [fold(cell) for cell in cells if cell] == [*filter(None, self._names)]:
            return kinds.REPEAT, True
        words = {k: c for k, c in enumerate(cells) if not (is_missing(c) or fold(c) in self._codes)}
        if not words or not layout.typed:
            return None
        bracketed = all(_BRACKETED.fullmatch(cell) for cell in words.values())
        if self._width == 1:
            return (kinds.UNITS, True) if bracketed and self._names and not self._begun else None
        position, first = next(iter(words.items()))
        if fold(first).rstrip(":") in (_SUMMARIES if position in layout.typed else _SUMS):
            return None if self._sums_are_data or not self._begun else (kinds.TOTAL, False)
        key = words.get(layout.typed[0], "")
        undated = layout.dated and not is_typed(key)
        if any(map(is_typed, words.values())):
            prose = position == layout.typed[0] and _PROSE.search(key) and not is_typed(key)
            return (kinds.NOTE, False) if prose or (undated and key.isalpha()) else None
        several = len(layout.typed) > 1 and any(k in layout.typed for k in words)
        if self._names and not self._begun and (bracketed or several):
            return kinds.UNITS, True
        if not undated and any(cells[k] for k in layout.typed if k < len(cells) and k not in words):
            return None  # no note spells out a missing value
        alone = list(words) == [0] and (len(cells) == 1 or len(layout.typed) > 1)
        if undated or _PROSE.search(first) or (alone and 0 not in layout.typed):
            return kinds.NOTE, len(words) == 1 and bool(
                undated or (len(cells) == 1 and " " in first)
            )
        return None

    def _is_id_alone(self, cells: list[str]) -> bool:
        """Such as "#101,NA": a row whose values are missing."""
        return not self._options.comment and len(cells) > 1 and all(map(is_missing, cells[1:]))

    def _squared(self, cells: Cells, keep: np.ndarray) -> Iterator[Cells]:
        """The rows to keep, up to one whose cells cannot be put in their columns."""
        for k, row in cells.uneven.items():
            if not keep[k] or not any(row):
                continue
            line, short = cells.lines[k], len(row) < self._width
            # With spaces between cells, nothing shows which cell a short row lacks.
            lost = self._spaced and 1 < len(row) <= max(self._layout.typed, default=0)
            if lost or any(cell.strip() for cell in row[self._width :]):
                if (keep := keep & (cells.lines < line)).any():
                    yield cells.keep(keep)
                raise BadLine(line, f" has {len(row)} cells, not {self._width}; see --delimiter")
            if short and len(row) <= max(self._layout.typed, default=0):
                message = f"line {line} is short, and the cells that a row lacks count as missing"
                self._account.warnings.setdefault("short", message)
        yield cells if keep.all() else cells.keep(keep)


def _begins(cells: pa.Array, first_bytes: bytes) -> np.ndarray:
    data, bounds = spans(cells)
    wanted = np.zeros(256, bool)
    wanted[list(first_bytes)] = True
    return wanted.take(data.take(bounds[:-1], mode="clip")) & (bounds[1:] > bounds[:-1])

"""Below the header: which rows are data, and why each of the others is not."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpid._columns import fold
from cpid._data import account as kinds
from cpid._data.account import Account, Kind
from cpid._data.cells import TIME, Cells, Row, is_absent, is_time, is_typed, spans
from cpid._data.clock import is_half_day
from cpid._data.layout import Clues, Layout, is_comment
from cpid._data.options import ReadOptions

_SUMS = ("total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt")
_SUMMARIES = (*_SUMS, "mean", "average", "median", "min", "max", "count")
_SPELT_SUMS = pa.array(
    [f(word) + end for word in _SUMS for f in (str, str.title, str.upper) for end in ("", ":")]
)
_PROSE = re.compile(r"[^\W\d]{2}[:,.]? +[^\W\d]{2}|[^\W\d]{3}:|^[*(©]")
_MOST_HELD = 1000


class Sieve:
    """Most rows are passed by the block, on their first bytes. Only the rest are looked at.

    Whether a line is a note at the foot depends on what follows. Such a line is held, and
    becomes data if more data come. So a pipe, which cannot look ahead, gives what a file does.
    """

    def __init__(
        self, layout: Layout, clues: Clues, options: ReadOptions, account: Account, spaced: bool
    ) -> None:
        self._layout, self._clues, self._options, self._account = layout, clues, options, account
        self._width, self._spaced = layout.header.width, spaced
        self._heading = [_gist(row.cells) for row in layout.heading if layout.typed]
        self._held: list[tuple[Row, Kind]] = []
        self._begun = self._sums_are_data = False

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
            kind, certain = self._judge(row.cells) or (None, False)
            keep[k], self._begun = not kind, self._begun or not kind
            if kind and certain:
                self._account.count(kind, row.line)
            elif kind:
                held[k] = row, kind
        if keep.any():
            self._begun, last = True, len(keep) - 1 - keep[::-1].argmax()
            earlier, self._held = self._held, []
            freed = earlier + [pair for k, pair in held.items() if k < last]
            self._sums_are_data |= any(kind == kinds.TOTAL for _, kind in freed)
            for k, (_, kind) in held.items():
                keep[k] = k < last or (self._sums_are_data and kind == kinds.TOTAL)
            if earlier:
                rows = Cells.of([row for row, _ in earlier], self._width)
                yield from self._squared(rows, np.ones(len(earlier), bool))
            yield from self._squared(cells, keep)
        self._held += [pair for k, pair in held.items() if not keep[k]]
        if len(self._held) > _MOST_HELD and self._options.blank != "missing":
            for row, _ in self._held:
                self._account.fault(row.line, ": the table ends here, and much else follows")
            self._held = []

    def _doubtful(self, cells: Cells) -> np.ndarray:
        layout, first = self._layout, cells.columns[0]
        if layout.typed:
            key = cells.columns[layout.typed[0]]
            doubtful = ~_begins(key, b"0123456789")
            if doubtful.any():
                pattern = rf"(?i)^\s*(?:[-+$€£.(]*\d|(?:{TIME})\s*$)"
                typed = pc.match_substring_regex(key.filter(doubtful), pattern)
                doubtful[doubtful] = ~typed.to_numpy(zero_copy_only=False)
            if any(is_time(cell) for row in layout.heading[:1] for cell in row.cells[:1]):
                last = layout.typed[-1]  # a header that begins with a time is known by its end
                doubtful |= _begins(cells.columns[last], layout.header.name(last).encode()[:1])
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
        if not any(cells):  # in a file of one column, a pair of quotes is a missing value
            gap = self._width == 1 and cells == [""]
            return None if gap else (kinds.EMPTY, options.blank != "missing")
        if is_comment(cells, self._clues, options, ids=False):
            fits = len(cells) == self._width and 0 not in layout.typed
            if is_comment(cells, self._clues, options, ids=fits):
                return kinds.COMMENT if self._begun else kinds.PREAMBLE, True
            self._account.remarks["ids"] = "rows that begin with # are data; see --comment"
        if options.notes == "data":
            return None
        if _gist(cells) in self._heading:
            return kinds.REPEAT, True
        words = {k: c for k, c in enumerate(cells) if not is_absent(c, options.missing)}
        if not words or not layout.typed or self._width == 1:
            return None
        position, first = next(iter(words.items()))
        if fold(first).rstrip(":") in (_SUMMARIES if position in layout.typed else _SUMS):
            return None if self._sums_are_data or not self._begun else (kinds.TOTAL, False)
        key = words.get(layout.typed[0], "")
        undated = layout.dated and not is_typed(key)
        if any(map(is_typed, words.values())):
            prose = position == layout.typed[0] and _PROSE.search(key) and not is_typed(key)
            if self._spaced and "RESTART" in cells:  # sar's mark of a reboot
                return kinds.NOTE, True
            return (kinds.NOTE, False) if prose or (undated and key.isalpha()) else None
        if not undated and any(cells[k] for k in layout.typed if k < len(cells) and k not in words):
            return None  # no note spells out a missing value
        alone = list(words) == [0] and (len(cells) == 1 or len(layout.typed) > 1)
        if undated or _PROSE.search(first) or (alone and 0 not in layout.typed):
            prose = undated or (len(cells) == 1 and " " in first)
            return kinds.NOTE, len(words) == 1 and bool(prose)
        return None

    def _squared(self, cells: Cells, keep: np.ndarray) -> Iterator[Cells]:
        """The rows to keep, up to one whose cells cannot be put in their columns."""
        for k, row in cells.uneven.items():
            if not keep[k] or not any(row):
                continue
            line, short = cells.lines[k], len(row) < self._width
            # With spaces between cells, nothing shows which cell a short row lacks.
            lost = self._spaced and 1 < len(row) <= max(self._layout.typed, default=0)
            if lost or any(cell.strip() for cell in row[self._width :]):
                keep[k], why = False, f" has {len(row)} cells, not {self._width}; see --delimiter"
                self._account.fault(line, why)
            elif short and len(row) <= max(self._layout.typed, default=0):
                message = f"line {line} is short, and the cells that a row lacks count as missing"
                self._account.warnings.setdefault("short", message)
        if keep.any():
            yield cells if keep.all() else cells.keep(keep)


def _gist(cells: list[str]) -> list[str]:
    """What a repeat of the header shares with it."""
    return [fold(cell) for cell in cells if cell and not (is_time(cell) or is_half_day(cell))]


def _begins(cells: pa.Array, first_bytes: bytes) -> np.ndarray:
    data, bounds = spans(cells)
    wanted = np.zeros(256, bool)
    wanted[list(first_bytes)] = True
    return wanted.take(data.take(bounds[:-1], mode="clip")) & (bounds[1:] > bounds[:-1])

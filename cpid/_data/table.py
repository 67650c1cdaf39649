"""`cpid.read_data`: chosen columns of a data file, oldest row first."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpid._data.cells import Numbers, fold, is_missing, is_number
from cpid._data.layout import COMMENTS, SAMPLE, Column, Layout, Row, find_layout, is_typed
from cpid._data.options import ReadOptions
from cpid._data.rows import read_rows
from cpid._data.times import looks_like_times, parse_times, time_order
from cpid._errors import InputError
from cpid._text import LEGACY
from cpid._types import Ints

_FEW_LABELS = 25
Notify = Callable[[str], None]


@dataclass(frozen=True)
class Data:
    frame: pd.DataFrame
    """Numbers or text, with NaN for missing; indexed by the times if there are any."""
    lines: np.ndarray
    """Each row's line in the file."""
    timed: bool
    layout: Layout


def read_data(path: str | os.PathLike[str], *columns: Column, **options: Any) -> pd.DataFrame:
    """Read a data file as the commands do: CSV, TSV, whitespace columns or .xlsx.

    Columns are named, or numbered from 1; with none, all but the times are read. The options are
    those of `cpid monitor`, such as ``decimal=","``. Rows come oldest first.
    """
    return read_table(path, columns, read_options(options), None, lambda _: None).frame


def read_options(options: dict[str, Any]) -> ReadOptions:
    if unknown := set(options) - set(ReadOptions.__dataclass_fields__):
        raise InputError(
            f"{unknown.pop()}: is not one of {', '.join(ReadOptions.__dataclass_fields__)}"
        )
    return ReadOptions(**options)


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[Column],
    options: ReadOptions,
    symbols: Collection[Any] | None,
    notify: Notify,
) -> Data:
    """With `symbols` None, each column's kind is worked out; if empty, all are numbers."""
    rows, delimiter, guessed = read_rows(path, columns, options)
    try:
        known = {fold(str(symbol)) for symbol in symbols or ()}
        layout = find_layout(rows[:SAMPLE], columns, known, options.header)
        if layout is None:
            raise InputError("has no rows of data")
        rows = _data_rows(rows, layout, options, notify)
        chosen = layout.find_all(columns)
        clock = find_clock(layout, rows[:SAMPLE], chosen, options)
        chosen = chosen or [
            k for k in range(layout.width) if k != clock and any(r.cells[k] for r in rows[:SAMPLE])
        ]
        numbers = Numbers(options.decimal, delimiter)
        numbers.learn(row.cells[k] for k in chosen for row in rows)
        numbers.learn(cell for row in rows[:SAMPLE] for cell in row.cells)
        frame = pd.concat([_column(rows, layout, k, numbers, symbols) for k in chosen], axis=1)
        lines = np.array([row.line for row in rows])
        order: Ints = np.arange(len(rows))
        if clock is not None:
            frame.index = _times(rows, layout, clock, numbers, options)
            order = time_order(frame.index, lines.tolist(), options.order)
    except InputError as error:
        hint = f" (it was read as {LEGACY}; see --encoding)" if guessed else ""
        raise InputError(f"{path}: {error}{hint}") from None
    if guessed and not all(
        str(text).isascii() for text in frame.select_dtypes(exclude="number").to_numpy().flat
    ):
        notify(f"{path} is not UTF-8, so its text was read as {LEGACY}; see --encoding")
    if order[0]:
        notify(f"the rows of {path} were put in time order")
    return Data(frame.iloc[order], lines[order], clock is not None, layout)


def _data_rows(rows: list[Row], layout: Layout, options: ReadOptions, notify: Notify) -> list[Row]:
    """Rows of the layout's width, less empty lines, comments and notes at the foot."""
    rows = [row for row in rows if row.line >= layout.first_line and not is_comment(row)]
    while rows and not any(rows[-1].cells) and not is_gap(rows[-1], layout):
        rows.pop()
    if layout.names and len(rows) > 1 and _is_units(rows[0], rows[1]):
        notify(f"line {rows.pop(0).line} was taken for units, not data")
    foot = len(rows) - (len(rows) > 1 and _is_total(rows[-1], rows[-2]))
    if layout.width > 1 and any(is_typed(cell) for row in rows[:SAMPLE] for cell in row.cells):
        while foot and is_note(rows[foot - 1]):
            foot -= 1
    if 0 < foot < len(rows):
        notify(f"the lines from {rows[foot].line} on were taken for notes, not data")
        rows = rows[:foot]
    kept = [squared(row, layout) for row in rows if counts(row, layout, options)]
    if layout.width == 1 and len(kept) < len(rows) and options.blank is None:
        notify(f"{len(rows) - len(kept)} empty line(s) were skipped; see --blank")
    if not kept:
        raise InputError("has no rows of data")
    return kept


def _is_units(row: Row, below: Row) -> bool:
    """Words only, above a row of several numbers."""
    words = [cell for cell in row.cells if not is_missing(cell)]
    return bool(words) and not any(map(is_typed, words)) and sum(map(is_typed, below.cells)) > 1


def _is_total(row: Row, above: Row) -> bool:
    first = fold(row.cells[0]).rstrip(":")
    return first in ("total", "sum", "mean", "average") and any(map(is_typed, above.cells[:1]))


def is_comment(row: Row) -> bool:
    return bool(row.cells) and row.cells[0].startswith(COMMENTS) and not is_missing(row.cells[0])


def is_note(row: Row) -> bool:
    """A line of words, where the data has several columns."""
    return sum(map(bool, row.cells)) <= 1 and not any(map(is_typed, row.cells))


def is_gap(row: Row, layout: Layout) -> bool:
    """In a file of one column, a pair of quotes is a missing value and not an empty line."""
    return layout.width == 1 and row.cells == [""]


def counts(row: Row, layout: Layout, options: ReadOptions) -> bool:
    """Whether a row below the header is a step in time."""
    return any(row.cells) or is_gap(row, layout) or options.blank == "missing"


def squared(row: Row, layout: Layout) -> Row:
    if len(row.cells) == layout.width:
        return row
    if any(row.cells[layout.width :]):
        raise InputError(
            f"line {row.line} has {len(row.cells)} cells, not {layout.width}; see --delimiter"
        )
    return Row(row.line, (row.cells + [""] * layout.width)[: layout.width])


def find_clock(
    layout: Layout, sample: Sequence[Row], chosen: Sequence[int], options: ReadOptions
) -> int | None:
    """The position of the column of times, if there is one."""
    if options.time is not None:
        return None if options.time == "none" else layout.find(options.time)
    for k in range(layout.width if layout.width > 1 else 0):
        cells = [row.cells[k] for row in sample]
        if k not in chosen and looks_like_times(layout.name(k), cells, first=k == 0):
            return k
    return None


def _times(
    rows: list[Row], layout: Layout, clock: int, numbers: Numbers, options: ReadOptions
) -> pd.Index:
    cells, name = [row.cells[clock] for row in rows], layout.name(clock)
    try:
        return parse_times(cells, options.dates, numbers).rename(name)
    except InputError as error:
        if options.order == "file":
            return pd.Index(cells, name=name)
        raise InputError(f"{name}: {error} (--order file takes the rows as they come)") from None


def _column(
    rows: list[Row], layout: Layout, k: int, numbers: Numbers, symbols: Collection[Any] | None
) -> pd.Series:
    cells = [row.cells[k] for row in rows]
    if symbols is None and _is_text(cells):
        # "None" is a common label, so only the other spellings of missing count here.
        text = [None if is_missing(cell) and fold(cell) != "none" else cell for cell in cells]
        return pd.Series(text, dtype=object, name=layout.name(k))
    values = read_cells(rows, layout, k, numbers, symbol_names(symbols or ()))
    return pd.Series(values, dtype=object if symbols else float, name=layout.name(k))


def _is_text(cells: list[str]) -> bool:
    """Mostly words; or a few labels, repeated, of which some are words."""
    distinct = {cell for cell in cells if not is_missing(cell)}
    if len(distinct) <= min(_FEW_LABELS, len(cells) / 5):
        return not all(map(is_number, distinct))
    present = [cell for cell in cells[:SAMPLE] if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) < len(present)


def symbol_names(symbols: Iterable[Any]) -> dict[str, Any]:
    """Symbols by their spellings: exact, or folded where no other symbol is spelt so."""
    exact = {str(symbol): symbol for symbol in symbols}
    folded = [fold(name) for name in exact]
    return {
        f: s for f, s in zip(folded, exact.values(), strict=True) if folded.count(f) == 1
    } | exact


def read_cells(
    rows: Iterable[Row], layout: Layout, k: int, numbers: Numbers, symbols: dict[str, Any]
) -> list[Any]:
    """One column as numbers or, given their names, as symbols; unknown symbols stay as they are."""
    values = []
    for row in rows:
        cell = row.cells[k]
        if symbols:
            values.append(
                symbols.get(cell, symbols.get(fold(cell), math.nan if is_missing(cell) else cell))
            )
            continue
        try:
            values.append(numbers.read(cell))
        except ValueError as error:
            raise InputError(f"line {row.line}, {layout.name(k)}: {error}") from None
    return values

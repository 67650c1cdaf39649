"""Rows from a live pipe, each handed on as soon as its line is complete."""

import codecs
import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

from cpid._data.cells import Numbers, fold, is_number
from cpid._data.layout import (
    COMMENTS,
    SAMPLE,
    Column,
    Layout,
    Row,
    find_delimiter,
    find_layout,
    is_typed,
    split,
)
from cpid._data.options import ReadOptions
from cpid._data.table import (
    counts,
    find_clock,
    is_comment,
    is_note,
    read_cells,
    squared,
    symbol_names,
)
from cpid._data.times import direction, parse_times
from cpid._errors import InputError
from cpid._text import marked_encoding

_LONGEST_LINE = 10**6


class Reading(NamedTuple):
    line: int
    values: list[Any]
    time: Any
    """As it was written, or None."""


def read_stream(
    pipe: io.BufferedIOBase,
    columns: Sequence[Column],
    options: ReadOptions,
    symbols: Collection[Any],
) -> Iterator[Reading]:
    """The rows in the order they come, which must be oldest first."""
    lines = _lines(pipe, options.encoding)
    for _ in zip(range(options.skip), lines, strict=False):
        pass
    head: list[str] = []
    if not (found := _read_head(lines, head, columns, options, {fold(str(s)) for s in symbols})):
        raise InputError("has no rows of data")
    delimiter, layout = found
    chosen, numbers = layout.find_all(columns), Numbers(options.decimal, delimiter)
    names, clock, before = symbol_names(symbols), None, None
    rows = split(chain(head, lines), delimiter, options.skip + 1)
    rows = (row for row in rows if row.line >= layout.first_line and not is_comment(row))
    for count, row in enumerate(
        squared(row, layout) for row in rows if counts(row, layout, options)
    ):
        if not count:
            clock = find_clock(layout, [row], chosen, options)
            chosen = chosen or [k for k in range(layout.width) if k != clock]
        if clock is not None and row.cells[clock] and is_note(row):
            continue
        time: Any = None if clock is None else row.cells[clock]
        if time and re.fullmatch(r"-?\d{1,15}(\.\d+)?", time):
            time = float(time)
        if count == 1 and options.order != "file" and _is_earlier(time, before):
            raise InputError("the newest row comes first; give the file itself, or --order file")
        before = time
        yield Reading(
            row.line, [read_cells([row], layout, k, numbers, names)[0] for k in chosen], time
        )


def _is_earlier(time: Any, before: Any) -> bool:
    """However the dates are read."""
    ways = set()
    for order in ("dmy", "mdy") if time and before else ():
        with suppress(InputError):
            ways.add(direction(parse_times([str(before), str(time)], order, Numbers(".", ""))))
    return ways == {-1}


def _read_head(
    lines: Iterator[str],
    head: list[str],
    columns: Sequence[Column],
    options: ReadOptions,
    symbols: set[str],
) -> tuple[str, Layout] | None:
    """Move lines to `head` until the last is plainly data, waiting for no more than it takes."""
    found, previous = None, None
    for line in lines:
        head.append(line)
        if not line.strip() or line.startswith(COMMENTS):
            continue
        delimiter = find_delimiter([line], columns, options) if not _is_lone_number(line) else None
        delimiter = delimiter or find_delimiter(head, columns, options)
        sample = list(split(head, delimiter, options.skip + 1))
        typed = [is_typed(cell) or fold(cell) in symbols for cell in sample[-1].cells]
        layout = (
            find_layout(_weighted(sample), columns, symbols, options.header) if any(typed) else None
        )
        found = (delimiter, layout) if layout else found
        # A title may hold a number too; but it is neither all numbers, nor followed by its like.
        if (layout and (all(typed) or layout.names or typed == previous)) or len(head) > SAMPLE:
            break
        previous = typed
    return found


def _is_lone_number(line: str) -> bool:
    """Such as "12,5", which only the lines above can explain."""
    return is_number(line.strip())


def _weighted(sample: list[Row]) -> list[Row]:
    """The last row, repeated until it outweighs the titles above it."""
    return sample + sample[-1:] * (len(sample) if len(sample) > 2 else 0)


def _lines(pipe: io.BufferedIOBase, encoding: str | None) -> Iterator[str]:
    """Lines with any ends, without waiting to see what follows a carriage return."""
    chunk = pipe.read1(65536)
    try:
        decoder = codecs.getincrementaldecoder(encoding or marked_encoding(chunk) or "utf-8")(
            "replace"
        )
    except LookupError:
        raise InputError(f"--encoding: there is none called {encoding!r}") from None
    if chunk.startswith(b"PK\x03\x04"):
        raise InputError("a workbook cannot be read from a pipe; give the file itself")
    pending, after_return = "", False
    while chunk:
        if text := decoder.decode(chunk):
            pending += text.removeprefix("\n") if after_return else text
            after_return = text.endswith("\r")
            *whole, pending = re.split(r"\r\n|\r|\n", pending)
            yield from (line + "\n" for line in whole)
        if len(pending) > _LONGEST_LINE:
            raise InputError(f"a line is longer than {_LONGEST_LINE:,} characters")
        chunk = pipe.read1(65536)
    if pending:
        yield pending

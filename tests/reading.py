"""Reading bytes as a file and as a pipe."""

import sys
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from cpid._columns import plain_label
from cpid._data.account import Account
from cpid._data.options import ReadOptions, Wanted
from cpid._data.reader import Reader


class Found(NamedTuple):
    values: list
    """By column."""
    times: list
    lines: list
    account: Account


class Pipe:
    def __init__(self, pieces):
        self.pieces, self.given = iter(pieces), 0

    def read1(self, _):
        self.given += 1
        return next(self.pieces, b"")

    read = read1

    def seekable(self):
        return False


def collect(path, columns, symbols, options, watch=lambda _: None):
    reader = Reader(path, Wanted(columns, symbols), ReadOptions(**options))
    values, times, lines = {}, [], []
    for block in reader.blocks(as_they_come=True):
        watch(block.lines.tolist())
        for k, column in enumerate(block.columns):
            values.setdefault(k, []).extend(column.tolist())
        times += [plain_label(block.times[k]) for k in range(len(block.lines)) if block.times]
        lines += block.lines.tolist()
    return Found(list(values.values()), times, lines, reader.account)


def from_file(folder, content, *columns, symbols=None, **options):
    (path := folder / "data").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return collect(path, columns, symbols, options)


def from_pipe(pieces, *columns, symbols=None, watch=lambda _: None, **options):
    """`watch` gets the number of pieces read so far and the lines of each block."""
    pipe = Pipe(pieces)
    with patch.object(sys, "stdin", SimpleNamespace(buffer=pipe)):
        return collect("-", columns, symbols, options, lambda lines: watch((pipe.given, lines)))

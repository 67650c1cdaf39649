"""`cpid read`: how a data file is read, with nothing run on it."""

from typing import Any

import numpy as np

from cpid._cli.output import say, say_json, say_table
from cpid._columns import plain_label
from cpid._data.account import HEADER
from cpid._data.block import Block
from cpid._data.numbers import Numbers
from cpid._data.reader import Reader

_ENDS = 3
_MOST_COLUMNS = 8


def show_reading(reader: Reader) -> None:
    ends: list[Block] = []
    count = 0
    for block in reader.blocks():
        count += len(block.lines)
        ends = [Block.joined([*ends, block])]
        if len(ends[0].lines) > 2 * _ENDS:
            ends = [ends[0].take(np.r_[:_ENDS, -_ENDS:0])]
    account, header = reader.account, reader.header
    used = {own.position for own in reader.columns} | {
        *(reader.clock.positions if reader.clock else ())
    }
    unused = [header.name(k) for k in range(header.width) if k not in used]
    named = "names from the format" if header.names else "none"
    facts = [
        ("format", ", ".join(account.form)),
        ("header", f"line {account.others[HEADER][1]}" if HEADER in account.others else named),
        ("rows", f"{account.rows:,}"),
        ("skipped", account.skipped().removeprefix("skipped ") or "nothing"),
        ("time", reader.timing),
        *(("column", _describe(column)) for column in reader.columns[:_MOST_COLUMNS]),
        *[("column", f"and {len(reader.columns) - _MOST_COLUMNS} more")]
        * (len(reader.columns) > _MOST_COLUMNS),
        *[("unused", ", ".join(unused[:30]) + ", ..." * (len(unused) > 30))] * bool(unused),
        *(("note", text) for text in account.remarks.values()),
        *(("warning", text) for text in account.warnings.values()),
    ]
    say_table(facts)
    heading = ["line", *([reader.clock.name] if reader.clock else []), *reader.names]
    rows = [[str(cell) for cell in _cells(ends[0], k)] for k in range(len(ends[0].lines))]
    if count > len(rows):
        rows.insert(_ENDS, ["..."] + [""] * (len(heading) - 1))
    say("")
    say_table([row[: _MOST_COLUMNS + 2] for row in (heading, *rows)])


def print_rows(reader: Reader) -> None:
    """An object on a line for each row, as a monitor would get it."""
    for block in reader.blocks(as_they_come=True):
        for k in range(len(block.lines)):
            line, *cells = _cells(block, k, None)
            time = {"time": cells.pop(0)} if block.times else {}
            say_json({"line": line} | time | {"values": cells})


def _describe(column: Any) -> str:
    kind = "text"
    if isinstance(column, Numbers):
        kind = "numbers" + " with a decimal comma" * (column.decimal == ",")
    return f"{column.name}: {kind}" + f", {column.missing:,} missing" * bool(column.missing)


def _cells(block: Block, k: int, missing: Any = "missing") -> list[Any]:
    cells = [*([block.times[k]] if block.times else []), *(column[k] for column in block.columns)]
    plain = [str(cell) if cell in (np.inf, -np.inf) else plain_label(cell) for cell in cells]
    return [int(block.lines[k]), *(missing if cell is None else cell for cell in plain)]

"""JSON lines, and the shapes in which one JSON document holds a table."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import json as arrow_json

from cpid._data import account as kinds
from cpid._data.account import Account, BadLine
from cpid._data.cells import Cells, Row, as_cell, is_typed
from cpid._data.text import lines_of
from cpid._errors import InputError

Columns = dict[str, list[Any]]
_COMMENT = re.compile(rb"^(?:```|//|#).*", re.MULTILINE)


def _flat(record: Any, prefix: str = "") -> dict[str, Any]:
    """Nested values get names such as "reading.level". A list's have none, only numbers."""
    if isinstance(record, list) and not prefix:
        return {f"\0{k}": value for k, value in enumerate(record)}
    if not isinstance(record, dict):
        return {prefix.removesuffix(".") or "\0": record}
    return {
        name: leaf
        for key, value in record.items()
        for name, leaf in _flat(value, f"{prefix}{key}.").items()
    }


def _by_column(records: list[Any]) -> Columns:
    rows = list(map(_flat, records))
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def column_names(keys: Iterable[str]) -> list[str] | None:
    names = ["" if key.startswith("\0") else as_cell(key) for key in keys]
    return names if any(names) else None


def first_records(block: bytes) -> Columns | None:
    """The records at the top, by column, if the text is JSON lines and not one document."""
    top = _COMMENT.sub(b"", block[: block.rfind(b"\n", 0, 10**5) + 1])
    lines = [line for line in lines_of(top) if line.strip()]
    records = []
    with suppress(ValueError, RecursionError):
        for line in lines:
            records.append(json.loads(line))
    if len(records) == len(lines) == 1:
        values = _flat(records[0]).values()
        if isinstance(records[0], list) or any(isinstance(v, list) for v in values):
            return None
        if all(isinstance(value, dict) for value in records[0].values()):
            return None
    return _by_column(records) or None


def record_cells(
    blocks: Iterable[bytes], first: Columns, line: int, account: Account
) -> Iterator[Cells]:
    """pyarrow reads flat records whose types hold, and `json` the rest."""
    # Arrow is told the types, since it would take the zone off a time.
    fields = [
        (key, pa.string() if any(isinstance(value, str) for value in values) else pa.float64())
        for key, values in first.items()
    ]
    flat = not any("." in key or "\0" in key for key in first)
    for block in blocks:
        count, table = block.count(b"\n"), None
        if flat:
            with suppress(pa.ArrowException, UnicodeError):
                parsing = arrow_json.ParseOptions(
                    explicit_schema=pa.schema(fields), unexpected_field_behavior="ignore"
                )
                reading = arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1)
                table = arrow_json.read_json(pa.py_buffer(block), reading, parsing)
        if table is not None and len(table) == count:
            columns = [column.combine_chunks() for column in table.columns]
            yield Cells(columns, np.arange(line, line + count), {})
        else:
            yield from _one_by_one(block, list(first), line, account)
        line += count


def _one_by_one(block: bytes, keys: list[str], start: int, account: Account) -> Iterator[Cells]:
    rows, bad = [], None
    for line, text in enumerate(lines_of(block), start):
        if text.isspace() or text.startswith(("```", "//", "#")):
            account.count(kinds.EMPTY if text.isspace() else kinds.COMMENT, line)
            continue
        try:
            record = _flat(json.loads(text))
        except (ValueError, RecursionError) as error:
            bad = BadLine(line, f" is not valid JSON: {getattr(error, 'msg', error)}")
            break
        rows.append(Row(line, [as_cell(record.get(key)) for key in keys]))
    if rows:
        yield Cells.of(rows, len(keys))
    if bad:
        raise bad


def read_document(raw: bytes, part: str | None) -> Columns:
    """The table in a JSON document. If there are several, `part` is the path to one."""
    try:
        tables = dict(_tables(json.loads(_COMMENT.sub(b"", raw)), ""))
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON: {error}") from None
    tables = {path: table for path, table in tables.items() if table}
    if not tables:
        raise InputError("is JSON, but holds no list of records or of values")
    if part in tables or (part is None and len(tables) == 1):
        return tables[part or next(iter(tables))]
    raise InputError(f"is JSON with these tables; give --sheet, one of: {', '.join(tables)}")


def _tables(node: Any, path: str) -> Iterator[tuple[str, Columns]]:
    """Lists of records are tables, and so are lists of values that are equally long."""
    match node:
        case {"columns": [*names], "data": [*rows]} if all(isinstance(r, list) for r in rows):
            index = {"index": node["index"]} if isinstance(node.get("index"), list) else {}
            columns = dict(zip(map(str, names), _by_column(rows).values(), strict=False))
            yield path or "data", index | columns
        case {"schema": _, "data": [*records]}:
            yield path or "data", _by_column(records)
        case dict() if node and all(_is_record(value) for value in node.values()):
            # pandas writes {column: {row: value}} by default, and {row: {column: value}} too.
            inner = _by_column(list(node.values()))
            longer = all(map(is_typed, node)) and len(node) > len(inner)
            if longer or not all(map(is_typed, inner)):
                yield path or "data", {"index": list(node)} | inner
            else:
                columns = {name: [own.get(row) for row in inner] for name, own in node.items()}
                yield path or "data", {"index": list(inner)} | columns
        case dict() if len(node) > 1 and all(map(is_typed, node)) and _is_record(node):
            yield path or "data", {"index": list(node), "value": list(node.values())}
        case _:
            by_length: dict[int, Columns] = {}
            for name, values in _lists(node, path):
                if any(isinstance(value, dict | list) for value in values):
                    yield name or "data", _by_column(values)
                else:
                    by_length.setdefault(len(values), {})[name or "\0"] = values
            if by_length:
                yield path or "columns", by_length[max(by_length)]


def _is_record(node: Any) -> bool:
    return isinstance(node, dict) and not any(isinstance(v, dict | list) for v in node.values())


def _lists(node: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    """Each list with its path. Records that hold long lists are series, named by their label."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _lists(value, f"{path}.{key}" if path else key)
    elif isinstance(node, list) and node:
        records = [each for each in node if isinstance(each, dict)]
        inner = [[v for v in each.values() if isinstance(v, list)] for each in records]
        if len(inner) == len(node) and all(
            len(own) == 1 < len(own[0]) - len(node) for own in inner
        ):
            for k, (each, (values,)) in enumerate(zip(records, inner, strict=True), 1):
                yield str(each.get("label", each.get("name", f"{path}.{k}"))), values
        else:
            yield path, node

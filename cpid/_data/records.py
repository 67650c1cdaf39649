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
from cpid._data.account import Account
from cpid._data.cells import Cells, Row, as_cell, is_time, is_typed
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
    inner = (_flat(value, f"{prefix}{key}.") for key, value in record.items())
    return {name: leaf for own in inner for name, leaf in own.items()}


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
        lists = any(isinstance(v, list) for v in (records[0], *_flat(records[0]).values()))
        if lists or all(isinstance(value, dict) for value in records[0].values()):
            return None
    return _by_column(records) or None


def record_cells(blocks: Any, first: Columns, line: int, account: Account) -> Iterator[Cells]:
    """pyarrow reads flat records whose types hold, and `json` the rest."""
    # Arrow is told the types, since it would take the zone off a time.
    texts = {key: any(isinstance(v, str) for v in values) for key, values in first.items()}
    schema = pa.schema({key: pa.string() if text else pa.float64() for key, text in texts.items()})
    parsing = arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
    flat = not any("." in key or "\0" in key for key in first)
    for block in blocks:
        count, table = block.count(b"\n"), None
        with suppress(pa.ArrowException, UnicodeError):
            reading = arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1)
            table = arrow_json.read_json(pa.py_buffer(block), reading, parsing) if flat else None
        if table is not None and len(table) == count:
            columns = [column.combine_chunks() for column in table.columns]
            yield Cells(columns, np.arange(line, line + count), {})
        elif rows := list(_one_by_one(block, list(first), line, account)):
            yield Cells.of(rows, len(first))
        line += count


def _one_by_one(block: bytes, keys: list[str], start: int, account: Account) -> Iterator[Row]:
    for line, text in enumerate(lines_of(block), start):
        if text.isspace() or text.startswith(("```", "//", "#")):
            account.count(kinds.EMPTY if text.isspace() else kinds.COMMENT, line)
            continue
        try:
            record = _flat(json.loads(text))
            yield Row(line, [as_cell(record.get(key)) for key in keys])
        except (ValueError, RecursionError) as error:
            account.fault(line, f" is not valid JSON: {getattr(error, 'msg', error)}")


def read_document(raw: bytes, part: str | None) -> tuple[Columns, bool]:
    """The table in a JSON document, and whether it is made of series. `part` is the path to one."""
    try:
        tables = {p: t for p, t in _tables(json.loads(_COMMENT.sub(b"", raw)), "") if t}
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON: {error}") from None
    if not (whole := [path for path in tables if not isinstance(path, _Series)]):
        raise InputError("is JSON, but holds no list of records or of values")
    if part in tables or (part is None and len(whole) == 1):
        return tables[part or whole[0]], len(whole) < len(tables)
    raise InputError(f"is JSON with these tables; give --sheet, one of: {', '.join(tables)}")


class _Series(str):
    """The path to one series of a long table, which is read only if it is asked for."""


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
                if series := _series(values, name):
                    yield name or "data", _long(values, list(series.values()))
                    yield from series.items()
                elif any(isinstance(value, dict | list) for value in values):
                    yield name or "data", _by_column(values)
                else:
                    by_length.setdefault(len(values), {})[name or "\0"] = values
            if by_length:
                yield path or "columns", by_length[max(by_length)]


def _is_record(node: Any) -> bool:
    return isinstance(node, dict) and not any(isinstance(v, dict | list) for v in node.values())


def _lists(node: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _lists(value, f"{path}.{key}" if path else key)
    elif isinstance(node, list) and node:
        yield path, node


def _series(records: list[Any], path: str) -> dict[str, Columns]:
    """If each record holds a table with times, or a long one: those tables, by their labels."""
    found: dict[str, Columns] = {}
    for k, record in enumerate(records, 1):
        if not isinstance(record, dict) or not any(isinstance(v, list) for v in record.values()):
            return {}
        tables = [own for _, own in _tables(record, "")]
        table = max(tables, key=lambda own: sum(map(len, own.values())), default={})
        timed = [key for key, values in table.items() if _is_moment(values[0])]
        if table and not timed and len(next(iter(table.values()))) <= len(records) + 1:
            return {}
        if timed and len(table) == 2 and not column_names(table):
            table = {"time" if key == timed[0] else "value": table[key] for key in table}
        label = str(record.get("label", record.get("name", "")))
        found[_Series(label if label and label not in found else f"{path}.{k}")] = table
    return found if any(found.values()) else {}


def _is_moment(value: Any) -> bool:
    return bool(is_time(cell := as_cell(value)) or re.fullmatch(r"1\d{9}(\d{3})*(\.\d+)?", cell))


def _long(records: list[Any], tables: list[Columns]) -> Columns:
    """The series one after another, with a column for each label in which they differ."""
    labels = _by_column([{k: v for k, v in r.items() if not isinstance(v, list)} for r in records])
    sizes = [max(map(len, table.values()), default=0) for table in tables]
    pairs, keys = list(zip(tables, sizes, strict=True)), [key for table in tables for key in table]
    long = {k: [v for t, n in pairs for v in t.get(k, [None] * n)] for k in dict.fromkeys(keys)}
    for key, values in labels.items():
        if len(set(map(str, values))) > 1:
            name = key if (last := key.rpartition(".")[2]) in long else last
            long[name] = [v for v, size in zip(values, sizes, strict=True) for _ in range(size)]
    return long

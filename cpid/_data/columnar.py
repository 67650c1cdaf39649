"""Parquet and Feather: a file, or a folder of partitions."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cpid._data.cells import Cells
from cpid._data.header import Header
from cpid._errors import InputError

Table = tuple[Header, Iterator[Cells]]
_ROWS, _INDEX = 2**16, "__index_level_0__"


def read_file(file: Any, *, parquet: bool) -> Table:
    from pyarrow import parquet as pq

    if parquet:
        table = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        return _table(table.schema_arrow, table.iter_batches(_ROWS, use_threads=False))
    table = pa.ipc.open_file(file)
    return _table(table.schema, map(table.get_batch, range(table.num_record_batches)))


def read_folder(folder: Path) -> Table:
    """A folder such as site=A gives its rows a column."""
    from pyarrow import dataset as ds

    paths = ds.dataset(folder, format="parquet", schema=pa.schema([])).files
    if not (paths := [p for p in paths if re.search(r"(?i)(\.parquet|\.parq|\.pq|/[^./]+)$", p)]):
        raise InputError("is a folder with no Parquet files; name a file in it")
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path))
    how = {"format": "parquet", "partitioning": "hive", "partition_base_dir": folder.as_posix()}
    found = ds.dataset(paths, **how)
    schemas = [found.schema, *(part.physical_schema for part in found.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    parts = ds.dataset(paths, schema, **how).get_fragments()
    return _table(schema, (b for part in parts for b in part.to_batches(schema, batch_size=_ROWS)))


def _table(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Table:
    # pandas stores an index that has no name last, under a name of its own making.
    order = sorted(range(len(schema)), key=lambda k: schema.names[k] != _INDEX)
    names = [schema.names[k].replace(_INDEX, "") for k in order]

    def blocks(line: int = 1) -> Iterator[Cells]:
        for batch in filter(len, batches):
            columns = [_plain(batch[k], schema.field(k)) for k in order]
            yield Cells(columns, np.arange(line, line + len(batch)), {})
            line += len(batch)

    return Header(names, len(names), names[:1] == [""]), blocks()


def _plain(column: pa.Array, field: pa.Field) -> pa.Array:
    """pandas stores a period as its number. Arrow knows the type only if pandas has told it."""
    about = (field.metadata or {}).get(b"ARROW:extension:metadata", b"")
    if isinstance(column, pa.ExtensionArray):
        about, column = getattr(column.type, "__arrow_ext_serialize__", bytes)(), column.storage
    if b'"freq"' not in about:
        return column
    numbers, freq = column.fill_null(pd.NaT.value).to_numpy(), json.loads(about)["freq"]
    return pa.array(pd.PeriodIndex.from_ordinals(numbers, freq=freq).start_time)

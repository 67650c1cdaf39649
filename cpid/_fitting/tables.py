"""Recordings as users give them: tables, files, patterns, lists of those, and mappings."""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpid._data.options import Column, ReadOptions, Wanted
from cpid._data.reader import Notify, Reader
from cpid._data.table import read_frame
from cpid._errors import InputError
from cpid._fitting.samples import as_fitted, one_frame
from cpid._monitor.fleet import split_streams

HEALTHY = "before"
"""The name of the healthy regime, where the data give it none."""
_FILE = re.compile(r"\.(csv|tsv|txt|dat|jsonl?|parquet|xlsx?|ods|gz|zip)$", re.I)
# No row of a table is wider.
_WIDEST = 250


class Labelled(NamedTuple):
    """One recording. With `by`, the last observed column names each row's stream."""

    name: str
    observed: Any
    labels: pd.Series | None
    regime: str | None = None
    """That of all its rows, if it has no labels."""


def labelled(name: str, frame: pd.DataFrame, wanted: Wanted, regime: str | None = None) -> Labelled:
    """The label is the frame's first column."""
    if wanted.label is None:
        return Labelled(name, frame, None, regime)
    return Labelled(name, frame.iloc[:, 1:], frame.iloc[:, 0])


def read_table(
    path: str,
    *,
    name: str,
    label: Column | None,
    columns: Sequence[Column],
    options: ReadOptions,
    by: str | None = None,
    categories: bool = False,
    notify: Notify = lambda _: None,
) -> Labelled:
    wanted = Wanted(columns, label=label, categories=categories, by=by)
    frame = read_frame(Reader(path, wanted, options, notify))
    return labelled(name, as_fitted(frame, wanted, options), wanted)


def tables_of(data: Any, wanted: Wanted) -> list[Labelled]:
    """A mapping names regimes. Beside a label it names recordings, or else columns."""
    of_columns = isinstance(data, Mapping) and wanted.label is not None and wanted.label in data
    parts, tables = [("table 1", None, data)] if of_columns else named_parts(data), []
    for name, regime, part in parts:
        try:
            tables.append(labelled(name, _frame(part, wanted), wanted, regime))
        except InputError as error:
            if len(parts) == 1 or isinstance(part, str):  # A file's errors name it already.
                raise
            raise InputError(f"{name}: {error}") from None
    return tables


def _frame(part: Any, wanted: Wanted) -> pd.DataFrame:
    if wanted.by is None or isinstance(part, str):
        return one_frame(part, wanted)
    rest, keys = split_streams(
        pd.DataFrame(part) if isinstance(part, dict) else part, str(wanted.by)
    )
    frame = one_frame(rest, wanted._replace(by=None))
    frame.insert(frame.shape[1], wanted.by, keys, allow_duplicates=True)
    return frame


def named_parts(data: Any) -> list[tuple[str, str | None, Any]]:
    """Each recording's name, its key if `data` is a mapping, and its table or its file."""
    keyed = isinstance(data, Mapping) and not hasattr(data, "data_vars")
    found: list[tuple[str, str | None, Any]] = []
    for key, given in data.items() if keyed else [(None, data)]:
        given = list(given) if isinstance(given, Iterator) else given
        parts: list[Any] = []
        for part in given if _is_several(given) else [given]:
            parts += matching(part) if isinstance(part, str | os.PathLike) else [part]
        for k, part in enumerate(parts):
            name = part if isinstance(part, str) else f"{key if keyed else 'table'} {k + 1}"
            found.append(
                (str(key) if keyed and len(parts) == 1 else name, str(key) if keyed else None, part)
            )
    if not found:
        raise InputError("data: holds no recording")
    return found


def _is_several(data: Any) -> bool:
    """A list is also a way to give the rows of one table."""
    if not (isinstance(data, list | tuple) and data):
        return False
    if all(isinstance(part, str) for part in data):
        return all(_FILE.search(part) or os.path.isfile(part) for part in data)  # noqa: PTH113
    if all(isinstance(part, np.ndarray) and part.ndim == 1 for part in data):
        return len({len(part) for part in data}) > 1 or len(data[0]) > _WIDEST
    return all(
        isinstance(part, str | os.PathLike)
        or hasattr(part, "iloc")
        or hasattr(part, "columns")
        or np.ndim(part) == 2
        for part in data
    )


def matching(pattern: str | os.PathLike[str]) -> list[str]:
    """The files that a pattern such as ``runs/*.csv`` matches, in order; or else the one file."""
    text = os.fspath(pattern)
    if not glob.has_magic(text) or Path(text).expanduser().exists():
        return [text]
    if not (found := sorted(glob.glob(os.path.expanduser(text), recursive=True))):  # noqa: PTH111, PTH207
        raise InputError(f"{text}: no file matches this pattern")
    return found

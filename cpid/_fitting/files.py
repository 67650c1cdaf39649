"""The samples that `cpid fit` is pointed to."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cpid._data.options import ReadOptions
from cpid._data.table import Data, Notify, read_table
from cpid._errors import InputError
from cpid._fitting.fit import split_by_label


def read_regimes(
    files: Sequence[str],
    columns: Sequence[str],
    label: str | None,
    rows: str | None,
    transposed: Sequence[str],
    *,
    options: ReadOptions,
    notify: Notify,
) -> dict[str, pd.DataFrame]:
    """Each regime's rows: by the `label` column, or else a [NAME=]FILE for each."""
    if rows is not None and not re.fullmatch(r"\d*:\d*", rows):
        raise InputError(f"--rows: must be like 0:100, not {rows!r}")
    part = slice(*(int(end) if end else None for end in (rows or ":").split(":")))
    named = [
        (Path(f).stem, f) if "=" not in f or Path(f).exists() else f.split("=", 1) for f in files
    ]
    turned = {Path(path).resolve() for path in transposed}
    if stray := turned - {Path(path).resolve() for _, path in named}:
        raise InputError(f"--transposed: {stray.pop().name} is not among the files")
    wanted = [label, *columns] if label and columns else columns
    tables = [
        read_table(
            path, wanted, replace(options, transpose=Path(path).resolve() in turned), None, notify
        )
        for _, path in named
    ]
    _check_alike([path for _, path in named], tables)
    found: dict[str, list[pd.DataFrame]] = {}
    for (name, path), table in zip(named, tables, strict=True):
        frame = table.frame.iloc[part]
        if label is None and not columns and frame.shape[1] > 1:
            notify(f"fitting all {frame.shape[1]} columns of {path}; --column chooses")
        if label is None and name in found and f"{name}={path}" not in files:
            raise InputError(
                f"{path}: another file is also called {name}; name them, as in NAME={path}"
            )
        position = None if columns or label is None else table.layout.name(table.layout.find(label))
        for regime, sample in (split_by_label(frame, position) if label else {name: frame}).items():
            found.setdefault(regime, []).append(sample)
    return {
        name: pd.concat([s.set_axis(parts[0].columns, axis=1) for s in parts])
        for name, parts in found.items()
    }


def _check_alike(paths: Sequence[str], tables: Sequence[Data]) -> None:
    """With no headers, column 51 is the same variable only in files of the same width."""
    widths = {
        path: table.layout.width
        for path, table in zip(paths, tables, strict=True)
        if not table.layout.names
    }
    if len(set(widths.values())) > 1:
        listed = ", ".join(f"{path} has {width}" for path, width in widths.items())
        raise InputError(
            f"the files' columns differ in number ({listed}); give --transposed FILE for one "
            "that has a line for each variable"
        )

"""The samples that `cpid fit` is pointed to."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cpid._data.options import ReadOptions, Wanted
from cpid._data.reader import Notify, Reader
from cpid._data.table import read_frame
from cpid._errors import InputError
from cpid._fitting.samples import Read, aligned, as_fitted, split_by_label


def read_regimes(
    files: Sequence[str],
    wanted: Wanted,
    rows: str | None,
    transposed: Sequence[str],
    *,
    options: ReadOptions,
    notify: Notify,
) -> Read:
    """Each regime's rows: by the wanted label, or else a [NAME=]FILE for each."""
    if rows is not None and not re.fullmatch(r"\d*:\d*", rows):
        raise InputError(
            f"--rows: must be FIRST:STOP, as in 0:100 for the first hundred, not {rows!r}"
        )
    part = slice(*(int(end) if end else None for end in (rows or ":").split(":")))
    named = [
        (Path(f).stem, f) if "=" not in f or Path(f).exists() else f.split("=", 1) for f in files
    ]
    turned = {Path(path).resolve() for path in transposed}
    if stray := turned - {Path(path).resolve() for _, path in named}:
        raise InputError(f"--transposed: {stray.pop().name} is not among the files")
    found: dict[str, list[pd.DataFrame]] = {}
    readers = []
    for name, path in named:
        own = replace(options, transpose=Path(path).resolve() in turned)
        readers.append(Reader(path, wanted, own, notify))
        frame = as_fitted(read_frame(readers[-1]).iloc[part], wanted, own)
        _check_alike(readers)
        if wanted.label is None and not wanted.columns and frame.shape[1] > 1:
            notify(f"fitting all {frame.shape[1]} columns of {path}; --column chooses")
        if wanted.label is None and name in found and f"{name}={path}" not in files:
            raise InputError(
                f"{path}: another file is also called {name}; name them, as in NAME={path}"
            )
        samples = {name: frame}
        if wanted.label is not None:
            samples = split_by_label(frame, readers[-1].warn)
        for regime, sample in samples.items():
            parts = found.setdefault(regime, [])
            parts.append(aligned(sample, parts[0], path, regime) if parts else sample)
    return Read({name: pd.concat(parts) for name, parts in found.items()})


def _check_alike(readers: Sequence[Reader]) -> None:
    """With no headers, column 51 is the same variable only in files of the same width."""
    widths = {reader.place: reader.header.width for reader in readers if not reader.header.names}
    if len(set(widths.values())) > 1:
        listed = ", ".join(f"{path} has {width}" for path, width in widths.items())
        raise InputError(
            f"the files' columns differ in number ({listed}); give --transposed FILE for one "
            "that has a line for each variable"
        )

"""The files that `cpid fit` and `cpid train` are pointed to."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cpid._data.options import ReadOptions, Wanted
from cpid._data.reader import Notify, Reader
from cpid._data.table import read_frame
from cpid._errors import InputError
from cpid._fitting.samples import Read, aligned, as_fitted, label_codes
from cpid._fitting.tables import HEALTHY, Labelled, labelled, matching

_MOST_NOTED = 3


def read_tables(
    files: Sequence[str],
    wanted: Wanted,
    rows: str | None,
    transposed: Sequence[str],
    *,
    options: ReadOptions,
    notify: Notify,
) -> list[Labelled]:
    """Each file's rows, with the wanted label, or else all of the regime that [NAME=]FILE names."""
    if rows is not None and not re.fullmatch(r"\d*:\d*", rows):
        raise InputError(
            f"--rows: must be FIRST:STOP, as in 0:100 for the first hundred, not {rows!r}"
        )
    part = slice(*(int(end) if end else None for end in (rows or ":").split(":")))
    named: list[tuple[str, str]] = []
    for text in files:
        name, pattern = (
            text.split("=", 1) if "=" in text and not Path(text).exists() else ("", text)
        )
        paths = matching(pattern)
        own = name or (Path(pattern).stem if paths == [pattern] else HEALTHY)
        if wanted.label is None and not name and own != HEALTHY and own in dict(named):
            raise InputError(
                f"{text}: another file is also called {own}; name them, as in NAME={text}"
            )
        named += [(own, path) for path in paths]
    turned = {Path(path).resolve() for path in transposed}
    if stray := turned - {Path(path).resolve() for _, path in named}:
        raise InputError(f"--transposed: {stray.pop().name} is not among the files")
    tables: list[Labelled] = []
    readers = []
    if len(named) > _MOST_NOTED:
        notify(f"reading {len(named):,} files; of all but the first, only doubts are told")

    def doubts_only(text: str) -> None:
        if "warning" in text or "skipped" in text:
            notify(text)

    for name, path in named:
        tell = doubts_only if tables and len(named) > _MOST_NOTED else notify
        settings = replace(options, transpose=Path(path).resolve() in turned)
        readers.append(Reader(path, wanted, settings, tell))
        frame = as_fitted(read_frame(readers[-1]).iloc[part], wanted, settings)
        _check_alike(readers)
        if (
            wanted.label is None
            and not wanted.columns
            and frame.shape[1] > 1 + (wanted.by is not None)
        ):
            tell(f"fitting all {frame.shape[1]} columns of {path}; --column chooses")
        tables.append(labelled(path, frame, wanted, name))
    return tables


def read_regimes(files: Sequence[str], wanted: Wanted, *parts: Any, **reading: Any) -> Read:
    """Each regime's rows, from the arguments of `read_tables`."""

    def warn(place: str, doubt: str) -> None:
        reading["notify"](f"warning: {place}: {doubt}")

    found: dict[str, list[pd.DataFrame]] = {}
    for table in read_tables(files, wanted, *parts, **reading):
        samples = {str(table.regime): table.observed}
        if table.labels is not None:
            which, names = label_codes(table.labels, partial(warn, table.name))
            samples = {names[k]: table.observed[which == k] for k in pd.unique(which) if k >= 0}
        for regime, sample in samples.items():
            own = found.setdefault(regime, [])
            own.append(aligned(sample, own[0], table.name, regime) if own else sample)
    return Read({name: pd.concat(own) for name, own in found.items()})


def _check_alike(readers: Sequence[Reader]) -> None:
    """With no headers, column 51 is the same variable only in files of the same width."""
    widths = {reader.place: reader.header.width for reader in readers if not reader.header.names}
    if len(set(widths.values())) > 1:
        listed = ", ".join(f"{path} has {width}" for path, width in widths.items())
        raise InputError(
            f"the files' columns differ in number ({listed}); give --transposed FILE for one "
            "that has a line for each variable"
        )

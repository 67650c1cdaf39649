"""`cpid.read_data`: chosen columns of a data file, oldest row first."""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from cpid._data.block import Block
from cpid._data.options import Column, ReadOptions, Wanted
from cpid._data.reader import Reader
from cpid._errors import DataWarning, InputError


def read_data(path: str | os.PathLike[str], *columns: Column, **options: Any) -> pd.DataFrame:
    """Read a data file as the commands do: text, JSON, Parquet or a workbook, packed or not.

    Args:
        path: The file. Its format is told from its content.
        columns: By name, or by number from 1. Default: all but the clock.
        options: The reading flags of the commands, such as ``decimal=","``, ``missing=-999`` or
            ``where={"sensor": "A"}``.

    Returns:
        Floats and text, oldest row first, indexed by the clock if there is one. The note on how
        the file was read is in ``attrs["reading"]``. Skipped notes, repeated times and values
        such as -999 also give a `DataWarning`.

    Raises:
        InputError: If a cell cannot be read, or the file could be read in two ways.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("flow.csv").write_text("year;flow\\n1871;11,2\\n1872;11,6\\n")
        >>> cpid.read_data("flow.csv", "flow").flow.tolist()
        [11.2, 11.6]
    """
    return read_with_warnings(path, Wanted(columns), read_options(options))


def read_options(options: dict[str, Any]) -> ReadOptions:
    if unknown := set(options) - set(known := ReadOptions.__dataclass_fields__):
        raise InputError(f"{unknown.pop()}: is not one of {', '.join(known)}")
    return ReadOptions(**options)


def read_with_warnings(path: Any, wanted: Wanted, options: ReadOptions) -> pd.DataFrame:
    """For Python's users, who see no notes."""
    return read_with_doubts(Reader(path, wanted, options))


def read_with_doubts(reader: Reader) -> pd.DataFrame:
    frame = read_frame(reader)
    for doubt in (reader.account.skipped(only_risky=True), *reader.account.warnings.values()):
        if doubt:
            warnings.warn(f"{reader.place}: {doubt}", DataWarning, stacklevel=4)
    return frame


def read_frame(reader: Reader) -> pd.DataFrame:
    """All the rows at once."""
    block = Block.joined(list(reader.blocks()))
    series = {k: pd.Series(x, dtype=x.dtype, copy=False) for k, x in enumerate(block.columns)}
    frame = pd.DataFrame(series, copy=False)
    frame.columns = pd.Index(reader.names)
    if block.times and reader.clock:
        frame.index = block.times.to_index(reader.clock.name)
        known = ~np.isnan(ticks := block.times.ticks)
        offsets: Any = [] if block.times.offsets is None else block.times.offsets[known]
        if np.diff(offsets).any():
            starts = np.flatnonzero(np.diff(offsets, prepend=np.inf))  # the index is in UTC
            frame.attrs["offsets"] = {int(ticks[known][k]): int(offsets[k]) for k in starts}
    frame.attrs["reading"] = reader.note()
    return frame

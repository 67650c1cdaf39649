"""Tables that are already in memory, made like those that are read from files."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cpid._columns import indexed_by_time, native
from cpid._data.account import Account
from cpid._data.cells import as_cell, parse_number
from cpid._data.header import Header
from cpid._data.numbers import Numbers
from cpid._data.options import ReadOptions, Wanted
from cpid._data.words import is_text
from cpid._errors import DataWarning, InputError


def from_memory(data: Any, wanted: Wanted) -> pd.DataFrame:
    """The label, if one is wanted, and then the observed columns."""
    try:
        given = {k: native(v) for k, v in data.items()} if isinstance(data, Mapping) else data
        frame = pd.DataFrame(native(given))
    except (TypeError, ValueError) as error:
        raise InputError(f"data: cannot be read as a table: {error}") from None
    names = [name if isinstance(name, str) else "" for name in frame.columns]
    header = Header(names, len(names))
    label = [] if wanted.label is None else [header.find(wanted.label)]
    chosen = header.find_all(wanted.columns) or [k for k in range(len(names)) if k not in label]
    observed = indexed_by_time(frame.iloc[:, chosen]).copy(deep=False)
    for k in range(0 if wanted.categories else observed.shape[1]):
        observed.isetitem(k, _checked(observed.iloc[:, k]))
    for k in label:
        observed.insert(0, frame.columns[k], frame.iloc[:, k].array, allow_duplicates=True)
    return observed


def _checked(column: pd.Series) -> Any:
    """One "-" makes pandas keep a column of numbers as text, which must not pass for symbols."""
    if column.dtype.kind == "f" or column.dtype.kind == "i":
        cells = pa.array(column.to_numpy(float, na_value=np.nan))
    elif column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        which, different = pd.factorize(column)
        if all(isinstance(value, str) and value.isdigit() for value in different):
            return column.array  # digits that were made text on purpose
        cells = pa.array([*map(as_cell, different), ""]).take(which % (len(different) + 1))
    else:
        return column.array
    if not len(cells) or is_text(cells, ReadOptions()):
        return column.array
    name = column.name if isinstance(column.name, str) else "the values"
    numbers = Numbers(name, 0, ReadOptions(), Account(), ".")
    try:
        values = numbers.read(cells, np.arange(len(cells)))
    except InputError as error:
        cause = str(error).removeprefix("line").partition(";")[0]
        advice = "make it NaN if it is missing, or give family='categorical'"
        raise InputError(f"row{cause}; {advice}") from None
    for code, row in numbers.codes():
        doubt = f"row {row}, {name}: {code:.7g} lies far from the other values"
        warnings.warn(f"{doubt}; make it NaN if it is missing", DataWarning, stacklevel=4)
    return values


def with_numbers(column: pd.Series, *, each: bool) -> pd.Series:
    """Text that spells a number as that number: `each` cell, or else all of them or none."""
    which, different = pd.factorize(column)
    numbers = [parse_number(cell) if isinstance(cell, str) else None for cell in different]
    values = [n.by_mark.get(".") if n and not n.sign else None for n in numbers]
    if None in values and not each:
        return column
    kept = [cell if value is None else value for cell, value in zip(different, values, strict=True)]
    return pd.Series(np.array([*kept, None], object)[which], column.index, object, column.name)

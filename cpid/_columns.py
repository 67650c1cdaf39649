"""Tables in memory: their containers, their columns' names and their index's labels."""

import datetime
import math
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cpid._errors import InputError

MISSING_WORDS = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", ":"})


def fold(name: str) -> str:
    """A name as it is compared: case, spacing and Unicode's variants do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def match_columns(found: Sequence[Any], fitted: Sequence[str], *, strict: bool) -> list[int] | None:
    """Where each of the `fitted` names is among those `found`; None to go by position.

    If only some are there, going by position would mix up sensors, so `strict` refuses.
    """
    for key in (str, fold):
        names = [key(str(name)) for name in found]
        absent = [name for name in fitted if names.count(key(name)) != 1]
        if not absent and len(set(map(key, fitted))) == len(fitted):
            return [names.index(key(name)) for name in fitted]
    if strict and 0 < len(absent) < len(fitted):
        raise InputError(
            f"the problem observes {', '.join(fitted)}, but no one column is named {absent[0]!r}"
        )
    return None


def native(data: Any) -> Any:
    """Other libraries' containers as a list, an array, a Series or a DataFrame."""
    if isinstance(data, np.ma.MaskedArray):
        numeric = data.dtype.kind in "fiub"
        given = np.asarray(data.data, float if numeric else object)
        return np.where(np.ma.getmaskarray(data), np.nan, given)
    if isinstance(data, Iterator):
        return list(data)
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library == "xarray":
        data = _from_xarray(data)
    elif not hasattr(data, "iloc") and hasattr(data, "__arrow_c_stream__"):
        import pyarrow as pa

        column = pa.chunked_array(data)
        table = pa.types.is_struct(column.type)
        data = (pa.Table.from_struct_array(column) if table else column).to_pandas()
        if not table:
            return data.to_numpy()
        if "__index_level_0__" in data:  # the index of the DataFrame that the table was made from
            return data.set_index("__index_level_0__").rename_axis(None)
    elif library == "pyarrow":
        return data.as_py() if hasattr(data, "as_py") else data.to_numpy(zero_copy_only=False)
    return data


def indexed_by_time(frame: Any) -> Any:
    """polars and Arrow have no index, so a table's first column of times becomes one."""
    for k, dtype in enumerate(frame.dtypes if len(frame) and frame.shape[1] > 1 else ()):
        if dtype.kind == "M" or (dtype.kind == "O" and isinstance(frame.iat[0, k], datetime.date)):
            others = [j for j in range(frame.shape[1]) if j != k]
            return frame.iloc[:, others].set_index(frame.iloc[:, k])
    return frame


def _from_xarray(data: Any) -> Any:
    """Rows run along the dimension of time, or else along the first."""
    dims = sorted(data.dims, key=lambda dim: not (dim == "time" or data[dim].dtype.kind == "M"))
    if len(dims) > (1 if hasattr(data, "data_vars") else 2):
        raise InputError(f"x: has the dimensions {', '.join(map(str, dims))}; select along some")
    if hasattr(data, "data_vars"):
        return data.to_dataframe()[list(data.data_vars)]
    return data.transpose(*dims).to_pandas()


def plain_label(label: Any) -> Any:
    """An index label as JSON can hold it; a time at midnight with no zone is a date."""
    if isinstance(label, datetime.datetime):
        if label != label:
            return None
        return label.isoformat().removesuffix("T00:00:00").replace("+00:00", "Z")
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float):
        return None if math.isnan(label) else int(label) if label.is_integer() else label
    return label if label is None or isinstance(label, int | str) else str(label)

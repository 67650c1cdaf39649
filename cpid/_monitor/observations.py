"""Whatever users pass as observations, turned into rows of floats with NaN for missing."""

import datetime
import math
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._model.scoring.table import Scoring
from cpid._model.space import Space
from cpid._types import Floats

MISSING_WORDS = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", ":"})


class ImpossibleObservation(InputError):
    """`position` is the observation's row in the data that was passed."""

    position: int
    reason: str


class Batch(NamedTuple):
    x: Floats
    given: np.ndarray
    index: Any

    def refusal(
        self, position: int, steps_before: int, *, ruled_out: bool
    ) -> ImpossibleObservation:
        row = self.given[position].tolist()
        why = "every regime that earlier observations left open" if ruled_out else "every regime"
        label = "" if self.index is None else f", {self.index[position]}"
        reason = f"{row if len(row) > 1 else row[0]!r} is impossible under {why}"
        row_number = steps_before + position if len(self.x) == 1 else position
        error = ImpossibleObservation(
            f"row {row_number} (step {steps_before + position + 1}{label}): {reason}"
        )
        error.position, error.reason = position, reason
        return error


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


def read_batch(space: Space | Scoring, data: Any, columns: Sequence[str] | None = None) -> Batch:
    """One observation, or a row for each of many. A table's `columns` are found by name."""
    data, index = native(data), None
    if isinstance(data, dict) and columns:
        if not (order := match_columns(list(data), columns, strict=True)):
            raise InputError(f"x: must have the keys {', '.join(columns)}")
        data = [list(data.values())[k] for k in order]
    elif hasattr(data, "iloc"):
        data = indexed_by_time(data) if data.ndim == 2 else data
        row = data.ndim == 1 and space.dimension > 1
        names = data.columns if data.ndim == 2 else data.index if row else ()
        if columns and (order := match_columns(names, columns, strict=True)):
            data = data.iloc[order] if row else data.iloc[:, order]
        index = data.index
    try:
        given = np.asarray(data)
        if given.dtype.kind not in "fiub" or (space.symbols and not isinstance(data, np.ndarray)):
            given = np.asarray(data, object)
    except ValueError:
        raise InputError("x: the observations must all have the same length") from None
    size = space.dimension
    if given.size == 0:
        given = given.reshape(0, size)
    if size > 1 and given.shape == (size,):
        given, index = given[None], None
    elif size == 1 and given.ndim < 2:
        given = given.reshape(-1, 1)
    if given.ndim != 2 or given.shape[1] != size:
        raise InputError(
            f"x: an observation has {size} value(s), but the data's shape is {given.shape}"
        )
    if given.dtype.kind in "fiub" and space.symbols is None:
        return Batch(np.require(given, float, "C"), given, index)
    codes = {symbol: float(k) for k, symbol in enumerate(space.symbols or ())}
    x = np.array([_encode(value, codes) for value in given.ravel().tolist()], float)
    return Batch(x.reshape(given.shape), given, index)


def _encode(value: Any, codes: dict[Any, float]) -> float:
    """Infinity stands for what cannot be read, since no regime gives it."""
    try:
        if value in codes:
            return codes[value]
        if value is None or str(value).strip().lower() in MISSING_WORDS:
            return math.nan
        return codes.get(float(value), math.inf) if codes else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.inf


def seconds_of(index: Any, count: int) -> Floats:
    """Each row's time since 1970, in UTC if it has a zone. NaN unless the index holds dates."""
    if hasattr(index, "ticks"):  # the times that the reader gives
        return np.asarray(index.ticks / 1e6) if index.kind == "date" else np.full(count, np.nan)
    if index is not None:
        import pandas as pd

        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if pd.api.types.infer_dtype(index) in ("datetime64", "datetime", "date"):
            since = pd.to_datetime(index, utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
            return np.asarray(since.total_seconds(), float)
    return np.full(count, np.nan)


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

"""Whatever users pass as observations, turned into rows of floats with NaN for missing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpid._columns import MISSING_WORDS as MISSING_WORDS
from cpid._columns import fold as fold
from cpid._columns import indexed_by_time as indexed_by_time
from cpid._columns import match_columns as match_columns
from cpid._columns import native as native
from cpid._columns import plain_label as plain_label
from cpid._errors import InputError
from cpid._model.scoring.table import Scoring
from cpid._model.space import Space
from cpid._types import Floats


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

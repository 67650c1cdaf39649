"""Whatever users pass as observations, turned into rows of floats with NaN for missing."""

import datetime
import math
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from cpid._columns import MISSING_WORDS, indexed_by_time, match_columns, native
from cpid._errors import InputError
from cpid._evidence.protocol import Rows
from cpid._monitor.plan import Plan
from cpid._types import Floats, Ints

_EPOCH = datetime.datetime(1970, 1, 1)


class ImpossibleObservation(InputError):
    """`position` is the observation's row in the data that was passed."""

    position: int
    reason: str


class Batch(NamedTuple):
    rows: Rows
    given: np.ndarray
    """The values as they came, for messages."""
    index: Any
    streams: Any = None
    """In a fleet, each row's."""

    @property
    def x(self) -> Floats:
        return self.rows.x

    def take(self, rows: Ints) -> "Batch":
        index = self.index
        if index is not None:
            index = index.take(rows) if hasattr(index, "take") else [index[k] for k in rows]
        streams = None if self.streams is None else self.streams[rows]
        return Batch(self.rows.take(rows), self.given[rows], index, streams)

    def refusal(
        self, position: int, steps_before: int, *, ruled_out: bool
    ) -> ImpossibleObservation:
        row = self.given[position].tolist()
        why = "every regime that earlier observations left open" if ruled_out else "every regime"
        label = "" if self.index is None else f", {self.index[position]}"
        reason = f"{row if len(row) > 1 else row[0]!r} is impossible under {why}"
        row_number = steps_before + position if len(self.given) == 1 else position
        error = ImpossibleObservation(
            f"row {row_number} (step {steps_before + position + 1}{label}): {reason}"
        )
        error.position, error.reason = position, reason
        return error


def read_batch(space: Plan, data: Any, index: Any = None) -> Batch:
    """One observation, or a row for each of many. A table's `columns` are found by name."""
    data, columns = native(data), space.columns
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
        index = index if row else data.index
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
        given = given[None]
    elif size == 1 and given.ndim < 2:
        given = given.reshape(-1, 1)
    if given.ndim != 2 or given.shape[1] != size:
        raise InputError(
            f"x: an observation has {size} value(s), but the data's shape is {given.shape}"
        )
    if index is not None and len(getattr(index, "ticks", index)) != len(given):
        raise InputError("time: is for one observation; give many an index of times")
    if given.dtype.kind in "fiub" and space.symbols is None:
        x = np.require(given, float, "C")
    else:
        codes = {symbol: float(k) for k, symbol in enumerate(space.symbols or ())}
        x = np.array([_encode(value, codes) for value in given.ravel().tolist()], float)
    zone = space.detector.zone if space.detector else None
    offsets = getattr(data, "attrs", {}).get("offsets")
    return Batch(
        Rows(x.reshape(given.shape), *clocks(index, len(given), zone, offsets)), given, index
    )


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


def clocks(index: Any, count: int, zone: str | None, offsets: Any = None) -> tuple[Floats, Floats]:
    """Each row's seconds since 1970, in UTC and by the local clock. NaN unless they are dates.

    Times with a zone are told by the clocks of `zone`, or else by their own. `offsets` are those
    that the reader found in a file, by the microsecond from which each holds.
    """
    never = np.full(count, np.nan)
    if index is None or getattr(index, "kind", "date") != "date" or not count:
        return never, never
    if hasattr(index, "ticks"):  # the times that the reader gives
        if not (zone and (index.zone or index.offsets is not None)):
            return index.ticks / 1e6, index.local / 1e6
        index = index.to_index("")
    elif count == 1 and isinstance(index[0], datetime.datetime) and index[0] == index[0]:
        return tuple(np.array([each]) for each in clocks_of_one(index[0], zone))  # type: ignore[return-value]
    import pandas as pd

    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if pd.api.types.infer_dtype(index) not in ("datetime64", "datetime", "date"):
        return never, never
    if not isinstance(index, pd.DatetimeIndex):
        if all(isinstance(time, datetime.datetime) and time == time for time in index):
            return tuple(np.array([clocks_of_one(time, zone) for time in index]).T.copy())
        index = pd.DatetimeIndex(pd.to_datetime(index, utc=True)).tz_localize(None)

    def seconds(times: Any) -> Floats:
        return np.asarray((times.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))

    if index.tz is None:
        return (found := seconds(index)), found
    utc = seconds(index.tz_convert(None))
    if offsets and not zone:
        starts, minutes = np.array(sorted(offsets.items()), float).T
        return utc, utc + 60 * minutes[(starts.searchsorted(utc * 1e6 + 0.5) - 1).clip(0)]
    return utc, seconds(index.tz_convert(zone or index.tz).tz_localize(None))


def clocks_of_one(time: datetime.datetime, zone: str | None) -> tuple[float, float]:
    # pandas' times are subclasses, whose own arithmetic is slow.
    if time.tzinfo is None:
        return (found := datetime.datetime.__sub__(time, _EPOCH).total_seconds()), found
    offset = (datetime.datetime.astimezone(time, ZoneInfo(zone)) if zone else time).utcoffset()
    return (found := time.timestamp()), found + (offset.total_seconds() if offset else 0)

"""The times of some rows, whatever their clock."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from cpid._types import Floats

SECOND, MINUTE, HOUR, DAY = 1e6, 6e7, 3.6e9, 8.64e10
EPOCH = datetime.datetime(1970, 1, 1)


@dataclass(frozen=True)
class Times:
    kind: Literal["date", "daytime", "elapsed", "number", "text"]
    ticks: Floats
    """Microseconds from 1970 (UTC, if there is a zone), midnight or a start; or plain numbers.

    NaN is missing. Floats hold every microsecond from 1685 to 2255, and every second beyond.
    """
    offsets: np.ndarray | None = None
    """Each row's, in minutes east of Greenwich."""
    zone: Any = None
    """The zone of all the rows, if they have no offsets of their own."""
    written: np.ndarray | None = None
    """The cells themselves, where they are what is shown."""

    def __getitem__(self, row: int) -> Any:
        """One row's time, in the data's own zone."""
        if self.written is not None:
            return self.written[row] or None
        if np.isnan(tick := float(self.ticks[row])):
            return None
        if self.kind == "number":
            return tick
        if self.kind == "elapsed":
            return datetime.timedelta(microseconds=tick)
        moment = EPOCH + datetime.timedelta(microseconds=tick)
        zone = self.zone if self.offsets is None else _zone(self.offsets[row])
        return pd.Timestamp(moment, tz="UTC").tz_convert(zone) if zone else moment

    @property
    def local(self) -> Floats:
        """The ticks as a clock on the wall shows them."""
        if self.zone:
            wall = self.to_index("").tz_localize(None)
            return np.asarray((wall.to_numpy() - np.datetime64(0, "us")) / np.timedelta64(1, "us"))
        return self.ticks if self.offsets is None else self.ticks + MINUTE * self.offsets

    def take(self, rows: slice | np.ndarray) -> "Times":
        arrays = {key: getattr(self, key) for key in ("ticks", "offsets", "written")}
        return replace(self, **{key: a[rows] for key, a in arrays.items() if a is not None})

    @staticmethod
    def joined(parts: Sequence["Times"]) -> "Times":
        ticks = np.concatenate([part.ticks for part in parts])
        if any(part.written is not None for part in parts):
            labels = [part[row] for part in parts for row in range(len(part.ticks))]
            return replace(parts[0], ticks=ticks, written=np.array(labels, object))
        if all(part.offsets is None for part in parts):
            return replace(parts[0], ticks=ticks)
        offsets = [0 * part.ticks if part.offsets is None else part.offsets for part in parts]
        return replace(parts[0], ticks=ticks, offsets=np.concatenate(offsets))

    def to_index(self, name: str) -> pd.Index:
        """pandas holds one zone for all rows, so offsets that change give UTC."""
        ticks, absent = self.ticks, np.isnan(self.ticks)
        if self.written is not None:
            return pd.Index(np.where(self.written == "", None, self.written), name=name)  # type: ignore[call-overload]
        if self.kind == "number":
            whole = not absent.any() and np.abs(ticks).max() < 2**53 and not (ticks % 1).any()
            return pd.Index(ticks.astype(np.int64) if whole else ticks, name=name)
        if self.kind == "elapsed":
            return pd.TimedeltaIndex(ticks.astype("m8[us]"), name=name)
        index, zone = pd.DatetimeIndex(ticks.astype("M8[us]"), name=name), self.zone
        if self.offsets is not None:
            offsets = self.offsets[~absent]
            zone = _zone(offsets[0] if len(offsets) and not np.ptp(offsets) else 0)
        return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _zone(minutes: float) -> datetime.timezone:
    return datetime.timezone(datetime.timedelta(minutes=int(minutes)))

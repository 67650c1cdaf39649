"""All that a trained rule needs in order to run, as plain data."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np

from cpid._archive import Arrays, insist, write_archive
from cpid._evidence.protocol import Evidence, Rows
from cpid._evidence.saved import from_saved, to_saved
from cpid._evidence.thresholds import MOST_LOG_THRESHOLD, Thresholds
from cpid._types import Floats, Ints

METHOD = "thresholds"


@dataclass(frozen=True, eq=False, kw_only=True)
class Detector:
    model: Evidence
    names: list[str]
    """Of the regimes, the healthy one first."""
    regimes: Ints
    """Each state's."""
    watches: Ints
    """The column that each state is about, or -1 if it is about them all."""
    thresholds: Thresholds
    run_length: float
    p: float
    """The prior chance of a change at each row. It scales the posteriors, and moves no alarm."""
    columns: list[str] | None
    symbols: list[Any] | None
    centre: Floats
    unit: Floats
    """Each column's healthy mean and standard deviation."""
    zone: str | None
    """That of the training rows' times, in which cycles are kept."""
    by: str | None
    streams: list[str]
    starts: Floats
    """For each of the `streams` of a fleet, the model's memory after its training rows."""
    strengths: Floats
    """For each alternative, the normal shift whose rows would give as much evidence."""
    rival: Evidence | None
    """Independent rows of simple laws, for CUSUM. None if `model` is no more than that."""

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def warm_up(self) -> int:
        return self.model.warm_up

    @cached_property
    def packed(self) -> Floats:
        return self.thresholds.packed()

    @cached_property
    def shares(self) -> Floats:
        """From each state's R to the odds of each regime."""
        own = self.regimes[:, None] == np.arange(len(self.names))
        return np.asarray(own / own.sum(0).clip(1) * self.p / (len(self.names) - 1))

    def start(self, stream: str | None = None) -> Floats:
        known = self._streams.get(stream)
        return np.array(self.model.start() if known is None else self.starts[known], float)

    @cached_property
    def _streams(self) -> dict[str | None, int]:
        return {stream: k for k, stream in enumerate(self.streams)}

    def by_regime(self, evidence: Floats) -> Floats:
        """The weighted evidence of each alternative: the most that any of its states has."""
        firsts = self.regimes.searchsorted(np.arange(1, len(self.names)))
        return np.asarray(np.fmax.reduceat(evidence * self.thresholds.weight, firsts, axis=1))

    def parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays: dict[str, np.ndarray] = {}
        return {f.name: to_saved(getattr(self, f.name), arrays) for f in fields(self)}, arrays

    @cached_property
    def content(self) -> bytes:
        saved, arrays = self.parts()
        return write_archive({"method": METHOD, "rule": saved}, arrays)

    @cached_property
    def fingerprint(self) -> str:
        """The same for the same rule in any release."""
        arrays: dict[str, np.ndarray] = {}
        saved = [to_saved(getattr(self, f.name), arrays, strict=False) for f in fields(self)]
        digest = hashlib.sha256(repr(saved).encode())
        for array in arrays.values():
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:16]

    @classmethod
    def from_parts(cls, saved: dict[str, Any], arrays: Arrays) -> Self:
        width = len(from_saved(saved["centre"], arrays, 0))
        given = {key: from_saved(value, arrays, width) for key, value in saved.items()}
        given["thresholds"] = Thresholds(*given["thresholds"])
        self = cls(**given)
        states, (weight, log_threshold, isolation, group) = len(self.regimes), self.thresholds
        insist(all(own.shape == (states,) for own in (*self.thresholds, self.watches)))
        insist(self.regimes.dtype.kind == self.watches.dtype.kind == group.dtype.kind == "i")
        insist(np.unique(self.regimes).tolist() == list(range(1, len(self.names))))
        insist(states and (np.diff(group) >= 0).all() and (np.diff(self.regimes) >= 0).all())
        insist((weight > 0).all() and (isolation >= 1).all() and (self.watches < width).all())
        insist(
            (np.abs(log_threshold) <= 2 * MOST_LOG_THRESHOLD).all()
            and 0 < self.p < 1 < self.run_length
        )
        insist(all(isinstance(name, str) for name in (*self.names, *(self.columns or ()))))
        insist(self.zone is None or ZoneInfo(self.zone))
        insist(self.columns is None or len(self.columns) == width)
        insist(self.starts.shape == (len(self.streams), len(self.start())))
        insist(self.model._afresh(Rows.untimed(self.centre[None])).shape == (1, states))
        return self

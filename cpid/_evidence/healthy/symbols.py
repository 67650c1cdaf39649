"""A model of one column of symbols: a probability for each, in each regime."""

from collections.abc import Sequence

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy.column import values_of
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._types import Floats


class Symbols(Evidence, kind="symbols"):
    def __init__(self, symbols: int) -> None:
        self.ratios = np.zeros((symbols, 0))

    def tally(self, recordings: Sequence[Recording], regime: int) -> Floats:
        """Half an event keeps what was never seen from being impossible."""
        x = values_of(recordings, 0, regime)
        return np.asarray(
            np.bincount(x[x >= 0].astype(int), minlength=len(self.ratios)) + 0.5, float
        )

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        counts = np.column_stack([self.tally(recordings, j) for j in range(alternatives + 1)])
        logs = np.log(counts / counts.sum(0))
        self.ratios = logs[:, 1:] - logs[:, :1]

    def score(self, rows: Rows, memory: Floats) -> Floats:
        x = rows.x[:, 0]
        known = (x >= 0) & (x < len(self.ratios))
        return np.where(known[:, None], self.ratios[np.where(known, x, 0).astype(int)], np.nan)

    def _check(self, width: int) -> None:
        insist(self.ratios.ndim == 2 and self.ratios.size and np.isfinite(self.ratios).all())

    def describe(self) -> str:
        return f"{len(self.ratios)} symbols"

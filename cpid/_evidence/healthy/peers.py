"""A normal column is also judged against what its correlated *peers* predict.

That is far quicker for a step in it alone, and blind to a step in them all. So the odds of a step
are the mean of two: those from the column alone, and those from the column given its peers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy.column import values_of
from cpid._evidence.healthy.readings import Readings
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._jit import leaf
from cpid._types import Floats

# A peer whose own error has a larger square than this, and than the column's, takes the blame.
_SUSPECT = 4.0
_MOST_ODDS = 1e12


@leaf
def _join(errors: Floats, steps: Floats, odds: Floats, evidence: Floats) -> None:
    """Each column of `errors` is standard normal, and a step adds `steps` to the first."""
    for row in range(len(errors)):
        own, blame = errors[row, 0], 0.0
        for peer in range(1, errors.shape[1]):
            blame = max(blame, (errors[row, peer] ** 2 - max(own * own, _SUSPECT)) / 2)
        for j in range(len(steps)):
            alone = evidence[row, j]
            if alone == alone:
                given = steps[j] * (own - steps[j] / 2) - blame if math.isfinite(own) else alone
                top, before = max(alone, given), odds[2 * j] + odds[2 * j + 1] + 2
                first = (odds[2 * j] + 1) * math.exp(alone - top)
                second = (odds[2 * j + 1] + 1) * math.exp(given - top)
                evidence[row, j] = top + math.log((first + second) / before)
                scale = min(math.exp(min(top, 100.0)), _MOST_ODDS / (first + second))
                odds[2 * j], odds[2 * j + 1] = first * scale, second * scale


@dataclass(eq=False, kw_only=True)
class Peers(Evidence, kind="peers"):
    """A stream's memory is whether a level was accepted, two odds for each step, and `alone`'s."""

    alone: Readings
    columns: Sequence[int]
    """Its own, and then its peers."""
    units: Floats
    centres: Floats = field(default_factory=lambda: np.zeros(0))
    weights: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """They turn the columns, in their units, into each one's error given the others."""

    def _fitted(self, recordings: Sequence[Recording], alternatives: int) -> Self:
        (model := replace(self)).fit(recordings, alternatives)
        return model

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        self.alone = self.alone._fitted(recordings, alternatives)
        x = np.column_stack([values_of(recordings, k) for k in self.columns])
        if len(x := x[np.isfinite(x).all(1)]) > 2 * len(self.columns):
            precision = np.linalg.inv(np.cov((x / self.units).T) + 1e-12 * np.eye(x.shape[1]))
            self.centres, self.weights = x.mean(0), precision / np.sqrt(np.diag(precision))

    @cached_property
    def _steps(self) -> Floats:
        return np.asarray(np.array(self.alone.steps, float) * self.weights[0, 0])

    def start(self) -> Floats:
        return np.append(np.zeros(1 + 2 * len(self._steps)), self.alone.start())

    def score(self, rows: Rows, memory: Floats) -> Floats:
        evidence = self.alone.score(rows, memory[1 + 2 * len(self._steps) :])
        if not memory[0]:
            z = ((rows.x[:, self.columns] - self.centres) / self.units).clip(-1e9, 1e9)
            # A matrix product would round differently for one row than for many.
            errors = np.ascontiguousarray((z[:, :, None] * self.weights).sum(1))
            _join(errors, self._steps, memory[1:], evidence)
        return evidence

    def accept(self, memory: Floats) -> None:
        """What the peers predict may no longer hold, so from now on the column stands alone."""
        memory[0] = 1
        self.alone.accept(memory[1 + 2 * len(self._steps) :])

    def _for_run_length(self, rows: float) -> Self:
        return replace(self, alone=self.alone._for_run_length(rows))

    def _check(self, width: int) -> None:
        size = len(self.columns)
        insist(isinstance(self.alone, Readings) and self.weights.shape == (size, size))
        insist(all(type(k) is int and 0 <= k < width for k in self.columns))
        insist(size and self.centres.shape == self.units.shape == (size,))

    def describe(self) -> str:
        peers = len(self.columns) - 1
        return f"{self.alone.describe()}, also against {peers} correlated column{'s' * (peers > 1)}"

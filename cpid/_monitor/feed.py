"""From a batch of rows to what the monitor's kernel takes."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from cpid._errors import DataWarning
from cpid._model.problem import Problem
from cpid._model.scoring.scorer import Rows
from cpid._model.space import Space
from cpid._monitor.kernel import CHUNK
from cpid._monitor.observations import Batch, seconds_of
from cpid._types import Floats

_SCORED_AT_ONCE = 2048


class Feed:
    """`recent` holds the rows that came just before the batch."""

    def __init__(self, problem: Problem, batch: Batch, recent: Rows) -> None:
        self._space, self._scoring, self._x = problem._space, problem._scoring, batch.x
        self._scored, self._first = np.empty((0, 0)), 0
        absent = np.isnan(batch.x) if self._scoring or self._space.dimension > 1 else None
        self._gaps = absent is not None and bool((absent.any(1) & ~absent.all(1)).any())
        self._rows, self._lead = recent, len(recent.x)
        if self._scoring:
            seconds = seconds_of(batch.index if self._scoring.needs_times else None, len(batch.x))
            if self._scoring.needs_times and len(seconds) and np.isnan(seconds).all():
                warnings.warn(
                    "the rule follows a cycle, but these rows have no times; it "
                    "falls back on a slower model without one",
                    DataWarning,
                    stacklevel=4,
                )
            # A symbol that training never saw is no evidence either way.
            x = np.where(np.isinf(batch.x), np.nan, batch.x) if self._scoring.symbols else batch.x
            self._rows = Rows(np.vstack([recent.x, x]), np.append(recent.seconds, seconds))

    def recent(self, done: int) -> Rows:
        """The rows that the scores of row `done` and later ones depend on."""
        stop, lags = self._lead + done, self._scoring.lags if self._scoring else 0
        x, seconds = self._rows.take(slice(max(0, stop - lags), stop))
        return Rows(np.where(np.isinf(x), np.nan, x), seconds.copy())

    def unscored(self, first: int, stop: int) -> int:
        """How many of these rows are missing, though the kernel was given scores for them."""
        rows = self._rows.x[self._lead :][first:stop]
        return int(np.isnan(rows).all(1).sum()) if self._scoring else 0

    def take(self, first: int) -> tuple[Floats, Floats | None]:
        """Some observations from row `first` on, and their ratios if no kernel can find them."""
        x = self._scores(first) if self._scoring else self._x[first:]
        marginal = self._gaps and not self._scoring
        if self._space.densities is not None and not marginal:
            return x, None
        x = x[:CHUNK]
        ratios, possible = self._space.ratios(np.nan_to_num(x))
        if marginal:
            x, there = x.copy(), ~np.isnan(x)
            for kept in np.unique(there[there.any(1) & ~there.all(1)], axis=0):
                rows, space = (there == kept).all(1), _marginal(self._space, tuple(kept.tolist()))
                ratios[:, rows], possible[rows] = space.ratios(np.nan_to_num(x[rows][:, kept]))
                x[np.ix_(rows, ~kept)] = 0
        return x, np.vstack([ratios, np.where(possible, 0, -np.inf)])

    def _scores(self, first: int) -> Floats:
        assert self._scoring
        if first >= self._first + len(self._scored):
            start = self._lead + first
            lead = min(start, self._scoring.lags)
            x, seconds = self._rows.take(slice(start - lead, start + _SCORED_AT_ONCE))
            scores = self._scoring.scores(Rows(np.where(np.isinf(x), np.nan, x), seconds))
            scores[np.isinf(x).any(1)] = np.inf
            self._scored, self._first = np.ascontiguousarray(scores[lead:]), first
        return self._scored[first - self._first :]


@lru_cache(maxsize=32)
def _marginal(space: Space, kept: tuple[bool, ...]) -> Space:
    """The laws of the variables that are there."""
    from cpid._model.families.multivariate_normal import MultivariateNormal

    laws: Any = space.laws
    which = np.flatnonzero(kept)
    return Space(
        [
            MultivariateNormal(
                mean=np.take(law.mean, which).tolist(),
                cov=np.array(law.cov)[np.ix_(which, which)].tolist(),
            )
            for law in laws
        ]
    )

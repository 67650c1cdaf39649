"""Evidence from a multivariate normal or t law for each regime.

A *window* is a row, or a row with the one before it. The regimes share one covariance of their
windows, except along the few directions in which each clearly differs. So a fault in one column of
fifty is not lost in the noise of fifty estimates.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cpid._archive import insist
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._evidence.units import healthy_centre, healthy_units, mean_of
from cpid._types import Floats

FARTHEST = 1e6
"""A value is moved in to this many units from the centre, so that its square keeps some digits."""
# In standard units. It lets a column be constant, or a copy of another.
_LEAST_VARIANCE = 1e-4
# Faults are known from few recordings, and are least like them as they begin. So a row counts
# for little between two faults, and a name is earned over several rows.
_MOST_AGAINST_HEALTHY, _MOST_AGAINST_A_FAULT = 4.0, 1.0
# Taken off all of it, so that a fault much like the healthy regime gathers no head start.
_HANDICAP = 0.1
_AT_ONCE, _MOST_FITTED = 1024, 20_000


class Gaussian(Evidence, kind="gaussian"):
    """`df` is None for normal laws. With a `weight`, evidence is multiplied by it and capped."""

    scale: Floats
    """Each column's centre, its unit, and the least and the most that it is taken to be."""
    means: Floats
    """By regime. NaN for one that had no rows."""
    shared: Floats
    departures: Floats
    """A row for each direction in which a regime differs: its number, a sign and a vector, whose
    outer product is added to the shared covariance with that sign."""

    def __init__(self, lags: int = 0, df: float | None = None, weight: float | None = None) -> None:
        self.lags, self.df, self.weight = lags, df, weight

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        centre, unit = healthy_centre(recordings), healthy_units(recordings)
        self.scale = np.array([centre, unit, 0 * unit - FARTHEST, 0 * unit + FARTHEST])
        windows = self._samples(recordings, alternatives)
        if len(unit) == 1 and self.df is not None:
            self._bound([w[:, 0] for w in windows if len(w)])
            windows = self._samples(recordings, alternatives)
        self._estimate(windows)

    def _samples(self, recordings: Sequence[Recording], alternatives: int) -> list[Floats]:
        """Each regime's windows: the complete ones, or else all, with its means in the gaps."""
        every, regimes, found = [], [], []
        for rows, regime in recordings:
            every.append(self._windows(rows.x, self.start()))
            regimes.append(np.where(regime == np.roll(regime, self.lags), regime, -1))
        windows, regime = np.concatenate(every), np.concatenate(regimes)
        for j in range(alternatives + 1):
            own = windows[(regime == j) & ~np.isnan(windows).all(1)]
            own = own[:: 1 + len(own) // _MOST_FITTED]
            if 2 * np.count_nonzero(whole := np.isfinite(own).all(1)) >= len(own):
                own = own[whole]
            own = np.where(np.isnan(own), mean_of(own), own)
            found.append(own if len(own) > 1 else own[:0])
        return found

    def _bound(self, samples: list[Floats]) -> None:
        """Under t laws a fault far larger than its recordings would pass for a run of outliers.

        So where a fault moves the column, values beyond the regimes' usual range are moved in to
        it. With several columns that would break the relations between them.
        """
        low, middle, high = np.transpose([np.quantile(x, [0.01, 0.5, 0.99]) for x in samples])
        if middle.min() < middle[0] - 1:
            self.scale[2] = low.min() - 1
        if middle.max() > middle[0] + 1:
            self.scale[3] = high.max() + 1

    def _estimate(self, windows: list[Floats]) -> None:
        size, seen = windows[0].shape[1], [j for j, w in enumerate(windows) if len(w)]
        own = [np.cov(windows[j].T) + _LEAST_VARIANCE * np.eye(size) for j in seen]
        counts = np.array([len(windows[j]) for j in seen])
        # With hardly more rows than columns, some directions would seem to have no spread at all.
        shrinkage = float(np.clip(2 * size / counts[0] - 1, 0, 0.9))
        shared = (1 - shrinkage) * own[0] + shrinkage * np.diag(np.diag(own[0]))
        # Every regime helps to estimate the directions in which it is like the healthy one.
        for slack in (2, 1, 1, 1):
            parts = [_compared(cov, shared, n, slack) for cov, n in zip(own, counts, strict=True)]
            alike = [(axes * np.where(real, 1, ratios)) @ axes.T for axes, ratios, real in parts]
            shared = np.average(alike, axis=0, weights=counts)
        self.means, self.shared, departures = np.full((len(windows), size), np.nan), shared, []
        for j, cov, count in zip(seen, own, counts, strict=True):
            axes, ratios, real = _compared(cov, shared, count, 1)
            moves = (axes * np.abs(ratios - 1) ** 0.5).T
            departures.append(np.column_stack([0 * ratios + j, np.sign(ratios - 1), moves])[real])
            self.means[j] = windows[j].mean(0)
        self.departures = np.concatenate(departures)

    @cached_property
    def _laws(self) -> tuple[Floats, Floats, Floats]:
        covariances = []
        for j in range(len(self.means)):
            own = self.departures[self.departures[:, 0] == j]
            covariances.append(self.shared + (own[:, 2:].T * own[:, 1]) @ own[:, 2:])
        return laws_of(np.nan_to_num(self.means), np.array(covariances))

    def start(self) -> Floats:
        return np.full(self.lags * self.scale.shape[1], np.nan)

    def _windows(self, x: Floats, memory: Floats) -> Floats:
        z = ((x - self.scale[0]) / self.scale[1]).clip(*self.scale[2:])
        if not self.lags:
            return np.asarray(z)
        every = np.vstack([memory, z])
        memory[:] = every[-1]
        return np.hstack([z, every[:-1]])

    def score(self, rows: Rows, memory: Floats) -> Floats:
        logs = log_densities(self._laws, self._windows(rows.x, memory), self.df)
        # Each row is in several windows, and must count once.
        ratios = (logs[:, 1:] - logs[:, :1]) / (self.lags + 1)
        ratios[:, np.isnan(self.means[1:, 0])] = -1e3
        ratios[np.isnan(rows.x).all(1)] = np.nan
        return ratios if self.weight is None else capped(self.weight * ratios)

    def _check(self, width: int) -> None:
        insist(self.lags in (0, 1) and self.scale.shape == (4, width) and len(self.means) < 1000)

    def describe(self) -> str:
        law = "a normal law" if self.df is None else f"a t law ({self.df:g} degrees of freedom)"
        return f"gaussian, {law} for each regime" + ", of a row with the one before it" * self.lags


def capped(evidence: Floats) -> Floats:
    best = evidence.max(-1, keepdims=True).clip(0)
    behind = np.maximum(evidence - best, -_MOST_AGAINST_A_FAULT)
    return np.asarray(behind + np.minimum(best, _MOST_AGAINST_HEALTHY) - _HANDICAP)


def laws_of(means: Floats, covariances: Floats) -> tuple[Any, Any, Any]:
    """By regime: the mean, the inverse of the covariance, and the log of its determinant."""
    np.linalg.cholesky(covariances)  # refuses any that is not positive definite
    return means, np.linalg.inv(covariances), np.linalg.slogdet(covariances)[1]


def log_densities(laws: tuple[Floats, ...], windows: Floats, df: float | None) -> Floats:
    """A column for each regime, less a term that they share. Missing entries are integrated out."""
    absent, logs = np.isnan(windows), np.empty((len(windows), len(laws[0])))
    alike: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(absent.any(1)).tolist():
        alike.setdefault(absent[row].tobytes(), []).append(row)
    for group in [np.flatnonzero(~absent.any(1)), *map(np.array, alike.values())]:
        for rows in (group[k : k + _AT_ONCE] for k in range(0, len(group), _AT_ONCE)):
            logs[rows] = _marginal(laws, windows[rows], np.flatnonzero(absent[rows[0]]), df)
    return logs


def _marginal(laws: tuple[Floats, ...], windows: Floats, absent: Any, df: float | None) -> Floats:
    """By Schur's complement."""
    means, inverses, determinants = laws
    centred = np.nan_to_num(windows) - means[:, None]
    centred[..., absent] = 0
    pulled = centred @ inverses
    squares = np.einsum("rnk,rnk->rn", pulled, centred)
    if len(absent):
        corner, lost = inverses[:, absent[:, None], absent], pulled[:, :, absent].mT
        squares = (squares - (lost * np.linalg.solve(corner, lost)).sum(1)).clip(0)
        determinants = determinants + np.linalg.slogdet(corner)[1]
    if df is not None:
        squares = (df + windows.shape[1] - len(absent)) * np.log1p(squares / df)
    return np.asarray(-(squares.T + determinants) / 2)


def _compared(cov: Floats, shared: Floats, rows: int, slack: float) -> tuple[Any, ...]:
    """The axes common to both, the ratio of the variances on each, and which ratios are real.

    By chance alone they would lie between the edges of the Marchenko-Pastur law.
    """
    from scipy import linalg

    ratios, vectors = linalg.eigh(cov, shared)
    reach, slack = (len(cov) / rows) ** 0.5, slack * (1 + 6 / rows**0.5)
    low, high = max(0, 1 - reach) ** 2 / slack, (1 + reach) ** 2 * slack
    ratios = ratios.clip(1e-9, 1e9)
    return shared @ vectors, ratios, (ratios < low) | (ratios > high)

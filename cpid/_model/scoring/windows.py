"""Evidence from any number of columns, for regimes that each have rows of their own.

A *window* is a row with the rows just before it. In each regime it follows a multivariate t law.
The regimes share one covariance, except along the few directions in which each clearly differs.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from cpid._model.scoring.cycle import Cycle
from cpid._model.scoring.scorer import (
    FARTHEST,
    Index,
    Numbers,
    Rows,
    Scorer,
    Size,
    describe_tails,
    lagged,
)
from cpid._model.validation import Table
from cpid._types import Floats

_AT_ONCE = 1024


class Shape(Table):
    """One regime's windows, in standard units."""

    mean: Numbers
    wider: tuple[Numbers, ...] = ()
    narrower: tuple[Numbers, ...] = ()
    """The outer product of each is added to the shared covariance, or taken from it."""


class Standard(Table):
    """How rows become windows."""

    centre: Numbers
    unit: tuple[Size, ...]
    cycles: tuple[tuple[Index, Cycle], ...] = ()
    lags: Index = 0
    lowest: Numbers = (-FARTHEST,)
    highest: Numbers = (FARTHEST,)
    """Values are moved in to these, in standard units: one for all the columns, or one each."""

    def windows(self, rows: Rows) -> Floats:
        x = rows.x - self.centre
        for column, cycle in self.cycles:
            x[:, column] -= cycle.at(rows.seconds)
        x = (x / self.unit).clip(self.lowest, self.highest)
        return np.hstack([lagged(x, lag) for lag in range(self.lags + 1)])


class Windows(Scorer):
    kind: Literal["windows"] = "windows"
    standard: Standard
    covariance: tuple[Numbers, ...]
    shapes: tuple[Shape, ...]
    """Healthy, and then each alternative."""
    df: Size | None = None
    caps: tuple[Size, Size] | None = None
    """The most that one row can count against the healthy regime, and against an alternative."""
    handicaps: Numbers = (0.0,)
    """Taken off each alternative's evidence, where healthy rows can pass for it."""

    @property
    def lags(self) -> int:
        return self.standard.lags

    @property
    def needs_times(self) -> bool:
        return bool(self.standard.cycles)

    @cached_property
    def laws(self) -> tuple[Floats, Floats, Floats]:
        """By regime: the mean, the covariance, and its inverse."""
        size, covariances = len(self.covariance), []
        for shape in self.shapes:
            more, less = (np.reshape(rows, (-1, size)) for rows in (shape.wider, shape.narrower))
            covariances.append(np.array(self.covariance) + more.T @ more - less.T @ less)
        np.linalg.cholesky(covariances)  # refuses any that is not positive definite
        means = np.array([shape.mean for shape in self.shapes])
        return means, np.array(covariances), np.linalg.inv(covariances)

    @cached_property
    def _log_determinants(self) -> Floats:
        return np.asarray(np.linalg.slogdet(self.laws[1])[1])

    def log_ratios(self, rows: Rows) -> Floats:
        windows = self.standard.windows(rows)
        ratios = self.of_windows(windows)
        ratios[np.isnan(windows[:, : rows.x.shape[1]]).all(1)] = np.nan
        if self.needs_times:
            ratios[np.isnan(rows.seconds)] = np.nan
        return ratios

    def of_windows(self, windows: Floats) -> Floats:
        absent, logs = np.isnan(windows), np.empty((len(windows), len(self.shapes)))
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(absent.any(1)).tolist():
            alike.setdefault(absent[row].tobytes(), []).append(row)
        for group in [np.flatnonzero(~absent.any(1)), *map(np.array, alike.values())]:
            for rows in (group[k : k + _AT_ONCE] for k in range(0, len(group), _AT_ONCE)):
                logs[rows] = self._log_densities(windows[rows], np.flatnonzero(absent[rows[0]]))
        # Each row is in several windows, and must count once.
        return (logs[:, 1:] - logs[:, :1]) / (self.lags + 1)

    def _log_densities(self, windows: Floats, absent: np.ndarray) -> Floats:
        """Of the entries that are there: a marginal law, by Schur's complement."""
        means, _, inverses = self.laws
        centred = np.nan_to_num(windows - means[:, None])
        pulled = centred @ inverses
        squares, determinants = np.einsum("rnk,rnk->rn", pulled, centred), self._log_determinants
        if len(absent):
            corner, lost = inverses[:, absent[:, None], absent], pulled[:, :, absent].mT
            squares = (squares - (lost * np.linalg.solve(corner, lost)).sum(1)).clip(0)
            determinants = determinants + np.linalg.slogdet(corner)[1]
        if self.df is not None:
            squares = (self.df + windows.shape[1] - len(absent)) * np.log1p(squares / self.df)
        return np.asarray(-(squares.T + determinants) / 2)

    def weigh(self, log_ratios: Floats) -> Floats:
        evidence = super().weigh(log_ratios) - self.handicaps
        if self.caps is None:
            return evidence
        best = evidence.max(-1, keepdims=True).clip(0)
        return np.maximum(evidence - best, -self.caps[1]) + np.minimum(best, self.caps[0])

    def plain_log_ratios(self, rows: Rows, centre: Numbers, unit: Numbers) -> Floats:
        """Normal laws of each row on its own, as the rest of its window is taken to be missing."""
        windows = self.standard.model_copy(update={"cycles": ()}).windows(rows)
        windows[:, rows.x.shape[1] :] = np.nan
        return self.model_copy(update={"df": None}).of_windows(windows)

    def describe(self) -> str:
        parts = [describe_tails(self.df), "a law for each regime"]
        periods = sorted({cycle.period for _, cycle in self.standard.cycles})
        parts += [f"with a {period} cycle" for period in periods]
        return ", ".join([*parts, "judged with the row before" if self.lags else "no memory"])

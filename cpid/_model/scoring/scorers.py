"""The models of rule files of format 1. They only score: nothing fits them any more.

Each gives the alarms that it gave when its file was written, so none may change.
"""

from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, FiniteFloat

from cpid._evidence.gaussian import FARTHEST, laws_of, log_densities
from cpid._evidence.protocol import Rows
from cpid._model.validation import Table
from cpid._types import Floats

Numbers = tuple[FiniteFloat, ...]
Size = Annotated[FiniteFloat, Field(gt=0)]
Index = Annotated[int, Field(ge=0)]


class Scorer(Table):
    alternatives: tuple[Annotated[int, Field(ge=1)], ...]
    """The regimes that it gives evidence for."""
    weight: Annotated[FiniteFloat, Field(ge=0)] = 1

    @property
    def lengths(self) -> tuple[int, ...]:
        """For each alternative, its number of states. Each lasts one row, and the last for good."""
        return (1,) * len(self.alternatives)

    @property
    def lags(self) -> int:
        """How many earlier rows the evidence of a row depends on."""
        return 0

    @property
    def needs_times(self) -> bool:
        return False

    @property
    def tolerance(self) -> Floats:
        """For each state, evidence that is taken off every row except while an alarm is held."""
        return np.zeros(sum(self.lengths))

    def log_ratios(self, rows: Rows) -> Floats:
        """A column for each state. A row is NaN if what it needs is missing."""
        raise NotImplementedError

    def weigh(self, log_ratios: Floats) -> Floats:
        """The evidence. States run along the last axis."""
        return self.weight * log_ratios - self.tolerance


def lagged(x: Floats, lag: int) -> Floats:
    """The rows `lag` steps earlier, with NaN before the first."""
    earlier = np.full(x.shape, np.nan)
    earlier[lag:] = x[: max(0, len(x) - lag)]
    return earlier


SECONDS = {"daily": 86_400.0, "weekly": 604_800.0, "yearly": 31_556_952.0}


class Cycle(Table):
    period: Literal["daily", "weekly", "yearly"]
    phases: Numbers
    """Seconds into the period. Weeks begin on a Thursday, as 1970 did."""
    levels: Numbers
    """The usual value at each phase. Between phases it follows a straight line."""

    def at(self, seconds: Floats) -> Floats:
        return np.asarray(np.interp(seconds, self.phases, self.levels, period=SECONDS[self.period]))


class Steps(Scorer):
    kind: Literal["steps"] = "steps"
    column: Index
    steps: Numbers
    """The first alternatives move the level by these amounts, in the column's own unit."""
    factors: tuple[Size, ...] = ()
    """The others multiply the residuals."""
    cycle: Cycle | None = None
    memory: Numbers = ()
    """The autoregression's coefficients, from lag 1."""
    level: FiniteFloat
    scales: tuple[Size, Size]
    """Below the prediction, and above it."""
    df: Size | None = None
    """None for the normal law."""
    tolerances: Numbers = (0.0,)
    """Taken off each state's log ratio, so that a level that wanders is not taken for a step."""

    @property
    def lengths(self) -> tuple[int, ...]:
        return (self.lags + 1,) * len(self.steps) + (1,) * len(self.factors)

    @property
    def lags(self) -> int:
        return len(self.memory)

    @property
    def needs_times(self) -> bool:
        return self.cycle is not None

    @property
    def tolerance(self) -> Floats:
        return np.asarray(super().tolerance + self.weight * np.array(self.tolerances))

    @property
    def shares(self) -> Floats:
        """How much of a step is in the residual, in each of its states."""
        return 1 - np.cumsum([0.0, *self.memory])

    def residuals(self, rows: Rows) -> Floats:
        x = rows.x[:, self.column] - self.level
        if self.cycle:
            x -= self.cycle.at(rows.seconds)
        x = x.clip(-FARTHEST * self.scales[0], FARTHEST * self.scales[1])
        return x - sum(phi * lagged(x, k + 1) for k, phi in enumerate(self.memory))

    def log_ratios(self, rows: Rows) -> Floats:
        return self.of_residuals(self.residuals(rows))

    def of_residuals(self, e: Floats) -> Floats:
        moved = [self._moved(e, step * share) for step in self.steps for share in self.shares]
        spread = [self._log_f(e / k) - np.log(k) - self._log_f(e) for k in self.factors]
        return np.stack(moved + spread, axis=-1)

    def _moved(self, e: Floats, step: float) -> Floats:
        if self.df is not None:
            # A t law's ratio falls again far out. It is held at its extremes, so that a larger
            # step never gives less evidence, and one wild value gives only so much.
            below, above = np.sqrt(step**2 / 4 + self.df * np.square(self.scales))
            e = e.clip(step / 2 - below, step / 2 + above)
        return self._log_f(e - step) - self._log_f(e)

    def _log_f(self, e: Floats) -> Floats:
        squares = np.square(e / np.where(e < 0, *self.scales))
        return -squares / 2 if self.df is None else -(self.df + 1) / 2 * np.log1p(squares / self.df)


LEAST_SHARE = 0.02
"""A mean of nothing is modelled as this share of the usual one, so that a count stays possible."""


class Counts(Scorer):
    """Each family's log-likelihood ratio is a straight line in the count."""

    kind: Literal["counts"] = "counts"
    column: Index
    family: Literal["poisson", "negative_binomial", "binomial"]
    means: tuple[Size, ...]
    """Healthy, and then each alternative. For the binomial family, the chance in one trial."""
    size: FiniteFloat = 1
    """The negative binomial's size, or the binomial's trials unless a column holds them."""
    trials_column: Index | None = None
    cycle: Cycle | None = None
    """Added to the healthy mean. It changes the alternatives' means in proportion."""

    @property
    def needs_times(self) -> bool:
        return self.cycle is not None

    def exposure(self, rows: Rows) -> Floats:
        """What multiplies the means in each row: its trials, or its place in the cycle."""
        if self.cycle:
            return (1 + self.cycle.at(rows.seconds) / self.means[0]).clip(LEAST_SHARE)
        if self.trials_column is not None:
            return rows.x[:, self.trials_column]
        return np.full(len(rows.x), self.size if self.family == "binomial" else 1.0)

    def log_ratios(self, rows: Rows) -> Floats:
        return self.of_counts(rows.x[:, self.column], self.exposure(rows))

    def of_counts(self, x: Floats, exposure: Floats) -> Floats:
        mean, x, n = np.array(self.means), x.clip(-1e100, 1e100)[..., None], exposure[..., None]
        if self.family == "poisson":
            slope, cost = np.log(mean), n * mean
        elif self.family == "binomial":
            slope, cost = np.log(mean) - np.log1p(-mean), -n * np.log1p(-mean)
        else:
            slope = -np.log1p(self.size / (n * mean))
            cost = self.size * np.log1p(n * mean / self.size)
        return np.asarray(x * (slope[..., 1:] - slope[..., :1]) - (cost[..., 1:] - cost[..., :1]))


class Symbols(Scorer):
    kind: Literal["symbols"] = "symbols"
    probs: tuple[Numbers, ...]
    """A row for the healthy regime and for each alternative; a column for each symbol."""

    def log_ratios(self, rows: Rows) -> Floats:
        logs, x = np.log(self.probs).T, rows.x[:, 0]
        known = (x >= 0) & (x < len(logs))
        ratios = (logs[:, 1:] - logs[:, :1])[np.where(known, x, 0).astype(int)]
        return np.where(known[:, None], ratios, np.nan)


class Peers(Scorer):
    """The columns are jointly normal. Each has the same alternatives, in the order of `shifts`."""

    kind: Literal["peers"] = "peers"
    centre: Numbers
    unit: Numbers
    precision: tuple[Numbers, ...]
    """The inverse of the correlations."""
    shifts: Numbers

    def log_ratios(self, rows: Rows) -> Floats:
        return self.of_standard(((rows.x - self.centre) / self.unit).clip(-FARTHEST, FARTHEST))

    def of_standard(self, x: Floats) -> Floats:
        sharpness = np.sqrt(np.diag(self.precision))
        z = (x @ np.array(self.precision) / sharpness)[..., None]
        sizes = np.outer(sharpness, self.shifts)
        ratios = sizes * z - sizes**2 / 2
        # A step in one column upsets what is predicted for the others too. So no column gets more
        # than it would beside a step of any size in the column that stands out most.
        behind = (np.square(z).max(-2, keepdims=True) - np.square(z)) / 2
        lead = np.where(behind == 0, ratios, -np.inf).max((-2, -1), keepdims=True)
        ratios = np.minimum(ratios, np.maximum(lead - behind, 0))
        return np.asarray(ratios.reshape(*x.shape[:-1], -1))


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
        size, covariances = len(self.covariance), []
        for shape in self.shapes:
            more, less = (np.reshape(rows, (-1, size)) for rows in (shape.wider, shape.narrower))
            covariances.append(np.array(self.covariance) + more.T @ more - less.T @ less)
        return laws_of(np.array([shape.mean for shape in self.shapes]), np.array(covariances))

    def log_ratios(self, rows: Rows) -> Floats:
        windows = self.standard.windows(rows)
        logs = log_densities(self.laws, windows, self.df)
        # Each row is in several windows, and must count once.
        ratios = (logs[:, 1:] - logs[:, :1]) / (self.lags + 1)
        ratios[np.isnan(windows[:, : rows.x.shape[1]]).all(1)] = np.nan
        if self.needs_times:
            ratios[np.isnan(rows.seconds)] = np.nan
        return ratios

    def weigh(self, log_ratios: Floats) -> Floats:
        evidence = super().weigh(log_ratios) - self.handicaps
        if self.caps is None:
            return evidence
        best = evidence.max(-1, keepdims=True).clip(0)
        return np.maximum(evidence - best, -self.caps[1]) + np.minimum(best, self.caps[0])

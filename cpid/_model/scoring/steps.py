"""Evidence of a step in one column's level, or of a change in its spread.

The column's cycle and what its last rows predict are taken off. What is left, the *residual*,
follows a t law with its own scale on each side. A step shows whole in the first residual, and less
in later ones, as the prediction catches up: those are the step's states.
"""

from typing import Literal

import numpy as np
from pydantic import FiniteFloat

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
from cpid._types import Floats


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
    def hysteresis(self) -> Floats:
        return np.asarray(super().hysteresis + self.weight * np.array(self.tolerances))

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

    def plain_log_ratios(self, rows: Rows, centre: Numbers, unit: Numbers) -> Floats:
        level, sd = centre[self.column], unit[self.column]
        normal = {"cycle": None, "memory": (), "df": None, "level": level, "scales": (sd, sd)}
        return self.model_copy(update=normal).log_ratios(rows)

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

    def describe(self) -> str:
        skewed = max(self.scales) > 1.25 * min(self.scales)
        parts = [describe_tails(self.df), *["skewed"] * skewed]
        parts += [f"with a {self.cycle.period} cycle"] if self.cycle else []
        last = "row" if self.lags == 1 else f"{self.lags} rows"
        return ", ".join([*parts, f"predicted from the last {last}" if self.lags else "no memory"])

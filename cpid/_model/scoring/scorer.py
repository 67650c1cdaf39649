"""What every scorer provides."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, FiniteFloat

from cpid._model.validation import Table
from cpid._types import Floats

Numbers = tuple[FiniteFloat, ...]
Size = Annotated[FiniteFloat, Field(gt=0)]
Index = Annotated[int, Field(ge=0)]

FARTHEST = 1e6
"""A value is moved in to this many scales from the centre, so that its square keeps some digits."""


class Rows(NamedTuple):
    x: Floats
    """A column for each observed variable, with NaN for missing. Symbols are their indices."""
    seconds: Floats
    """Each row's time since 1970, or NaN."""

    def take(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(self.x[rows], self.seconds[rows])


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
    def hysteresis(self) -> Floats:
        """For each state, evidence that is taken off every row except while an alarm is held."""
        return np.zeros(sum(self.lengths))

    def log_ratios(self, rows: Rows) -> Floats:
        """A column for each state. A row is NaN if what it needs is missing."""
        raise NotImplementedError

    def weigh(self, log_ratios: Floats) -> Floats:
        """The evidence. States run along the last axis."""
        return self.weight * log_ratios - self.hysteresis

    def plain_log_ratios(self, rows: Rows, centre: Numbers, unit: Numbers) -> Floats | None:
        """What CUSUM would add up: a column for each alternative, under independent simple laws.

        `centre` and `unit` are the healthy means and standard deviations. None if CUSUM has no
        counterpart of this scorer.
        """
        return self.log_ratios(rows)

    def describe(self) -> str:
        raise NotImplementedError


def lagged(x: Floats, lag: int) -> Floats:
    """The rows `lag` steps earlier, with NaN before the first."""
    earlier = np.full(x.shape, np.nan)
    earlier[lag:] = x[: max(0, len(x) - lag)]
    return earlier


def describe_tails(df: float | None) -> str:
    return "normal" if df is None else f"heavy-tailed (Student's t, {df:g} degrees of freedom)"

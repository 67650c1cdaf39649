"""Evidence from counts and from symbols."""

from typing import Literal

import numpy as np
from pydantic import FiniteFloat

from cpid._model.scoring.cycle import Cycle
from cpid._model.scoring.scorer import Index, Numbers, Rows, Scorer, Size
from cpid._types import Floats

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

    def plain_log_ratios(self, rows: Rows, centre: Numbers, unit: Numbers) -> Floats:
        return self.model_copy(update={"cycle": None}).log_ratios(rows)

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

    def describe(self) -> str:
        if self.family == "binomial":
            trials = f"{self.size:g}" if self.trials_column is None else "a varying number of"
            return f"binomial counts in {trials} trial(s), with a chance of {self.means[0]:.3g}"
        law = "Poisson" if self.family == "poisson" else "overdispersed (negative binomial)"
        cycle = f" and a {self.cycle.period} cycle" if self.cycle else ""
        return f"{law} counts with a mean of {self.means[0]:.3g}{cycle}"


class Symbols(Scorer):
    kind: Literal["symbols"] = "symbols"
    probs: tuple[Numbers, ...]
    """A row for the healthy regime and for each alternative; a column for each symbol."""

    def log_ratios(self, rows: Rows) -> Floats:
        logs, x = np.log(self.probs).T, rows.x[:, 0]
        known = (x >= 0) & (x < len(logs))
        ratios = (logs[:, 1:] - logs[:, :1])[np.where(known, x, 0).astype(int)]
        return np.where(known[:, None], ratios, np.nan)

    def describe(self) -> str:
        return f"{len(self.probs[0])} symbols"

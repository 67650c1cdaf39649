"""Evidence from counts and from symbols."""

from typing import Literal

import numpy as np
from pydantic import FiniteFloat

from cpid._model.scoring.scorer import Index, Numbers, Rows, Scorer, Size
from cpid._types import Floats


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

    def trials(self, rows: Rows) -> Floats:
        fixed = self.trials_column is None
        return np.full(len(rows.x), self.size) if fixed else rows.x[:, self.trials_column]

    def log_ratios(self, rows: Rows) -> Floats:
        return self.of_counts(rows.x[:, self.column], self.trials(rows))

    def of_counts(self, x: Floats, trials: Floats) -> Floats:
        mean = np.array(self.means)
        if self.family == "poisson":
            slope, cost = np.log(mean), mean
        elif self.family == "binomial":
            slope, cost = np.log(mean) - np.log1p(-mean), -np.log1p(-mean)
        else:
            slope, cost = -np.log1p(self.size / mean), np.log1p(mean / self.size)
        x = x.clip(-1e100, 1e100)
        return x[..., None] * (slope[1:] - slope[0]) - trials[..., None] * (cost[1:] - cost[0])

    def describe(self) -> str:
        if self.family == "binomial":
            trials = f"{self.size:g}" if self.trials_column is None else "a varying number of"
            return f"binomial counts in {trials} trial(s), with a chance of {self.means[0]:.3g}"
        law = "Poisson" if self.family == "poisson" else "overdispersed (negative binomial)"
        return f"{law} counts with a mean of {self.means[0]:.3g}"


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

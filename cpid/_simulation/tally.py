"""From where each rule stopped on each path to risks and rates."""

import math
from dataclasses import dataclass

import numpy as np

from cpid._simulation.kernels.sums import CAPPED, CONFUSION, MEASURES, SQUARES, Prices
from cpid._types import Floats


@dataclass
class Tally:
    """Sums over paths, for one rule or, along the first axis, for several."""

    sums: Floats
    m: int

    @classmethod
    def of(cls, sums: Floats, prices: Prices) -> "Tally":
        return cls(sums.transpose(0, 2, 1).reshape(-1, sums.shape[1]), prices.a.shape[1])

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.sums + other.sums, self.m)

    def __getitem__(self, rule: int) -> "Tally":
        return Tally(self.sums[rule], self.m)

    # The rest is for a single rule.

    @property
    def confusion(self) -> Floats:
        return self.sums[CONFUSION:].reshape(self.m + 1, self.m)

    @property
    def paths(self) -> int:
        return int(self.confusion.sum())

    @property
    def capped(self) -> int:
        return int(self.sums[CAPPED])

    def estimates(self) -> dict[str, float]:
        """Each measure's mean, and its standard error."""
        n, confusion = self.paths, self.confusion
        counts = confusion[0].sum(), confusion[1:].sum() - confusion[1:].trace()
        means = np.append(self.sums[:SQUARES], counts) / n
        squares = np.append(self.sums[SQUARES:CAPPED], counts) / n
        errors = np.sqrt(np.maximum(squares - means**2, 0) / (n - 1 or np.nan))
        names = (*MEASURES, "false_alarm_rate", "misidentification_rate")
        found = dict(zip(names, means.tolist(), strict=True))
        found |= {f"{name}_se": se for name, se in zip(names, errors.tolist(), strict=True)}
        if found["run_length"]:
            # Where the change is too rare to have been drawn, all paths cost nearly the same.
            unseen = found["reduced_risk"] / n
            found["reduced_risk_se"] = math.hypot(found["reduced_risk_se"], unseen)
        return found

"""Counts that vary more than Poisson's: their variance is mean + mean^2 / size."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cpid._jit import leaf
from cpid._model.families.law import Compiled, Discrete, Law, Sample, stats
from cpid._model.validation import Number
from cpid._types import Floats

LARGEST_SIZE = 1e6


class NegativeBinomial(Discrete):
    family = "negative_binomial"
    mean: Annotated[Number, Field(gt=0, le=1e9)]
    size: Annotated[Number, Field(gt=0, le=LARGEST_SIZE)]

    def frozen(self) -> Any:
        return stats().nbinom(self.size, self.size / (self.size + self.mean))

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        constant = -self.size * math.log1p(self.mean / self.size) - math.lgamma(self.size)
        return Compiled([self.size, -math.log1p(self.size / self.mean), constant], _density)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        x = sample.within(cls.family, lambda x: (x >= 0) & (x % 1 == 0))
        # Half an event keeps what was never seen from being impossible.
        mean = max(float(x.mean()), 0.5 / len(x))
        return {"mean": mean, "size": size_for(mean**2, float(x.var(ddof=1)) - mean)}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return {"mean": scale * self.mean + shift * (self.mean + self.mean**2 / self.size) ** 0.5}


def size_for(mean_squared: float, excess_variance: float) -> float:
    return min(mean_squared / max(excess_variance, 1e-300), LARGEST_SIZE)


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    size, slope, constant = numbers[0], numbers[1], numbers[2]
    for n in range(count):
        k, out[n] = min(x[n, 0], 1e150), -np.inf
        if k >= 0 and k == np.floor(k):
            out[n] = constant + k * slope + (math.lgamma(k + size) - math.lgamma(k + 1))

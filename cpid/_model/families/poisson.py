"""Counts of independent events."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cpid._jit import leaf
from cpid._model.families.law import Compiled, Discrete, Law, Sample, stats
from cpid._model.validation import Number
from cpid._types import Floats


class Poisson(Discrete):
    family = "poisson"
    scipy_name = "poisson"
    rate: Annotated[Number, Field(ge=0, le=1e9)]

    def frozen(self) -> Any:
        return stats().poisson(self.rate)

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        return Compiled([self.rate, math.log(self.rate) if self.rate else -math.inf], _density)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        x = sample.within(cls.family, lambda x: (x >= 0) & (x % 1 == 0))
        # Half an event keeps what was never seen from being impossible.
        return {"rate": max(float(x.mean()), 0.5 / len(x))}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return {"rate": scale * self.rate + shift * self.rate**0.5}

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        return None if given["loc"] else {"rate": given["mu"]}


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    for n in range(count):
        k, out[n] = min(x[n, 0], 1e150), -np.inf
        if k >= 0 and k == np.floor(k):
            out[n] = -numbers[0] + (k * numbers[1] if k else 0.0) - math.lgamma(k + 1)

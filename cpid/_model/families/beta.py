"""Proportions, from 0 to 1."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cpid._jit import inline, leaf
from cpid._model.families.gamma import log_power
from cpid._model.families.law import Compiled, Continuous, Law, Sample, stats
from cpid._model.kernels.random import log_gamma
from cpid._model.validation import Positive
from cpid._types import Floats, Ints

# Half the distance between floats just below 1.
_HALF_STEP = 2.0**-54


class Beta(Continuous):
    family = "beta"
    scipy_name = "beta"
    a: Positive
    b: Positive

    def frozen(self) -> Any:
        return stats().beta(self.a, self.b)

    def score(self) -> tuple[float, float, float, float]:
        return 0, 0, self.a - 1, 1 - self.b

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        return Compiled([self.a, self.b, constant], _density, _sampler)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        x = sample.within(cls.family, lambda x: (x >= 0) & (x <= 1))
        sample.refuse_constant(cls.family)
        mean = float(x.mean())
        size = max(mean * (1 - mean) / float(x.var()) - 1, 1e-3)
        return {"a": mean * size, "b": (1 - mean) * size}

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        standard = (given["loc"], given["scale"]) == (0, 1)
        return {"a": given["a"], "b": given["b"]} if standard else None


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    a, b = numbers[0], numbers[1]
    for n in range(count):
        out[n] = -np.inf
        if 0 <= x[n, 0] <= 1:
            out[n] = numbers[2] + log_power(x[n, 0], a) + _log_power_near_one(1 - x[n, 0], b)


@inline
def _log_power_near_one(rest: float, b: float) -> float:
    """log rest^(b - 1), averaged over the values of x that round to this one.

    With b = 0.02, half of all draws round to exactly 1. Only their mass is a true likelihood.
    """
    if rest > 1e-9:
        return (b - 1) * math.log(rest)
    low, high = max(rest - _HALF_STEP, 0.0), rest + _HALF_STEP
    share = -math.expm1(b * math.log(low / high)) if low else 1.0
    return b * math.log(high) + math.log(share / (b * (high - low)))


@leaf
def _sampler(numbers: Floats, states: Ints, words: Ints, count: int, x: Floats) -> None:
    for n in range(count):
        log_a, word = log_gamma(numbers[states[n], 0], words[n])
        log_odds = log_a - log_gamma(numbers[states[n], 1], word)[0]
        # The smaller of x and 1 - x is found first, so that x is rounded only once.
        odds = math.exp(-abs(log_odds))
        x[n, 0] = 1 - odds / (1 + odds) if log_odds > 0 else odds / (1 + odds)

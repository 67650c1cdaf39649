"""Positive values, such as the time until several events have happened."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cpid._jit import inline, leaf
from cpid._model.families.law import TINY, Compiled, Continuous, Law, Sample, stats
from cpid._model.kernels.random import log_gamma, uniform
from cpid._model.validation import Positive
from cpid._types import Floats, Ints


class Gamma(Continuous):
    family = "gamma"
    scipy_name = "gamma"
    shape: Positive
    rate: Positive

    def frozen(self) -> Any:
        return stats().gamma(self.shape, scale=1 / self.rate)

    def score(self) -> tuple[float, float, float, float]:
        return -self.rate, 0, self.shape - 1, 0

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return Compiled([self.shape, self.rate, constant], _density, _sampler)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        x = sample.within(cls.family, lambda x: x >= 0)
        sample.refuse_constant(cls.family)
        mean = float(x.mean())
        # A value of 0 leaves the likelihood with no maximum, so the moments are matched instead.
        shape = float(stats().gamma.fit(x, floc=0)[0] if x.all() else mean**2 / x.var())
        return {"shape": shape, "rate": shape / mean}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return None if shift else {"rate": self.rate / scale}

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        return None if given["loc"] else {"shape": given["a"], "rate": 1 / given["scale"]}


@inline
def log_power(x: float, shape: float) -> float:
    """log x^(shape - 1). Values up to TINY are one observation, so they get its mean over them."""
    if shape == 1:
        return 0.0
    return (shape - 1) * math.log(max(x, TINY)) - (math.log(shape) if x <= TINY else 0.0)


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    for n in range(count):
        value = min(x[n, 0], 1e150)
        inside = numbers[2] + log_power(value, numbers[0]) - numbers[1] * value
        out[n] = inside if value >= 0 else -np.inf


@leaf
def _sampler(numbers: Floats, states: Ints, words: Ints, count: int, x: Floats) -> None:
    for n in range(count):
        shape, rate = numbers[states[n], 0], numbers[states[n], 1]
        if shape == 1:
            x[n, 0] = -math.log(uniform(words[n])) / rate
        else:
            x[n, 0] = math.exp(log_gamma(shape, words[n])[0] - math.log(rate))

"""Independent standard normal variables, of which one may be shifted.

It is a multivariate normal law whose table and arithmetic do not grow with the square of its size.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from cpid._jit import leaf
from cpid._model.families.law import Compiled, Continuous, Law, stats
from cpid._model.families.normal import Normal
from cpid._model.kernels.random import normal
from cpid._model.validation import Number, Whole
from cpid._types import Floats, Ints

# A row's evidence is scaled down to this, so that ratios stay above the monitor's floor.
_MOST_EVIDENCE = 300.0


def scores_of(evidence: Floats, strengths: Floats, offset: float = 0) -> Floats:
    """Those with this evidence: a score s of strength d has the log ratio d s - d^2 / 2."""
    evidence = evidence / (evidence.max(-1, keepdims=True) / _MOST_EVIDENCE).clip(1)
    return np.ascontiguousarray(
        (evidence.clip(-_MOST_EVIDENCE) + offset) / strengths + strengths / 2
    )


class Scores(Continuous):
    family = "scores"
    count: Annotated[Whole, Field(ge=1, le=1000)]
    shifted: Annotated[Whole, Field(ge=1)] = 1
    """Which one has the mean `strength`, counting from 1."""
    strength: Number = 0

    @model_validator(mode="after")
    def _is_among_them(self) -> Self:
        if self.shifted > self.count:
            raise ValueError(f"shifted must be from 1 to {self.count}")
        return self

    @property
    def dimension(self) -> int:
        return self.count

    @property
    def mean(self) -> Floats:
        return self.strength * (np.arange(1.0, self.count + 1) == self.shifted)

    @property
    def cov(self) -> Floats:
        return np.eye(self.count)

    def frozen(self) -> Any:
        if self.count == 1:
            return self.simplest().frozen()
        return stats().multivariate_normal(
            self.mean, stats().Covariance.from_diagonal(self.cov.sum(0))
        )

    def simplest(self) -> Law:
        return self if self.count > 1 else Normal(name=self.name, mean=self.strength, sd=1)

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        # Among its own kind the density is taken against the unshifted law, which is quicker.
        alone = all(isinstance(law, Scores) for law in peers)
        return Compiled([self.shifted - 1, self.strength, not alone], _density, _sampler)


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    shifted, strength = int(numbers[0]), numbers[1]
    for n in range(count):
        out[n] = strength * (x[n, shifted] - strength / 2)
        for k in range(x.shape[1] if numbers[2] else 0):
            out[n] -= (x[n, k] ** 2 + math.log(2 * math.pi)) / 2


@leaf
def _sampler(numbers: Floats, states: Ints, words: Ints, count: int, x: Floats) -> None:
    for n in range(count):
        law, word = numbers[states[n]], words[n]
        for k in range(x.shape[1]):
            x[n, k], word = normal(word)
        x[n, int(law[0])] += law[1]

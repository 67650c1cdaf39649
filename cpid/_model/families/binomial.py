"""The number of successes in a fixed number of trials."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cpid._errors import InputError
from cpid._jit import leaf
from cpid._model.families.law import Compiled, Discrete, Law, Sample, stats
from cpid._model.validation import Probability, Whole
from cpid._types import Floats


class Binomial(Discrete):
    family = "binomial"
    scipy_name = "binom"
    trials: Annotated[Whole, Field(ge=1, le=10**9)]
    prob: Probability

    def frozen(self) -> Any:
        return stats().binom(self.trials, self.prob)

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        with np.errstate(divide="ignore"):
            logs = [np.log(self.prob), np.log1p(-self.prob)]
        return Compiled([math.lgamma(self.trials + 1), self.trials, *logs], _density)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        if (trials := sample.trials) is None:
            raise InputError("trials: is required for the binomial family")
        x = sample.within(cls.family, lambda x: (x >= 0) & (x <= trials) & (x % 1 == 0))
        # Half a success or failure keeps what was never seen from being impossible.
        least = 0.5 / len(x)
        return {"trials": trials, "prob": min(max(float(x.mean()), least), trials - least) / trials}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return None if shift else {"prob": scale * self.prob}

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        return None if given["loc"] else {"trials": given["n"], "prob": given["p"]}


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    constant, trials, log_success, log_failure = numbers[0], numbers[1], numbers[2], numbers[3]
    for n in range(count):
        k, out[n] = x[n, 0], -np.inf
        if 0 <= k <= trials and k == np.floor(k):
            choices = constant - math.lgamma(k + 1) - math.lgamma(trials - k + 1)
            # No successes have probability 1 even where the chance of one is 0.
            successes = k * log_success if k else 0.0
            out[n] = choices + successes + ((trials - k) * log_failure if k < trials else 0.0)

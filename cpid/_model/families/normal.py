"""The normal law of one variable."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cpid._jit import leaf
from cpid._model.families.law import Compiled, Continuous, Functions, Law, Sample, stats
from cpid._model.kernels.random import normal, quick_normal
from cpid._model.validation import Number, Positive
from cpid._types import Floats, Ints

# An observation is moved in to this many standard deviations from the means. Further out, its
# square would swamp the differences between the laws.
REACH = 1e7
# Fitting gives a column that never changes this share of the spread of all the regimes.
LEAST_SPREAD = 1e-3


class Normal(Continuous):
    family = "normal"
    scipy_name = "norm"
    mean: Number
    sd: Positive

    def frozen(self) -> Any:
        return stats().norm(self.mean, self.sd)

    def plain(self) -> Functions:
        from scipy.special import ndtr, ndtri

        return Functions(
            support=lambda: (-math.inf, math.inf),
            logpdf=self.log_density,
            cdf=lambda x: ndtr((x - self.mean) / self.sd),
            sf=lambda x: ndtr((self.mean - x) / self.sd),
            ppf=lambda u: self.mean + self.sd * ndtri(u),
            isf=lambda u: self.mean - self.sd * ndtri(u),
        )

    def log_density(self, x: Floats) -> Floats:
        return -(((x - self.mean) / self.sd) ** 2) / 2 - math.log(self.sd * math.sqrt(2 * math.pi))

    def score(self) -> tuple[float, float, float, float]:
        return self.mean / self.sd**2, -1 / self.sd**2, 0, 0

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        low, high = -1e150, 1e150
        if len(normals := [law for law in peers if isinstance(law, Normal)]) == len(peers):
            low = min(law.mean - REACH * law.sd for law in normals)
            high = max(law.mean + REACH * law.sd for law in normals)
        constant = -math.log(self.sd) - math.log(2 * math.pi) / 2
        return Compiled([self.mean, self.sd, constant, low, high], _density, _sampler)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        return {"mean": float(sample.x.mean()), "sd": float(np.sqrt(covariance(sample)[0, 0]))}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return {"mean": self.mean + shift * self.sd, "sd": scale * self.sd}

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        return {"mean": given["loc"], "sd": given["scale"]}


def covariance(sample: Sample) -> Floats:
    """The sample's, with a little variance for each column that never changes."""
    cov, pooled = np.atleast_2d(np.cov(sample.x.T)), sample.pooled
    for k in np.flatnonzero(np.ptp(sample.x, axis=0) == 0):
        scale = pooled[:, k].std() if np.ptp(pooled[:, k]) else abs(pooled[0, k]) or 1
        cov[k, k] += (LEAST_SPREAD * scale) ** 2
    return cov


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    mean, per_sd, constant = numbers[0], 1 / numbers[1], numbers[2]
    low, high = numbers[3], numbers[4]
    # With no branch in it, this loop runs in vector lanes.
    for n in range(count):
        value = low if x[n, 0] < low else high if x[n, 0] > high else x[n, 0]
        z = abs(value - mean) * per_sd
        z = z if z < 1e150 else 1e150
        out[n] = constant - 0.5 * z * z


@leaf
def _sampler(numbers: Floats, states: Ints, words: Ints, count: int, x: Floats) -> None:
    for n in range(count):
        i = np.uint64(states[n])
        z, found = quick_normal(words[n])
        x[n, 0] = numbers[i, 0] + numbers[i, 1] * (z if found else normal(words[n])[0])

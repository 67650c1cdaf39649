"""The normal law of several variables.

Nothing here depends on the variables' units: the covariance is used only through its Cholesky
factor, which is found from the correlations.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from cpid._jit import leaf
from cpid._model.families.law import Compiled, Continuous, Law, Sample, stats
from cpid._model.families.normal import LEAST_SPREAD, REACH, Normal, covariance
from cpid._model.kernels.random import normal
from cpid._model.validation import Number
from cpid._types import Floats, Ints


class MultivariateNormal(Continuous):
    family = "multivariate_normal"
    fits_columns = True
    mean: Annotated[tuple[Number, ...], Field(min_length=1, max_length=200)]
    cov: tuple[tuple[Number, ...], ...]

    @model_validator(mode="after")
    def _is_covariance(self) -> Self:
        size = len(self.mean)
        if len(self.cov) != size or any(len(row) != size for row in self.cov):
            raise ValueError(f"cov must be {size} rows of {size}, to match mean")
        cov = np.array(self.cov)
        scale = np.sqrt(np.abs(np.diag(cov)))
        if (np.abs(cov - cov.T) > 1e-9 * np.outer(scale, scale)).any():
            raise ValueError("cov must be symmetric")
        with suppress(np.linalg.LinAlgError):
            if (np.diag(cov) > 0).all() and np.isfinite(factors(cov)).all():
                return self
        raise ValueError("cov must be positive definite")

    @property
    def dimension(self) -> int:
        return len(self.mean)

    def frozen(self) -> Any:
        if self.dimension == 1:
            return self.simplest().frozen()
        # Given the matrix itself, SciPy takes a small variance beside a large one to be zero.
        root = stats().Covariance.from_cholesky(factors(np.array(self.cov))[0])
        return stats().multivariate_normal(self.mean, root)

    def simplest(self) -> Law:
        if self.dimension > 1:
            return self
        return Normal(name=self.name, mean=self.mean[0], sd=math.sqrt(self.cov[0][0]))

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        root, whiten = factors(np.array(self.cov))
        constant = -np.log(np.diag(root)).sum() - self.dimension * math.log(2 * math.pi) / 2
        # An outlier is moved towards one centre for all the laws, until it is within reach.
        laws = [law for law in peers if isinstance(law, MultivariateNormal)]
        centre = np.array(laws[0].mean)
        sds = np.sqrt([[row[k] for k, row in enumerate(law.cov)] for law in laws])
        reach = (np.abs([law.mean for law in laws] - centre) + REACH * sds).max(0)
        numbers = np.concatenate([self.mean, centre, reach, root.flat, whiten.flat, [constant]])
        return Compiled(numbers.tolist(), _density, _sampler)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        cov = covariance(sample)
        if is_singular(cov):
            cov += LEAST_SPREAD**2 * np.diag(np.diag(cov))
        return {"mean": sample.x.mean(0).tolist(), "cov": cov.tolist()}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return None if shift else {"cov": (scale**2 * np.array(self.cov)).tolist()}


def factors(cov: Floats) -> tuple[Floats, Floats]:
    """The lower triangular root of a covariance, and that root's inverse."""
    sd = np.sqrt(np.diag(cov))
    root = np.linalg.cholesky(cov / sd / sd[:, None])
    return root * sd[:, None], np.tril(np.linalg.inv(root)) / sd


def is_singular(cov: Floats) -> bool:
    sd = np.sqrt(np.diag(cov))
    return bool(np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < 1e-10)


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    size = x.shape[1]
    mean, centre, reach = numbers, numbers[size:], numbers[2 * size :]
    whiten = numbers[3 * size + size * size :]
    for n in range(count):
        shrink, squares = 1.0, 0.0
        for k in range(size):
            shrink = min(shrink, reach[k] / abs(x[n, k] - centre[k]))
        for row in range(size):
            z, weights = 0.0, whiten[row * size :]
            for k in range(row + 1):
                z += weights[k] * (shrink * (x[n, k] - centre[k]) + (centre[k] - mean[k]))
            squares += z * z
        out[n] = whiten[size * size] - 0.5 * squares


@leaf
def _sampler(numbers: Floats, states: Ints, words: Ints, count: int, x: Floats) -> None:
    size = x.shape[1]
    for n in range(count):
        law, word = numbers[states[n]], words[n]
        for k in range(size):
            x[n, k] = law[k]
        for k in range(size):
            z, word = normal(word)
            for row in range(k, size):
                x[n, row] += law[3 * size + row * size + k] * z

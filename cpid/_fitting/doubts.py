"""Signs that a fitted model does not suit its data."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from cpid._fitting.checks import misshapen, normal_scores
from cpid._fitting.estimate import Samples
from cpid._model.coarse import coarse_laws
from cpid._model.families.multivariate_normal import is_singular
from cpid._model.problem import Problem

_FEWEST_ROWS = 30
_CORRELATED = 0.2
_SLOWEST = 1000
# A large misfit puts the edge of this tail off by so many standard deviations.
_TAIL, _OFF = 0.01, 0.5
# Symbols are tested for autocorrelation on this many rows, as each takes a column of its own.
_MOST_ROWS = 200_000


def doubts(problem: Problem, samples: Samples) -> Iterator[str]:
    for name, x in samples.items():
        law = problem._space._given[problem.names.index(name)]
        # Too few rows, or dependent ones, would spoil the test of their shape.
        yield from list(_of_sample(name, law.family, x)) or _of_shape(name, law, x[:_MOST_ROWS])
    roots = np.sqrt(coarse_laws(problem._space))
    distance = -np.log((roots.T @ roots).clip(1e-300, 1))
    for (i, one), (j, other) in itertools.combinations(enumerate(problem.names), 2):
        # Between two samples of one law, 8 n times Bhattacharyya's distance is about chi-squared.
        noise = (
            sum(1 / len(samples[name]) for name in (one, other))
            if {one, other} <= set(samples)
            else 0
        )
        if 8 * distance[i, j] < 9 * noise:
            yield (
                f"{one} and {other} cannot be told apart: they differ by no more than sampling "
                "error"
            )
        elif distance[i, j] * _SLOWEST < 1:
            yield f"{one} and {other} can hardly be told apart: it takes thousands of observations"


def _of_sample(name: str, family: str, x: np.ndarray) -> Iterator[str]:
    count, size = x.shape
    if count < max(_FEWEST_ROWS, 10 * size):
        yield f"{name} has too few rows ({count}) for its law to be known well"
    if (x == x[0]).all(0).any():
        yield f"{name} has zero variance: its values never change, so its spread is a guess"
        return
    if family == "categorical":
        rows = x[:_MOST_ROWS, 0]
        seen = list(dict.fromkeys(rows.tolist()))[:20]
        if len(seen) < 2:
            return
        x, count = np.column_stack([rows == symbol for symbol in seen]), len(rows)
    centred = x - x.mean(0)
    lagged = (centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0)
    worst = lagged[np.abs(lagged).argmax()]
    if abs(worst) > max(_CORRELATED, 3 / count**0.5):
        yield (
            f"{name} shows autocorrelation ({worst:.2f} at lag 1), but the model takes "
            "observations to be independent, so its error rates will be off; `train` allows "
            "for that"
        )
    if size > 1 and is_singular(np.cov(x.T)):
        yield f"{name} has a column that the others determine; leave it out"
    if family == "poisson" and abs(np.log(ratio := x.var() / x.mean())) > max(
        0.4, 4 * (2 / count) ** 0.5
    ):
        yield f"{name} has a variance {ratio:.2g} times its mean, unlike a Poisson law"


def _of_shape(name: str, law: Any, x: np.ndarray) -> Iterator[str]:
    """With many rows no law passes every test, so the misfit must also be large."""
    if law.family in ("categorical", "bernoulli") or (x == x[0]).all(0).any():
        return
    if x.shape[1] > 1:
        columns = list(((x - x.mean(0)) / x.std(0)).T)
    else:
        columns = [normal_scores(law.frozen(), x[:, 0])]
    expected = stats.norm.ppf([_TAIL, 1 - _TAIL])
    for z in columns:
        off = np.abs(np.quantile(z, [_TAIL, 1 - _TAIL]) - expected).max() > _OFF
        if misshapen(z) and (off or np.abs(z).max() > 6):
            yield (
                f"{name} has skew, tails or outliers that a {law.family} law does not give, so its "
                "error rates will be off; `train` allows for that"
            )
            return

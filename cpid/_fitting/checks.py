"""Tests of whether rows are independent draws from a fitted law.

Each takes *normal scores*: the rows, transformed so that they are standard normal if the law is
right. A test rejects a right law about once in a thousand times.
"""

from typing import Any

import numpy as np
from scipy import stats

from cpid._types import Floats

LEVEL = 1e-3
_LAGS = 10


def normal_scores(law: Any, x: Floats) -> Floats:
    """For a frozen SciPy law. A count gets a seeded, random place within its own probability."""
    below, above = law.cdf(x), law.sf(x)
    if hasattr(law, "pmf"):
        part = np.random.default_rng(0).random(len(x)) * law.pmf(x)
        below, above = below - part, above + part
    z = stats.norm.isf(np.minimum(below, above).clip(1e-300))
    return np.where(below < above, -z, z)


def misshapen(z: Floats) -> bool:
    """Whether the spread, skew or tails are wrong, or one value is too far out."""
    if len(z) < 8 or not np.ptp(z):
        return not np.ptp(z)
    spread = stats.chi2(len(z))
    chances = (
        2 * min(spread.cdf(z @ z), spread.sf(z @ z)),
        stats.skewtest(z).pvalue,
        stats.kurtosistest(z).pvalue if len(z) >= 20 else 1,
        2 * len(z) * stats.norm.sf(np.abs(z).max()),
    )
    return bool(min(chances) < LEVEL / 2)


def dependent(z: Floats) -> bool:
    """Whether the values or their sizes are autocorrelated, or wander over longer stretches."""
    if len(z) < 8 or not np.ptp(z):
        return False
    chances = [_ljung_box(z, 1), _ljung_box(z, _LAGS), _ljung_box(np.abs(z), _LAGS)]
    for blocks in {4, 16, len(z) // 16}:
        if 2 <= blocks <= len(z) // 4:
            means = z[: len(z) // blocks * blocks].reshape(blocks, -1).mean(1)
            chances.append(stats.chi2.sf(len(z) * means.var() / z.var(), blocks - 1))
    return bool(min(chances) < LEVEL / 3)


def _ljung_box(z: Floats, most: int) -> float:
    n, centred, lags = len(z), z - z.mean(), np.arange(1, min(most, len(z) // 4) + 1)
    correlations = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred or 1)
    return float(stats.chi2.sf(n * (n + 2) * (correlations**2 / (n - lags)).sum(), len(lags)))

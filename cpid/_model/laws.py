"""Compiled densities of the built-in families, and the posterior recursion on one belief.

The laws of a problem are the rows of one array. A row holds its family's code, the interval to
which observations are clipped, and from `FIRST` on the numbers that `Regime.compiled` gave.
"""

import math

import numpy as np

from cpid._jit import inline, leaf
from cpid._types import Floats

NAMES = ("normal", "gamma", "beta", "multivariate_normal", "poisson", "binomial", "categorical")
NORMAL, GAMMA, BETA, MULTIVARIATE_NORMAL, POISSON, BINOMIAL, CATEGORICAL = range(len(NAMES))
CODE, LOW, HIGH, FIRST = range(4)

# No possible regime's likelihood ratio or posterior falls below this, so that none is stuck at 0.
# The product of two such numbers is still a normal float.
FLOOR = 1e-150
_LOG_FLOOR = math.log(FLOOR)
# Beyond this many standard deviations, squares would swamp the differences between regimes.
_REACH = 1e7


def pack(compiled: list[tuple[str, list[float]]]) -> Floats:
    """Lay out laws as the kernels read them."""
    laws = np.zeros((len(compiled), FIRST + max(len(numbers) for _, numbers in compiled)))
    for row, (name, numbers) in zip(laws, compiled, strict=True):
        row[CODE] = NAMES.index(name)
        row[FIRST : FIRST + len(numbers)] = numbers
    laws[:, LOW], laws[:, HIGH] = -1e150, 1e150
    if (laws[:, CODE] == NORMAL).all():
        mean, sd = laws[:, FIRST + 1], laws[:, FIRST + 2]
        laws[:, LOW], laws[:, HIGH] = (mean - _REACH * sd).min(), (mean + _REACH * sd).max()
    return laws


@inline
def log_density(laws: Floats, i: int, x: float) -> float:
    """log f_i(x) for a finite scalar x. At the ends of a support it is taken just inside."""
    code, constant = laws[i, CODE], laws[i, FIRST]
    x = min(max(x, laws[i, LOW]), laws[i, HIGH])
    if code == NORMAL:
        z = min(abs(x - laws[i, FIRST + 1]) * laws[i, FIRST + 3], 1e150)
        return constant - 0.5 * z * z
    if code == CATEGORICAL:
        return _log_categorical(laws, i, x)
    if x < 0:
        return -np.inf
    first = laws[i, FIRST + 1]
    if code == POISSON:
        if x != np.floor(x):
            return -np.inf
        return constant + _times(x, first) - math.lgamma(x + 1)
    second = laws[i, FIRST + 2]
    if code == BINOMIAL:
        if x != np.floor(x) or x > first:
            return -np.inf
        choices = constant - math.lgamma(x + 1) - math.lgamma(first - x + 1)
        return choices + _times(x, second) + _times(first - x, laws[i, FIRST + 3])
    power = 0.0 if first == 1 else (first - 1) * math.log(max(x, 1e-300))
    if code == GAMMA:
        return constant + power - second * x
    if x > 1:
        return -np.inf
    return constant + power + (second - 1) * math.log(max(1 - x, 2.0**-54))


@inline
def _times(count: float, log: float) -> float:
    return count * log if count else 0.0


@inline
def _log_categorical(laws: Floats, i: int, x: float) -> float:
    """The numbers are the count of symbols, their sorted values and their log-probabilities."""
    size = int(laws[i, FIRST])
    low, high = 0, size - 1
    if 0 <= x < size and laws[i, FIRST + 1 + int(x)] == x:
        low = high = int(x)
    while low < high:
        middle = (low + high) // 2
        if laws[i, FIRST + 1 + middle] < x:
            low = middle + 1
        else:
            high = middle
    return laws[i, FIRST + 1 + size + low] if laws[i, FIRST + 1 + low] == x else -np.inf


@inline
def log_likelihood(laws: Floats, x: Floats, out: Floats) -> None:
    """Write log f_i(x) for every regime; x has one entry for each column of the data."""
    size = len(x)
    if size == 1:
        for i in range(len(laws)):
            out[i] = log_density(laws, i, x[0])
        return
    mean, root = FIRST + 1, FIRST + 1 + size
    inverse = root + size * size
    shrink = 1.0
    for k in range(size):
        reach = 0.0
        for i in range(len(laws)):
            apart = abs(laws[i, mean + k] - laws[0, mean + k])
            reach = max(reach, apart + _REACH * laws[i, root + k * size + k])
        shrink = min(shrink, reach / abs(x[k] - laws[0, mean + k]))
    for i in range(len(laws)):
        total = 0.0
        for row in range(size):
            z = 0.0
            for k in range(row + 1):
                centre = laws[0, mean + k]
                deviation = shrink * (x[k] - centre) + (centre - laws[i, mean + k])
                z += laws[i, inverse + row * size + k] * deviation
            total += z * z
        out[i] = laws[i, FIRST] - 0.5 * total


@leaf
def log_likelihoods(laws: Floats, x: Floats, out: Floats) -> None:
    """`log_likelihood` for each row of x."""
    for n in range(len(x)):
        log_likelihood(laws, x[n], out[n])


@inline
def to_ratios(logs: Floats) -> bool:
    """Turn log-likelihoods into ratios to the largest, in place; False if all are impossible."""
    top = logs[0]
    for i in range(1, len(logs)):
        top = max(top, logs[i])
    for i in range(len(logs)):
        if logs[i] == -np.inf:
            logs[i] = 0.0
        else:
            logs[i] = 1.0 if logs[i] == top else math.exp(max(logs[i] - top, _LOG_FLOOR))
    return top > -np.inf


@inline
def advance(pi: Floats, leave: Floats, ratios: Floats, out: Floats) -> bool:
    """Write D_i(pi, x) / D(pi, x), equation (4); False if D is 0. `out` may not be `pi`.

    `leave` is (1 - p, p nu_1, ..., p nu_M) and `ratios` is proportional to f(x).
    """
    total = out[0] = pi[0] * leave[0] * ratios[0]
    for i in range(1, len(pi)):
        out[i] = (pi[i] + pi[0] * leave[i]) * ratios[i]
        total += out[i]
    scale = 1 / total
    for i in range(len(pi)):
        out[i] = floored(out[i] * scale)
    return total > 0


@inline
def floored(posterior: float) -> float:
    return max(posterior, FLOOR) if posterior > 0 else 0.0

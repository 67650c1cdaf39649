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
# log 2 in two parts, of which the first can be multiplied by a whole number exactly.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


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
    if code == NORMAL:
        return _log_normal(
            x, laws[i, LOW], laws[i, HIGH], constant, laws[i, FIRST + 1], laws[i, FIRST + 3]
        )
    x = min(x, laws[i, HIGH])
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
def _log_normal(
    x: float, low: float, high: float, constant: float, mean: float, per_sd: float
) -> float:
    x = low if x < low else high if x > high else x
    z = abs(x - mean) * per_sd
    z = z if z < 1e150 else 1e150
    return constant - 0.5 * z * z


@inline
def _times(count: float, log: float) -> float:
    return count * log if count else 0.0


@inline
def _log_categorical(laws: Floats, i: int, x: float) -> float:
    """The numbers are the count of symbols, their sorted values and their log-probabilities."""
    size = int(laws[i, FIRST])
    if 0 <= x < size and laws[i, np.uint64(FIRST + 1 + int(x))] == x:
        return laws[i, np.uint64(FIRST + 1 + size + int(x))]
    low, high = 0, size - 1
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


@leaf
def weigh(laws: Floats, x: Floats, count: int, ratios: Floats, top: Floats) -> None:
    """For the first `count` rows of x, write a column of `ratios`; see `to_ratios`."""
    if x.shape[1] > 1:
        for n in range(count):
            log_likelihood(laws, x[n], ratios[:, n])
    else:
        _log_densities(laws, x, count, ratios)
    to_ratios(ratios, count, top)


@inline
def _log_densities(laws: Floats, x: Floats, count: int, ratios: Floats) -> None:
    for i in range(len(laws)):
        logs = ratios[i]
        if laws[i, CODE] == NORMAL:
            # With no branch in it, this loop runs in vector lanes.
            row = (
                laws[i, LOW],
                laws[i, HIGH],
                laws[i, FIRST],
                laws[i, FIRST + 1],
                laws[i, FIRST + 3],
            )
            for n in range(count):
                logs[n] = _log_normal(x[n, 0], *row)
        elif laws[i, CODE] == CATEGORICAL:
            for n in range(count):
                logs[n] = _log_categorical(laws, i, x[n, 0])
        else:
            for n in range(count):
                logs[n] = log_density(laws, i, x[n, 0])


@leaf
def to_ratios(logs: Floats, count: int, top: Floats) -> None:
    """Turn columns of log-likelihoods into ratios to their largest, which is left in `top`.

    A column that is impossible under every regime becomes all ones: no evidence.
    """
    for n in range(count):
        top[n] = -np.inf
    for i in range(len(logs)):
        row = logs[i]
        for n in range(count):
            top[n] = row[n] if row[n] > top[n] else top[n]
    for i in range(len(logs)):
        row = logs[i]
        for n in range(count):
            below = row[n] - top[n]
            ratio = _exp(below if below > _LOG_FLOOR else _LOG_FLOOR)
            row[n] = ratio if row[n] > -np.inf else (0.0 if top[n] > -np.inf else 1.0)


@inline
def _exp(x: float) -> float:
    """exp on [-700, 0] to a few units in the last place; the C library's cannot be vectorised."""
    # Adding 1.5 * 2**52 rounds to a whole number, which then sits in the lowest bits.
    shifted = np.float64(x * (1 / math.log(2)) + 1.5 * 2.0**52)
    twos = shifted - 1.5 * 2.0**52
    rest = (x - twos * _LOG2_HIGH) - twos * _LOG2_LOW
    series = 0.0
    for term in _TAYLOR:
        series = series * rest + term
    return float(series * np.int64((shifted.view(np.int64) + 1023) << 52).view(np.float64))


@inline
def advance(pi: Floats, leave: Floats, ratios: Floats, out: Floats) -> float:
    """Write D_i(pi, x) / D(pi, x), equation (4), and return 1 / D. `out` may not be `pi`.

    `leave` is (1 - p, p nu_1, ..., p nu_M) and `ratios` is proportional to f(x).
    """
    total = out[0] = pi[0] * leave[0] * ratios[0]
    for i in range(1, len(pi)):
        out[i] = (pi[i] + pi[0] * leave[i]) * ratios[i]
        total += out[i]
    scale = 1 / total
    for i in range(len(pi)):
        out[i] = floored(out[i] * scale)
    return float(scale)


@inline
def floored(posterior: float) -> float:
    return max(posterior, FLOOR) if posterior > 0 else 0.0

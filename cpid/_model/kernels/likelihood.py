"""Likelihood ratios and draws for a batch of observations, by each law's own kernels."""

import math
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import call
from cpid._types import Floats, Ints

# No possible regime's likelihood ratio or posterior falls below this, so that none is stuck at 0.
# The product of two such numbers is still a normal float.
FLOOR = 1e-150
_LOG_FLOOR = math.log(FLOOR)
# log 2 in two parts, of which the first can be multiplied by a whole number exactly.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


class Laws(NamedTuple):
    """For each state, what its family's `Compiled` holds."""

    numbers: Floats
    kernel: Ints
    """The address of the density, or of the sampler."""


NO_LAWS = Laws(np.empty((0, 0)), np.empty(0, np.int64))
"""Stands in where only SciPy knows the laws."""


@leaf
def log_densities(laws: Laws, x: Floats, count: int, out: Floats) -> None:
    """Write log f_i(x): a row for each state, and a column for each of the first rows of x."""
    for i in range(len(laws.kernel)):
        call(laws.kernel[i], (laws.numbers[i], x, count, out[i]))


@inline
def weigh(laws: Laws, x: Floats, count: int, ratios: Floats, top: Floats) -> None:
    """For the first `count` rows of x, write a column of `ratios`; see `to_ratios`."""
    log_densities(laws, x, count, ratios)
    to_ratios(ratios, count, top)


@inline
def draw(laws: Laws, states: Ints, words: Ints, count: int, x: Floats) -> None:
    """Fill the first rows of x from the laws of their states, given random bits for each."""
    one_family = True
    for address in laws.kernel:
        one_family &= address == laws.kernel[0]
    rows = count if one_family else 1
    for n in range(0, count, rows):
        call(laws.kernel[states[n]], (laws.numbers, states[n:], words[n:], rows, x[n:]))


@leaf
def to_ratios(logs: Floats, count: int, top: Floats) -> None:
    """Turn columns of log-likelihoods into ratios to their largest, which is left in `top`.

    A column that is impossible under every law becomes all ones: no evidence.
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

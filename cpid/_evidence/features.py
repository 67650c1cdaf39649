"""Causal features of each column over several time scales, for a classifier to judge."""

import math

from cpid._jit import inline, leaf
from cpid._types import Floats, Ints

FEATURES = 10
"""For each column: three levels, two trends, two spreads, two roughnesses and a pitch."""
SLOW = (2, 3, 4, 6, 8)
"""Those over 64 rows or more."""
# A column's memory. The four means are over about 4, 16, 64 and 256 rows, and the two spreads and
# roughnesses over 16 and 64. The sums of the features during the baseline come last.
_COUNT, _ABSENT, _LAST, _MEANS, _SPREADS, _ROUGH, _BASE = 0, 1, 2, 3, 7, 9, 11
MEMORY = _BASE + FEATURES
# After so many rows with no value a sensor is dead, and its features are those of a usual one.
_DEAD = 16
_FARTHEST, _LEAST_VARIANCE = 1e9, 1e-3


@leaf
def find_features(
    x: Floats, wanted: Ints, scale: Floats, baseline: int, memory: Floats, out: Floats
) -> None:
    """Take rows up to the last that is `wanted`; `out` gets a row for each of those.

    `scale` has each column's centre and unit. With a `baseline` of so many rows, each feature is
    less its mean over the last three quarters of those. With a wider `out`, it comes both ways.
    """
    width, skipped, done = x.shape[1], baseline // 4, 0
    for row in range(wanted[-1] + 1 if len(wanted) else 0):
        for k in range(width):
            own, found = memory[k * MEMORY :], out[done, k * FEATURES :]
            value = (x[row, k] - scale[0, k]) / scale[1, k]
            own[_ABSENT] = 0.0 if value == value else own[_ABSENT] + 1
            if value == value:
                _remember(own, min(max(value, -_FARTHEST), _FARTHEST))
            if row < wanted[done] and own[_COUNT] > baseline:
                continue
            _describe(own, found)
            dead = own[_COUNT] == 0 or own[_ABSENT] > _DEAD
            for f in range(FEATURES):
                if value == value and skipped < own[_COUNT] <= baseline:
                    own[_BASE + f] += found[f] / (baseline - skipped)
                if out.shape[1] > width * FEATURES:
                    found[width * FEATURES + f] = 0.0 if dead else found[f]
                found[f] = 0.0 if dead or own[_COUNT] <= baseline else found[f] - own[_BASE + f]
                # One large fault must not dwarf the others.
                found[f] = math.asinh(found[f]) if f < 5 else found[f]
        done += row == wanted[done]


@inline
def _remember(own: Floats, value: float) -> None:
    own[_COUNT] += 1
    step = value - own[_LAST] if own[_COUNT] > 1 else 0.0
    own[_LAST] = value
    for k in range(4):
        share = max(2 / (1 + (4 << 2 * k)), 1 / own[_COUNT])
        error = value - own[_MEANS + k]
        own[_MEANS + k] += share * error
        if 1 <= k <= 2:
            own[_SPREADS + k - 1] = (1 - share) * (own[_SPREADS + k - 1] + share * error * error)
            own[_ROUGH + k - 1] += share * (step * step - own[_ROUGH + k - 1])


@inline
def _describe(own: Floats, found: Floats) -> None:
    for k in range(3):
        found[k] = own[_MEANS + k]
    found[3], found[4] = own[_MEANS] - own[_MEANS + 2], own[_MEANS + 1] - own[_MEANS + 3]
    for k in range(4):
        found[5 + k] = math.log(own[_SPREADS + k] + _LEAST_VARIANCE)
    found[9] = found[7] - found[5]

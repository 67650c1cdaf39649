"""A table that settles, for up to 64 rules at once, most of the question "stop here?".

With M <= 2, each Gamma^(j) is convex and holds e_j, so along a ray from e_j the rule stops where
the odds of j pass a threshold. The rays are binned, and each bin bounds every rule's threshold from
both sides. What is left open goes to the rule itself, so the table changes no result.
With more states, a horizon or a network, the table only knows how large pi_0 can be.
"""

import numpy as np

from cpid._jit.simd import aligned
from cpid._model.kernels.rule import Rules
from cpid._simulation.kernels.screen import (
    HALF_PLANES,
    LEAST,
    MAYBE,
    MOST,
    RAYS,
    ROUNDING,
    RULE_LANES,
    Screen,
    tabulate,
)
from cpid._types import Floats

MOST_RULES = 64


def make_screen(rules: Rules) -> Screen:
    count, size, m = rules.a.shape
    by_ray = size == m + 1 <= 3 and rules.spans.shape[1] == 1 and not rules.stops
    shape = (m, RAYS if m == 2 else 1) if by_ray else (1, 1)
    padded = -(-count // len(RULE_LANES)) * len(RULE_LANES)
    thresholds = aligned(*shape, 2, padded // 2).view(np.float32)
    thresholds[:] = np.inf
    half_planes = np.zeros((2, HALF_PLANES, 2))
    if by_ray:
        tabulate(rules, thresholds)
        half_planes = _half_planes(thresholds[:, :, MAYBE].min(2)) if m == 2 else half_planes
    else:
        thresholds[0, 0, MAYBE, :count] = -rules.ceiling.max(1) * (1 + ROUNDING) - LEAST
    return Screen(by_ray, thresholds, float(rules.ceiling.max()), half_planes)


def _half_planes(least: np.ndarray) -> Floats:
    """Lines that lie under each decision's thresholds, and follow a stretch of them."""
    least = least.clip(0, MOST).astype(float) * (1 - ROUNDING)
    ends = np.linspace(0, RAYS - 1, HALF_PLANES + 1).astype(int)
    rise = np.diff(least[:, ends]) / np.diff(ends)
    below = least[:, None] - rise[..., None] * np.arange(RAYS)
    start = below.min(2) - np.maximum(rise, 0) - ROUNDING * np.abs(rise)
    return np.stack([start, start + rise * RAYS], 2)

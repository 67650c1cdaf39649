"""The test that applies a rule, for `decide`, the simulation and the monitor alike."""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import ask
from cpid._model.kernels.belief import best_decision
from cpid._types import Floats, Ints

# Planes of up to this many coordinates are padded to it, and tested in vector lanes.
NARROW = 4


class Rules(NamedTuple):
    """One or more rules for the same M. The first index, except of `planes`, is the rule."""

    a: Floats
    planes: Floats
    """A column for each plane."""
    spans: Ints
    """By rule, stage and decision: the range of its planes."""
    ceiling: Floats
    """By rule and stage: no belief that gives state 0 more than this stops."""
    horizon: Ints
    network: Ints
    """Packed, for a single rule that has one in place of planes. Otherwise it is empty."""
    stops: int
    """The address of the kernel that applies the network, or 0. So only its users compile it."""


@leaf
def find_ceilings(rule: Rules) -> None:
    size, m = rule.a.shape[1:]
    for stage in range(rule.spans.shape[1]):
        for j in range(m):
            ceiling = 1.0
            for k in range(rule.spans[0, stage, j, 0], rule.spans[0, stage, j, 1]):
                saves, costs = rule.a[0, 0, j] - rule.planes[0, k], 0.0
                for i in range(1, size):
                    costs = max(costs, rule.planes[i, k] - rule.a[0, i, j])
                if saves > 0:
                    ceiling = min(ceiling, costs / (costs + saves))
            rule.ceiling[0, stage] = max(rule.ceiling[0, stage], ceiling * (1 + 1e-5))


@inline
def stage_at(rules: Rules, r: int, step: int) -> int:
    """The stage in force after `step` observations."""
    last = rules.horizon[r] if rules.stops else rules.spans.shape[1] - 1
    return int(max(0, min(rules.horizon[r] - step, last)))


@inline
def decide(rules: Rules, r: int, stage: int, pi: Floats) -> int:
    """0 to continue, or j to stop and announce j."""
    if pi[0] > rules.ceiling[r, 0 if rules.stops else stage]:
        return 0
    if rules.stops and not ask(rules.stops, (rules.network, pi, stage)):
        return 0
    j, h = best_decision(rules.a[r], pi)
    if rules.stops:
        return j + 1
    first, stop = rules.spans[r, stage, j, 0], rules.spans[r, stage, j, 1]
    return 0 if _any_below(rules.planes, first, stop, pi, h) else j + 1


@leaf
def _any_below(planes: Floats, first: int, stop: int, pi: Floats, h: float) -> bool:
    size = len(pi)
    if size > NARROW:
        for k in range(first, stop):
            value = 0.0
            for i in range(size):
                value += pi[i] * planes[i, k]
            if value < h:
                return True
        return False
    w, x, y, z = pi[0], pi[1], pi[2] if size > 2 else 0.0, pi[3] if size > 3 else 0.0
    # The planes come in no order, so a few of them settle most beliefs that continue.
    block = 16
    while first < stop:
        below = 0
        for k in range(np.uint64(first), np.uint64(min(first + block, stop))):
            below += w * planes[0, k] + x * planes[1, k] + y * planes[2, k] + z * planes[3, k] < h
        if below:
            return True
        first, block = first + block, 256
    return False


@leaf
def decide_all(rule: Rules, stage: int, beliefs: Floats, out: Ints) -> None:
    for n in range(len(beliefs)):
        out[n] = decide(rule, 0, stage, beliefs[n])

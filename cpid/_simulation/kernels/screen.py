"""Filling and reading the table that `_simulation.screen` describes."""

from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import REGISTER, Lanes, as_bits, fma, head, load, maximum, scratch
from cpid._model.kernels.rule import Rules
from cpid._types import Floats

MAYBE, _SURELY = range(2)
RULE_LANES = 2 * REGISTER  # of single precision
RAYS = 256
# A few half-planes around each Gamma^(j) keep most paths from being looked up at all.
HALF_PLANES = 2
_MARGIN = 1e-9
# Thresholds are rounded outwards to single precision, and odds are cut off within its range.
ROUNDING, LEAST, MOST = 1e-6, 1e-30, 1e30


class Screen(NamedTuple):
    by_ray: bool
    thresholds: np.ndarray
    """By decision, bin, kind of bound and rule. Without rays, they bound -pi_0."""
    ceiling: float
    """No rule stops where pi_0 is larger."""
    half_planes: Floats
    """By decision: weights on pi_0 and on the other alternative, whose sums pi_j must pass."""


@leaf
def tabulate(rules: Rules, thresholds: np.ndarray) -> None:
    count, _, m = rules.a.shape
    rays = thresholds.shape[1]
    low, high = head(scratch(RAYS, 0.0), rays), head(scratch(RAYS, 0.0), rays)
    for r in range(count):
        for j in range(m):
            a, (first, stop) = rules.a[r], rules.spans[r, 0, j]
            for ray in range(rays):
                low[ray] = high[ray] = 0.0
            for k in range(first, stop + m - 1):
                # The last constraint is that j is the better decision.
                plane = rules.planes[: m + 1, k] if k < stop else a[:, 1 - j]
                _constrain(plane, a[:, j], j, 1.0, low)
                _constrain(plane, a[:, j], j, -1.0, high)
            for ray in range(rays):
                thresholds[j, ray, MAYBE, r] = min(low[ray] * (1 - ROUNDING) - LEAST, MOST)
                thresholds[j, ray, _SURELY, r] = high[ray] * (1 + ROUNDING) + LEAST


@inline
def _constrain(plane: Floats, h: Floats, j: int, side: float, odds: Floats) -> None:
    """Raise each bin's odds of j to where h <= plane: on some ray if `side` is 1, on all if -1."""
    own, other = j + 1, (2 - j) % len(h)
    gain = plane[own] - h[own] + side * _MARGIN * (abs(plane[own]) + h[own])
    start = h[0] - plane[0] - side * _MARGIN * (abs(plane[0]) + h[0])
    end = h[other] - plane[other] - side * _MARGIN * (abs(plane[other]) + h[other])
    if not gain > 1e-100 * (abs(start) + abs(end)):
        for ray in range(len(odds) if side < 0 else 0):
            odds[ray] = np.inf
        return
    slope = (end - start) / gain / len(odds)
    # A line is least at one edge of every bin, and greatest at the other.
    start = start / gain + (slope if slope * side < 0 else 0.0)
    for ray in range(len(odds)):
        odds[ray] = max(odds[ray], start + slope * ray)


@inline
def near_stopping(screen: Screen, pi: Floats, block: int, lanes: Lanes) -> Any:
    """A bit for each of a block of paths, which is set unless no rule stops there."""
    row = pi.shape[1] // len(lanes)
    unchanged = load(pi, block, lanes)
    first, last = load(pi, row + block, lanes), load(pi, (len(pi) - 1) * row + block, lanes)
    ones = _passes(screen.half_planes[0], unchanged, first, last)
    twos = _passes(screen.half_planes[1], unchanged, last, first)
    return as_bits((ones | twos) & (unchanged <= screen.ceiling))


@inline
def _passes(half_planes: Floats, unchanged: Any, own: Any, other: Any) -> Any:
    needed = fma(half_planes[0, 0], unchanged, half_planes[0, 1] * other)
    for k in range(1, HALF_PLANES):
        needed = maximum(needed, fma(half_planes[k, 0], unchanged, half_planes[k, 1] * other))
    return needed <= own


@inline
def look_up(screen: Screen, pi: Floats, n: int) -> tuple[Any, Any, Any]:
    """Bits for the rules that may stop at place n, and for those that surely announce 1, and 2."""
    unchanged, first, rays = pi[0, n], pi[1, n], screen.thresholds.shape[1]
    if not screen.by_ray:
        return *_passed(screen, 0, -unchanged), np.uint64(0)
    if rays == 1:
        return *_passed(screen, 0, first / (unchanged + 1e-300)), np.uint64(0)
    second = pi[2, n]
    scale_1, scale_2 = 1 / (unchanged + second + 1e-300), 1 / (unchanged + first + 1e-300)
    maybe_1, ones = _passed(screen, _bin(second * scale_1, rays), first * scale_1)
    maybe_2, twos = _passed(screen, rays + _bin(first * scale_2, rays), second * scale_2)
    return maybe_1 | maybe_2, ones, twos


@inline
def _bin(share: float, rays: int) -> int:
    return int(share * rays) if share < 1 else rays - 1


@inline
def _passed(screen: Screen, row: int, level: float) -> tuple[Any, Any]:
    """Bits for a row's lower bounds, and its upper bounds, that are at most this level."""
    single, groups = np.float32(min(level, MOST)), screen.thresholds.shape[3] // len(RULE_LANES)
    maybe = surely = np.uint64(0)
    for group in range(groups):
        shift, at = np.uint64(group * len(RULE_LANES)), 2 * row * groups + group
        maybe |= as_bits(load(screen.thresholds, at, RULE_LANES) <= single) << shift
        surely |= as_bits(load(screen.thresholds, at + groups, RULE_LANES) <= single) << shift
    return maybe, surely

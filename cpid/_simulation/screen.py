"""A table that settles, for up to 64 rules at once, most of the question "stop here?".

With M <= 2, each Gamma^(j) is convex and holds e_j, so along a ray from e_j the rule stops where
the odds of j pass a threshold. The rays are binned, and each bin bounds every rule's threshold from
both sides. What is left open goes to the rule itself, so the table changes no result.
With more alternatives, or a horizon, the table only knows how large pi_0 can be.
"""

from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, kernel
from cpid._jit.simd import Lanes, aligned, as_bits, fma, load, maximum
from cpid._model.rule import Rules
from cpid._types import Floats

MOST_RULES = 64
_MAYBE, _SURELY = range(2)
_RULES = (0,) * 16
_RAYS = 256
# A few half-planes around each Gamma^(j) keep most paths from being looked up at all.
_FENCES = 4
_MARGIN = 1e-9
# Thresholds are rounded outwards to single precision, and odds are cut off within its range.
_ROUNDING, _LEAST, _MOST = 1e-6, 1e-30, 1e30


class Screen(NamedTuple):
    by_ray: bool
    thresholds: np.ndarray
    """By decision, bin, kind of bound and rule. Without rays, they bound -pi_0."""
    ceiling: float
    """No rule stops where pi_0 is larger."""
    fences: Floats
    """By decision: weights on pi_0 and on the other alternative, whose sums pi_j must pass."""


def make_screen(rules: Rules) -> Screen:
    count, _, m = rules.a.shape
    by_ray = m <= 2 and rules.spans.shape[1] == 1
    shape = (m, _RAYS if m == 2 else 1) if by_ray else (1, 1)
    padded = -(-count // len(_RULES)) * len(_RULES)
    thresholds = aligned(*shape, 2, padded // 2).view(np.float32)
    thresholds[:] = np.inf
    fences = np.zeros((2, _FENCES, 2))
    if by_ray:
        _tabulate(rules, thresholds)
        fences = _fences(thresholds[:, :, _MAYBE].min(2)) if m == 2 else fences
    else:
        thresholds[0, 0, _MAYBE, :count] = -rules.ceiling.max(1) * (1 + _ROUNDING) - _LEAST
    return Screen(by_ray, thresholds, float(rules.ceiling.max()), fences)


def _fences(least: np.ndarray) -> Floats:
    """Lines that lie under each decision's thresholds, and follow a stretch of them."""
    least = least.clip(0, _MOST).astype(float) * (1 - _ROUNDING)
    ends = np.linspace(0, _RAYS - 1, _FENCES + 1).astype(int)
    rise = np.diff(least[:, ends]) / np.diff(ends)
    below = least[:, None] - rise[..., None] * np.arange(_RAYS)
    start = below.min(2) - np.maximum(rise, 0) - _ROUNDING * np.abs(rise)
    return np.stack([start, start + rise * _RAYS], 2)


@kernel
def _tabulate(rules: Rules, thresholds: np.ndarray) -> None:
    count, _, m = rules.a.shape
    rays = thresholds.shape[1]
    low, high = np.empty(rays), np.empty(rays)
    for r in range(count):
        for j in range(m):
            a, (first, stop) = rules.a[r], rules.spans[r, 0, j]
            low[:], high[:] = 0.0, 0.0
            for k in range(first, stop + m - 1):
                # The last constraint is that j is the better decision.
                plane = rules.planes[: m + 1, k] if k < stop else a[:, 1 - j]
                _constrain(plane, a[:, j], j, 1.0, low)
                _constrain(plane, a[:, j], j, -1.0, high)
            for ray in range(rays):
                thresholds[j, ray, _MAYBE, r] = min(low[ray] * (1 - _ROUNDING) - _LEAST, _MOST)
                thresholds[j, ray, _SURELY, r] = high[ray] * (1 + _ROUNDING) + _LEAST


@inline
def _constrain(plane: Floats, h: Floats, j: int, side: float, odds: Floats) -> None:
    """Raise each bin's odds of j to where h <= plane: on some ray if `side` is 1, on all if -1."""
    own, other = j + 1, (2 - j) % len(h)
    gain = plane[own] - h[own] + side * _MARGIN * (abs(plane[own]) + h[own])
    start = h[0] - plane[0] - side * _MARGIN * (abs(plane[0]) + h[0])
    end = h[other] - plane[other] - side * _MARGIN * (abs(plane[other]) + h[other])
    if not gain > 1e-100 * (abs(start) + abs(end)):
        if side < 0:
            odds[:] = np.inf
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
    ones = _passes(screen.fences[0], unchanged, first, last)
    twos = _passes(screen.fences[1], unchanged, last, first)
    return as_bits((ones | twos) & (unchanged <= screen.ceiling))


@inline
def _passes(fences: Floats, unchanged: Any, own: Any, other: Any) -> Any:
    needed = fma(fences[0, 0], unchanged, fences[0, 1] * other)
    for k in range(1, _FENCES):
        needed = maximum(needed, fma(fences[k, 0], unchanged, fences[k, 1] * other))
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
    single, groups = np.float32(min(level, _MOST)), screen.thresholds.shape[3] // len(_RULES)
    maybe = surely = np.uint64(0)
    for group in range(groups):
        shift, at = np.uint64(group * len(_RULES)), 2 * row * groups + group
        maybe |= as_bits(load(screen.thresholds, at, _RULES) <= single) << shift
        surely |= as_bits(load(screen.thresholds, at + groups, _RULES) <= single) << shift
    return maybe, surely

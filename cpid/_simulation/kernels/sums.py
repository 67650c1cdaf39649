"""Adding up what rules cost where they stop, a register of rules at a time."""

from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline
from cpid._jit.simd import (
    REGISTER,
    aligned,
    as_truths,
    fma,
    full,
    head,
    load,
    store,
    trailing_zeros,
    where,
)
from cpid._paths.kernels.batch import Paths, state_at
from cpid._types import Floats, Ints

# Each is summed over the paths, and so is its square.
MEASURES = (
    "run_length",
    "reduced_risk",
    "reduced_false_alarm_rate",
    "reduced_misidentification_rate",
    "risk",
    "delay",
)
SQUARES = len(MEASURES)
# Delays are counted in bins: one for each up to 128, and then 64 to each doubling.
_BITS, _DOUBLINGS = 6, 18
DELAY_BINS = (1 + _DOUBLINGS) << _BITS
CAPPED, CONFUSION = 2 * SQUARES, 2 * SQUARES + 1
# What can be kept of a path's end. REGIME is the one in force, and BELIEF begins the belief.
STEP, DECISION, REGIME, DELAY, COST, BELIEF = range(6)
_RULES = REGISTER


class Prices(NamedTuple):
    """Rules' costs in groups, with a lane for each rule."""

    c: Floats
    """By group, regime and lane. In place of regime 0's is the largest."""
    a: Floats
    """By group, decision, regime and lane."""
    weights: Floats
    """By group, regime and lane: a rule's own belief is in proportion to these times a path's."""
    regime: Ints
    """Of each state."""


class Ledger(NamedTuple):
    """Where a batch's stops are written."""

    prices: Prices
    sums: Floats
    """By group, quantity and lane."""
    delays: Floats
    """By bin, group and lane: the paths with no false alarm. Only `bins` rows are filled in."""
    bins: Ints
    """One number, which grows with the longest delay."""
    kept: Floats
    """Of a single rule: a row for each path, with no columns, up to COST, or all."""

    @classmethod
    def of(cls, prices: Prices, count: int, columns: int) -> "Ledger":
        groups, m = prices.a.shape[:2]
        sums = aligned(groups, CONFUSION + (m + 1) * m, len(_RULES))
        sums[:] = 0
        delays, bins = aligned(DELAY_BINS, groups, len(_RULES)), np.zeros(1, np.int64)
        return cls(prices, sums, delays, bins, np.zeros((count, columns)))


def binned_delay(which: int) -> float:
    """The delay in the middle of a bin. The last bin has no end."""
    width = 2 ** max((which >> _BITS) - 1, 0)
    least = min(which, which % 2**_BITS + 2**_BITS) * width
    return least + (width - 1) / 2 if which < DELAY_BINS - 1 else np.nan


@inline
def _bin_of(delay: float) -> int:
    """A float's exponent and first digits are next to each other."""
    far = int(np.float64(delay).view(np.int64) >> (52 - _BITS)) - ((1022 + _BITS) << _BITS)
    return int(delay if delay < 2**_BITS else min(far, DELAY_BINS - 1))


@inline
def record(ledger: Ledger, rules: Any, paths: Paths, n: int, step: int, decision: int) -> None:
    """Add that the rules with these bits stopped on the path at place n, whose belief is loaded.

    A negative decision is one that the length cap forced.
    """
    prices, sums, delays, bins, kept = ledger
    pi, j, m = head(paths.belief, len(paths.size)), abs(decision) - 1, prices.a.shape[1]
    regime, delay = paths.regime[state_at(paths, n, step)], float(max(step - paths.theta[n], 0))
    if kept.shape[1] and rules:
        mine = kept[paths.number[n]]
        mine[STEP], mine[DECISION], mine[REGIME], mine[DELAY] = step, j + 1, regime, delay
        mine[COST] = delay * prices.c[0, regime, 0] + prices.a[0, j, regime, 0]
        for i in range(len(mine) - BELIEF):
            mine[BELIEF + i] = pi[i]
    which, groups = _bin_of(delay), len(sums)
    while bins[0] <= which:
        for k in range(groups):
            store(delays, bins[0] * groups + k, full(0.0, _RULES))
        bins[0] += 1
    while rules:
        group = np.int64(trailing_zeros(rules)) // len(_RULES)
        bits = rules >> np.uint64(group * len(_RULES))
        rules &= ~(np.uint64((1 << len(_RULES)) - 1) << np.uint64(group * len(_RULES)))
        own, first = group * (m + 1), (group * m + j) * (m + 1)
        c = load(prices.c, own + regime, _RULES)
        realised = fma(delay, c, load(prices.a, first + regime, _RULES))  # equation (1)
        whole = early = mistaken = h = full(0.0, _RULES)
        for i in range(len(pi)):
            r = prices.regime[i]
            share = pi[i] * load(prices.weights, own + r, _RULES)
            whole, h = whole + share, fma(share, load(prices.a, first + r, _RULES), h)
            early = fma(share, 0.0 if r else 1.0, early)
            mistaken = fma(share, 1.0 if (r != 0) & (r != j + 1) else 0.0, mistaken)
        ones = where(as_truths(bits, _RULES), full(1.0, _RULES), 0.0)
        scale, row = ones / whole, group * sums.shape[1]
        waited = ones * paths.waited[n] * load(prices.c, own, _RULES)
        _add_with_square(sums, row, ones * float(step))
        _add_with_square(sums, row + 1, fma(scale, h, waited))  # Proposition 1
        _add_with_square(sums, row + 2, scale * early)
        _add_with_square(sums, row + 3, scale * mistaken)
        _add_with_square(sums, row + 4, ones * realised)
        _add_with_square(sums, row + 5, ones * delay)
        _add(sums, row + CONFUSION + regime * m + j, ones)
        if regime:
            _add(delays, which * groups + group, ones)
        if decision < 0:
            _add(sums, row + CAPPED, ones)


@inline
def _add(sums: Floats, row: Any, terms: Any) -> None:
    store(sums, row, load(sums, row, _RULES) + terms)


@inline
def _add_with_square(sums: Floats, row: int, terms: Any) -> None:
    _add(sums, row, terms)
    store(sums, row + SQUARES, fma(terms, terms, load(sums, row + SQUARES, _RULES)))

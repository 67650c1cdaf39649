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
CAPPED, CONFUSION = 2 * SQUARES, 2 * SQUARES + 1
_RULES = REGISTER


class Prices(NamedTuple):
    """Rules' costs in groups, with a lane for each rule."""

    c: Floats
    a: Floats
    """By group, decision, state and lane."""
    regime: Ints
    """Of each state."""

    @classmethod
    def of(cls, a: Floats, c: Floats, regime: Ints) -> "Prices":
        """The first index of `a` and `c` is the rule."""
        rules = np.arange(-(-len(c) // len(_RULES)) * len(_RULES)).reshape(-1, len(_RULES)) % len(c)
        return cls(c[rules], np.ascontiguousarray(a[rules].transpose(0, 3, 2, 1)), regime)

    def new_sums(self) -> Floats:
        """By group, quantity and lane."""
        m = self.a.shape[1]
        sums = aligned(len(self.c), CONFUSION + (m + 1) * m, len(_RULES))
        sums[:] = 0
        return sums


@inline
def record(
    sums: Floats, prices: Prices, rules: Any, paths: Paths, n: int, step: int, decision: int
) -> None:
    """Add that the rules with these bits stopped on the path at place n, whose belief is loaded.

    A negative decision is one that the length cap forced.
    """
    pi, j, m = head(paths.belief, len(paths.size)), abs(decision) - 1, prices.a.shape[1]
    early = mistaken = 0.0
    for i in range(len(pi)):
        early += pi[i] * (prices.regime[i] == 0)
        mistaken += pi[i] * ((prices.regime[i] != 0) & (prices.regime[i] != j + 1))
    state, delay = state_at(paths, n, step), float(max(step - paths.theta[n], 0))
    while rules:
        group = np.int64(trailing_zeros(rules)) // len(_RULES)
        bits = rules >> np.uint64(group * len(_RULES))
        rules &= ~(np.uint64((1 << len(_RULES)) - 1) << np.uint64(group * len(_RULES)))
        c, first = load(prices.c, group, _RULES), (group * m + j) * len(pi)
        realised = fma(delay, c, load(prices.a, first + state, _RULES))  # equation (1)
        posterior = paths.waited[n] * c  # Proposition 1
        for i in range(len(pi)):
            posterior = fma(pi[i], load(prices.a, first + i, _RULES), posterior)
        stopped, row = as_truths(bits, _RULES), group * sums.shape[1]
        ones = where(stopped, full(1.0, _RULES), 0.0)
        _add_with_square(sums, row, ones * float(step))
        _add_with_square(sums, row + 1, where(stopped, posterior, 0.0))
        _add_with_square(sums, row + 2, ones * early)
        _add_with_square(sums, row + 3, ones * mistaken)
        _add_with_square(sums, row + 4, where(stopped, realised, 0.0))
        _add_with_square(sums, row + 5, ones * delay)
        _add(sums, row + CONFUSION + prices.regime[state] * m + j, ones)
        if decision < 0:
            _add(sums, row + CAPPED, ones)


@inline
def _add(sums: Floats, row: int, terms: Any) -> None:
    store(sums, row, load(sums, row, _RULES) + terms)


@inline
def _add_with_square(sums: Floats, row: int, terms: Any) -> None:
    _add(sums, row, terms)
    store(sums, row + SQUARES, fma(terms, terms, load(sums, row + SQUARES, _RULES)))

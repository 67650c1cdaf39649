"""From where each rule stopped on each path to risks and rates."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline
from cpid._jit.simd import aligned, as_truths, fma, load, store, trailing_zeros, where
from cpid._simulation.paths import Paths
from cpid._types import Floats

# Each is summed over the paths, and so is its square.
_MEASURES = (
    "run_length",
    "reduced_risk",
    "reduced_false_alarm_rate",
    "reduced_misidentification_rate",
    "risk",
    "delay",
)
_SQUARES = len(_MEASURES)
_CAPPED, _CONFUSION = 2 * _SQUARES, 2 * _SQUARES + 1
_RULES = (0,) * 8


class Prices(NamedTuple):
    """Rules' costs in groups, with a lane for each rule."""

    c: Floats
    a: Floats
    """By group, decision, regime and lane."""

    @classmethod
    def of(cls, a: Floats, c: Floats) -> "Prices":
        """From arrays whose first index is the rule."""
        rules = np.arange(-(-len(c) // len(_RULES)) * len(_RULES)).reshape(-1, len(_RULES)) % len(c)
        return cls(c[rules], np.ascontiguousarray(a[rules].transpose(0, 3, 2, 1)))

    def new_sums(self) -> Floats:
        """By group, quantity and lane."""
        sums = aligned(len(self.c), _CONFUSION + self.a[0].size // len(_RULES), len(_RULES))
        sums[:] = 0
        return sums


@inline
def record(
    sums: Floats, prices: Prices, rules: Any, paths: Paths, n: int, step: int, decision: int
) -> None:
    """Add that the rules with these bits stopped on the path at place n, whose belief is loaded.

    A negative decision is one that the length cap forced.
    """
    pi, j, mistaken = paths.belief, abs(decision) - 1, 0.0
    for i in range(1, len(pi)):
        mistaken += pi[i] * (i != j + 1)
    regime, delay = paths.mu[n] * (step >= paths.theta[n]), float(max(step - paths.theta[n], 0))
    while rules:
        group = np.int64(trailing_zeros(rules)) // len(_RULES)
        bits = rules >> np.uint64(group * len(_RULES))
        rules &= ~(np.uint64(2 ** len(_RULES) - 1) << np.uint64(group * len(_RULES)))
        c, first = load(prices.c, group, _RULES), (group * (len(pi) - 1) + j) * len(pi)
        realised = fma(delay, c, load(prices.a, first + regime, _RULES))  # equation (1)
        posterior = paths.waited[n] * c  # Proposition 1
        for i in range(len(pi)):
            posterior = fma(pi[i], load(prices.a, first + i, _RULES), posterior)
        stopped, row = as_truths(bits, _RULES), group * sums.shape[1]
        _add_with_square(sums, row, stopped, float(step))
        _add_with_square(sums, row + 1, stopped, posterior)
        _add_with_square(sums, row + 2, stopped, pi[0])
        _add_with_square(sums, row + 3, stopped, mistaken)
        _add_with_square(sums, row + 4, stopped, realised)
        _add_with_square(sums, row + 5, stopped, delay)
        _add(sums, row + _CONFUSION + regime * (len(pi) - 1) + j, stopped, 1.0)
        if decision < 0:
            _add(sums, row + _CAPPED, stopped, 1.0)


@inline
def _add(sums: Floats, row: int, chosen: Any, term: Any) -> None:
    before = load(sums, row, _RULES)
    store(sums, row, where(chosen, before + term, before))


@inline
def _add_with_square(sums: Floats, row: int, chosen: Any, term: Any) -> None:
    _add(sums, row, chosen, term)
    _add(sums, row + _SQUARES, chosen, term * term)


@dataclass
class Tally:
    """Sums over paths, for one rule or, along the first axis, for several."""

    sums: Floats
    m: int

    @classmethod
    def of(cls, sums: Floats, prices: Prices) -> "Tally":
        return cls(sums.transpose(0, 2, 1).reshape(-1, sums.shape[1]), prices.a.shape[1])

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.sums + other.sums, self.m)

    def __getitem__(self, rule: int) -> "Tally":
        return Tally(self.sums[rule], self.m)

    # The rest is for a single rule.

    @property
    def confusion(self) -> Floats:
        return self.sums[_CONFUSION:].reshape(self.m + 1, self.m)

    @property
    def paths(self) -> int:
        return int(self.confusion.sum())

    @property
    def capped(self) -> int:
        return int(self.sums[_CAPPED])

    def estimates(self) -> dict[str, float]:
        """Each measure's mean, and its standard error."""
        n, confusion = self.paths, self.confusion
        counts = confusion[0].sum(), confusion[1:].sum() - confusion[1:].trace()
        means = np.append(self.sums[:_SQUARES], counts) / n
        squares = np.append(self.sums[_SQUARES:_CAPPED], counts) / n
        errors = np.sqrt(np.maximum(squares - means**2, 0) / (n - 1 or np.nan))
        names = (*_MEASURES, "false_alarm_rate", "misidentification_rate")
        found = dict(zip(names, means.tolist(), strict=True))
        found |= {f"{name}_se": se for name, se in zip(names, errors.tolist(), strict=True)}
        if found["run_length"]:
            # Where the change is too rare to have been drawn, all paths cost nearly the same.
            unseen = found["reduced_risk"] / n
            found["reduced_risk_se"] = math.hypot(found["reduced_risk_se"], unseen)
        return found

"""From where each rule stopped on each path to risks and rates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel
from cpid._types import Floats, Ints

# Each is summed over the paths, and so is its square.
MEASURES = (
    "risk",
    "false_alarm_rate",
    "misidentification_rate",
    "delay",
    "run_length",
    "reduced_risk",
    "reduced_false_alarm_rate",
    "reduced_misidentification_rate",
)


class Stops(NamedTuple):
    """By path and rule."""

    step: Floats
    decision: Ints
    """Negative where the path hit the length cap and was made to decide."""
    cost: Floats
    """The posterior cost of Proposition 1."""
    unchanged: Floats
    """The posterior of no change, and of a change to another regime than the one announced."""
    mistaken: Floats

    @classmethod
    def empty(cls, paths: int, rules: int) -> "Stops":
        shape = paths, rules
        step, cost, unchanged, mistaken = np.empty((4, *shape))
        return cls(step, np.empty(shape, np.int8), cost, unchanged, mistaken)


@inline
def record(
    stops: Stops, path: int, r: int, step: int, decision: int, pi: Floats, a: Floats, paid: float
) -> None:
    """Note that rule r stopped at belief pi, having `paid` the posterior cost of delay."""
    j = np.uint64(abs(decision) - 1)
    mistaken, cost = 0.0, paid + pi[0] * a[0, j]
    for i in range(1, len(pi)):
        mistaken += pi[i] * (i != abs(decision))
        cost += pi[i] * a[i, j]
    stops.cost[path, r] = cost
    stops.step[path, r], stops.decision[path, r] = step, decision
    stops.unchanged[path, r], stops.mistaken[path, r] = pi[0], mistaken


@dataclass
class Tally:
    """Sums over paths, for one or more rules along the last axis."""

    sums: Floats
    squares: Floats
    confusion: Floats
    capped: Floats

    @classmethod
    def of(cls, stops: Stops, drawn: Ints, a: Floats, c: Floats) -> "Tally":
        return cls(*_add_up(stops, drawn, a, c))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(x + y for x, y in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __getitem__(self, rules: int | list[int]) -> "Tally":
        return Tally(*(array[..., rules] for array in vars(self).values()))

    @property
    def paths(self) -> int:
        """Of a single rule."""
        return int(self.confusion.sum())

    def estimates(self) -> dict[str, float]:
        """Of a single rule: each measure's mean, and its standard error."""
        n = self.paths
        means = self.sums / n
        errors = np.full(len(means), np.nan)
        if n > 1:
            errors = np.sqrt((self.squares / n - means**2).clip(0) / (n - 1))
        found = dict(zip(MEASURES, means.tolist(), strict=True))
        return found | {
            f"{name}_se": se for name, se in zip(MEASURES, errors.tolist(), strict=True)
        }


@kernel
def _add_up(stops: Stops, drawn: Ints, a: Floats, c: Floats) -> tuple[Floats, ...]:
    """Sum in the order of the paths, which the other rules cannot affect."""
    rules, size, m = a.shape
    sums, squares = np.zeros((len(MEASURES), rules)), np.zeros((len(MEASURES), rules))
    confusion, capped = np.zeros((size, m, rules)), np.zeros(rules)
    for path in range(len(drawn)):
        theta, mu = float(drawn[path, 0]), drawn[path, 1]
        for r in range(rules):
            step, decision = stops.step[path, r], abs(stops.decision[path, r])
            regime, delay = mu * (step >= theta), max(step - theta, 0.0)
            confusion[regime, decision - 1, r] += 1
            capped[r] += stops.decision[path, r] < 0
            measures = (
                c[r] * delay + a[r, regime, decision - 1],  # equation (1)
                1.0 * (regime == 0),
                1.0 * ((regime != 0) & (regime != decision)),
                delay,
                step,
                stops.cost[path, r],
                stops.unchanged[path, r],
                stops.mistaken[path, r],
            )
            for k in range(len(measures)):
                sums[k, r] += measures[k]
                squares[k, r] += measures[k] * measures[k]
    return sums, squares, confusion, capped

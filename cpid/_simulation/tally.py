"""From where each rule stopped on each path to risks and rates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._simd import fma, load, store
from cpid._types import Floats, Ints

# Each is summed over the paths, and so is its square. The first four are recorded at the stop.
MEASURES = (
    "run_length",
    "reduced_risk",
    "reduced_false_alarm_rate",
    "reduced_misidentification_rate",
    "risk",
    "delay",
    "false_alarm_rate",
    "misidentification_rate",
)
_RISK, _DELAY, _FALSE_ALARM, _MISIDENTIFICATION = range(4, 8)
_RECORDED = (0,) * 4


class Stops(NamedTuple):
    """By path and rule."""

    decision: Ints
    """Negative where the path hit the length cap and was made to decide."""
    recorded: Floats
    """The step; the posterior cost of Proposition 1; and the posteriors of the two errors."""

    @classmethod
    def empty(cls, paths: int, rules: int) -> "Stops":
        return cls(np.empty((paths, rules), np.int8), np.empty((paths, rules, len(_RECORDED))))


@inline
def record(
    stops: Stops, path: int, r: int, step: int, decision: int, pi: Floats, a: Floats, paid: float
) -> None:
    """Note that rule r stopped at belief pi, having `paid` the posterior cost of delay."""
    j, last = np.uint64(abs(decision) - 1), len(pi) - 1
    mistaken, cost = 0.0, paid + pi[0] * a[0, j]
    while last:
        mistaken += pi[last] * (last != abs(decision))
        cost += pi[last] * a[last, j]
        last -= 1
    stops.decision[np.uint64(path), r], out = decision, stops.recorded[np.uint64(path), r]
    out[0], out[1], out[2], out[3] = step, cost, pi[0], mistaken


@dataclass
class Tally:
    """Sums over paths, for one or more rules along the first axis."""

    sums: Floats
    squares: Floats
    confusion: Floats
    capped: Floats

    @classmethod
    def of(cls, stops: Stops, drawn: Ints, a: Floats, c: Floats) -> "Tally":
        sums, confusion, capped = (
            np.zeros((2, len(c), len(MEASURES))),
            np.zeros(a.shape),
            np.zeros(len(c)),
        )
        _add_up(stops, drawn, a, c, sums, confusion, capped)
        sums[:, :, _FALSE_ALARM] = confusion[:, 0].sum(1)
        sums[:, :, _MISIDENTIFICATION] = confusion[:, 1:].sum((1, 2)) - confusion[:, 1:].trace(
            0, 1, 2
        )
        return cls(sums[0], sums[1], confusion, capped)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(x + y for x, y in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __getitem__(self, rule: int) -> "Tally":
        return Tally(*(array[rule] for array in vars(self).values()))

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


@leaf
def _add_up(
    stops: Stops, drawn: Ints, a: Floats, c: Floats, sums: Floats, confusion: Floats, capped: Floats
) -> None:
    """Sum in the order of the paths, which the other rules cannot affect."""
    totals, squares = sums[0], sums[1]
    for path in range(len(drawn)):
        theta, mu, recorded = float(drawn[path, 0]), np.uint64(drawn[path, 1]), stops.recorded[path]
        for r in range(len(c)):
            step, j = recorded[r, 0], np.uint64(abs(stops.decision[path, r]) - 1)
            regime, delay = mu * np.uint64(step >= theta), max(step - theta, 0.0)
            confusion[r, regime, j] += 1
            if stops.decision[path, r] < 0:
                capped[r] += 1
            cost = c[r] * delay + a[r, regime, j]  # equation (1)
            totals[r, _RISK] += cost
            squares[r, _RISK] += cost * cost
            totals[r, _DELAY] += delay
            squares[r, _DELAY] += delay * delay
            # A rule's row is two vectors long, and what was recorded is the first.
            new = load(recorded, r, _RECORDED)
            store(totals, 2 * r, load(totals, 2 * r, _RECORDED) + new)
            store(squares, 2 * r, fma(new, new, load(squares, 2 * r, _RECORDED)))

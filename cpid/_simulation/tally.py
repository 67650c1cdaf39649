"""From where each rule stopped on each path to risks and rates."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf, regimes
from cpid._simd import fma, load, store
from cpid._simulation.paths import Paths
from cpid._types import Floats, Ints

# Each is summed over the paths, and so is its square.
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
_LANES = (0,) * len(MEASURES)
_REDUCED_RISK, _RISK = MEASURES.index("reduced_risk"), MEASURES.index("risk")
_UNITS = np.eye(len(MEASURES))


class Stops(NamedTuple):
    """Where rules stopped. Those that do so on one path at one step, alike, share an *event*."""

    event: Ints
    """By path and rule. The rest is by event."""
    measures: Floats
    """In place of the two risks, the steps of delay that they charge for."""
    belief: Floats
    outcome: Ints
    """The regime in force, and the decision: negative if the length cap forced it."""
    count: Ints

    @classmethod
    def empty(cls, paths: int, rules: int, size: int) -> "Stops":
        most = paths * rules
        return cls(
            np.empty((paths, rules), np.uint32),
            np.empty((most, len(MEASURES))),
            np.empty((most, size)),
            np.empty((most, 2), np.int8),
            np.zeros(1, np.uint32),
        )


@inline
def record(stops: Stops, paths: Paths, n: int, step: int, decision: int) -> int:
    """Make the event of stopping now on the path at place n, whose belief is loaded."""
    event, pi, mistaken = stops.count[0], paths.belief, 0.0
    stops.count[0] += 1
    for i in range(len(pi)):
        stops.belief[event, i] = pi[i]
        mistaken += pi[i] * ((i != 0) & (i != abs(decision)))
    regime, delay = paths.mu[n] * (step >= paths.theta[n]), max(step - paths.theta[n], 0)
    stops.outcome[event, 0], stops.outcome[event, 1] = regime, decision
    out = stops.measures[event]
    out[0], out[1], out[2], out[3] = step, paths.waited[n], pi[0], mistaken
    out[4], out[5], out[6] = delay, delay, regime == 0
    out[7] = (regime != 0) & (regime != abs(decision))
    return event  # type: ignore[no-any-return]


@dataclass
class Tally:
    """Sums over paths, for one or more rules along the first axis."""

    sums: Floats
    squares: Floats
    confusion: Floats
    capped: Floats

    @classmethod
    def of(cls, stops: Stops, a: Floats, c: Floats) -> "Tally":
        sums, squares = np.zeros((2, len(c), len(MEASURES)))
        tally = cls(sums, squares, np.zeros(a.shape), np.zeros(len(c)))
        factors = np.ones(sums.shape)
        factors[:, _REDUCED_RISK] = factors[:, _RISK] = c
        _add_up(stops, regimes(a.shape[1]), a, factors, tuple(vars(tally).values()))
        return tally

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
def _add_up(stops: Stops, size: Sized, a: Floats, factors: Floats, out: tuple[Floats, ...]) -> None:
    """Sum in the order of the paths, which the other rules cannot affect."""
    sums, squares, confusion, capped = out
    for path in range(len(stops.event)):
        for r in range(len(a)):
            event = stops.event[path, r]
            regime, decision = np.uint8(stops.outcome[event, 0]), stops.outcome[event, 1]
            j, h_j = np.uint64(abs(decision) - 1), 0.0
            for i in range(len(size)):
                h_j += stops.belief[event, i] * a[r, i, j]
            # Proposition 1's posterior cost, and equation (1).
            row = load(stops.measures, event, _LANES) * load(factors, r, _LANES)
            row = fma(h_j, load(_UNITS, _REDUCED_RISK, _LANES), row)
            row = fma(a[r, regime, j], load(_UNITS, _RISK, _LANES), row)
            store(sums, r, load(sums, r, _LANES) + row)
            store(squares, r, fma(row, row, load(squares, r, _LANES)))
            confusion[r, regime, j] += 1
            if decision < 0:
                capped[r] += 1

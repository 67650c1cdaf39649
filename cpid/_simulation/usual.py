"""The rules that people use now: each stops when one statistic passes a threshold.

docs/comparisons.md defines them. One pass over some paths gives a rule's figures at every level,
so a threshold is set by looking along those curves.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._jit.simd import aligned
from cpid._model.problem import Problem
from cpid._paths.kernels.batch import LANES, NEVER
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.kernels import usual as kernel
from cpid._simulation.kernels.sums import Ledger, Prices
from cpid._simulation.kernels.usual import CUT, DELAY_COST, FALSE_ALARMS, FORCED, RISK, RUN_LENGTH
from cpid._simulation.tally import Tally, prices_of, tally_range
from cpid._types import Floats

# Logs of the statistic. Those of any use are under 1% apart in the run length that they give.
_LEVELS = np.sinh(np.arange(-6.5, 12.2, 0.0005))
# Setting a run length takes about this many steps, but no more or fewer paths than these.
_STEPS, _MOST_PATHS, _FEWEST_PATHS, _PILOT = 3 * 10**7, 20_000, 400, 128
_MOST_NUMBERS = 2 * 10**6


class _Scale(NamedTuple):
    """Between a threshold in a rule's customary units and a level, which has a range."""

    to_level: Callable[[float], float]
    to_threshold: Callable[[float], float]
    least: float
    most: float


# A belief holds odds up to 1e150.
_PROBABILITY = _Scale(lambda q: math.log(q / (1 - q)), lambda x: 1 / (1 + math.exp(-x)), -340, 340)
_RATIO = _Scale(math.log, lambda x: math.exp(x) if x < 709 else math.inf, -340, math.inf)
_LOG_RATIO = _Scale(float, float, 1e-9, math.inf)
_KINDS = {
    "posterior": (kernel.POSTERIOR, _PROBABILITY),
    "shiryaev": (kernel.SHIRYAEV, _PROBABILITY),
    "shiryaev_roberts": (kernel.SHIRYAEV_ROBERTS, _RATIO),
    "cusum": (kernel.CUSUM, _LOG_RATIO),
    "min_cusum": (kernel.MIN_CUSUM, _LOG_RATIO),
    "matrix_cusum": (kernel.MATRIX_CUSUM, _LOG_RATIO),
}


@dataclass(frozen=True)
class UsualRule:
    """One of the usual rules. With a horizon it is made to decide there."""

    problem: Problem
    name: str
    horizon: int
    cap: int
    level: float = math.nan

    def at(self, threshold: float) -> "UsualRule":
        return replace(self, level=_KINDS[self.name][1].to_level(threshold))

    @property
    def threshold(self) -> float:
        return _KINDS[self.name][1].to_threshold(self.level)

    @property
    def statistics(self) -> int:
        return self.problem.M ** (2 if self.name == "matrix_cusum" else 1)

    @property
    def slowness(self) -> int:
        """About how many times as long a step takes as the belief's."""
        return 1 + self.statistics // (4 * self.problem._model.size)

    @cached_property
    def _prices(self) -> Prices:
        return prices_of([self.problem])

    def tally(self, sampler: Sampler, first: int, count: int, columns: int = 0) -> Tally:
        return self._run(np.array([self.level]), NEVER, sampler, first, count, columns)[0]

    def _run(
        self, levels: Floats, longest: int, sampler: Sampler, first: int, count: int, columns: int
    ) -> tuple[Tally, Floats]:
        if count > (most := max(64, _MOST_NUMBERS // self.statistics)):
            one = self._run(levels, longest, sampler, first, most, columns)
            rest = self._run(levels, longest, sampler, first + most, count - most, columns)
            return one[0] + rest[0], one[1] + rest[1]
        problem, code = self.problem, _KINDS[self.name][0]
        model, paths = problem._model, sampler.paths(first, count)
        edges, entry = np.append(model.hidden.first_states, model.size), problem._entries.sum(0)
        limits = self.horizon, self.cap, longest
        chart = kernel.Chart(code, levels, model.stopping, edges, entry, *limits)
        ratios, width = code > kernel.SHIRYAEV, paths.pi.shape[1]
        memory = kernel.Memory(
            own=aligned(kernel.STATISTICS + ratios * self.statistics, width),
            shares=np.zeros((model.size * (ratios and model.size > problem.M + 1), width)),
            f=aligned(2 * problem.M + 2, len(LANES)),
            best=np.zeros((problem.M + 1, len(LANES))),
            curves=np.zeros(((len(levels) + 1) * (len(levels) > 1), len(kernel.CURVES))),
        )
        memory.own[:] = 0
        memory.own[kernel.UNIT] = 1
        memory.own[kernel.DUE] = math.exp(min(levels[0], 230)) * (1 - 1e-9)
        ledger = Ledger.of(self._prices, count, columns)
        with sampler.feeding(paths) as source:
            kernel.run_chart(source, paths, chart, memory, ledger)
        return Tally.of(ledger), memory.curves

    def _curves(
        self, span: tuple[float, float], longest: int, sampler: Sampler, paths: int, ticker: Ticker
    ) -> tuple[Floats, Floats]:
        """The levels in a span, and the mean of each of `kernel.CURVES` at each."""
        scale = _KINDS[self.name][1]
        first, last = _LEVELS.searchsorted(np.clip(span, scale.least, scale.most))
        levels = _LEVELS[min(first, len(_LEVELS) - 2) : max(first + 2, last + 1)]

        def differences(sampler: Sampler, first: int, count: int) -> Floats:
            return self._run(levels, longest, sampler, first, count, 0)[1]

        return levels, tally_range(differences, sampler, 0, paths, ticker).cumsum(0)[:-1].T / paths

    def tuned(
        self, false_alarms: float | None, risk: float, sampler: Sampler, paths: int, ticker: Ticker
    ) -> "UsualRule":
        """At the lowest level with so few false alarms, or else at that of the least risk.

        Both are by the posterior (Proposition 1). `risk` is about the least of any rule.
        """
        model, paths = self.problem._model, min(paths, _MOST_PATHS)
        top = math.log1p(model.stopping.max() / model.least_c) + 6 - math.log(model.hidden.hazard)
        longest = int(min(100 + 50 * risk / model.least_c, NEVER))

        def search(count: int) -> tuple[Floats, Floats]:
            """The levels, up to one that no higher can beat, and the score to minimise at each."""
            nonlocal top, longest
            while True:
                levels, curves = self._curves((-math.inf, top), longest, sampler, count, ticker)
                scores = _scores(curves, false_alarms)
                # A higher level has no less delay, and a path that was cut would have cost more.
                settled = scores.min() <= curves[DELAY_COST, -1]
                if curves[CUT, scores.argmin()] > 0:
                    longest = min(8 * longest, NEVER)
                elif settled or levels[-1] < top or curves[FORCED, -1] == 1:
                    return levels, curves
                else:
                    top *= 3

        levels, curves = search(min(paths, 4 * _PILOT))
        if paths > 4 * _PILOT:
            # Each level that a path passes takes work, so try first those that the pilot favours.
            if false_alarms is None:
                near = curves[RISK] <= 1.15 * curves[RISK].min()
            else:
                near = np.abs(curves[FALSE_ALARMS] - 1.25 * false_alarms) <= 0.75 * false_alarms
            span, lowest = levels[near | ~near.any()][[0, -1]], levels[0]
            levels, curves = self._curves(tuple(span), longest, sampler, paths, ticker)
            best = _scores(curves, false_alarms).argmin()
            low = best == 0 and (span[0] > lowest or false_alarms is not None)
            if low or best >= 0.9 * len(levels) or curves[CUT, best] > 0:
                levels, curves = search(paths)
        scores = _scores(curves, false_alarms)
        if np.isinf(scores.min()):
            raise InputError(
                f"false_alarm_rate: no threshold of {self.name} gives {false_alarms:.3g}; "
                f"the least is {curves[FALSE_ALARMS, -1]:.3g}"
            )
        return replace(self, level=float(levels[scores.argmin()]))

    def lasting(self, run_length: float, healthy: Sampler, ticker: Ticker) -> "UsualRule":
        """At the lowest level with this mean run length, on paths that never change."""
        rule = replace(self, cap=int(6 * run_length) + 10)
        levels, curves = rule._curves((-math.inf, math.inf), NEVER, healthy, _PILOT, ticker)
        rule = replace(self, cap=int(100 * run_length))
        paths = int(np.clip(_STEPS / run_length, _FEWEST_PATHS, _MOST_PATHS))
        # Run lengths grow so fast with the level that a pilot must say how high to go.
        tops = levels.take(
            curves[RUN_LENGTH].searchsorted([1.3 * run_length, 3 * run_length]), mode="clip"
        )
        for top in tops:
            levels, curves = rule._curves((-math.inf, top), NEVER, healthy, paths, ticker)
            if (met := curves[RUN_LENGTH] >= run_length).any():
                return replace(self, level=float(levels[met.argmax()]))
        raise InputError(
            f"run_length: no threshold of {self.name} gives {run_length:g}; "
            f"the longest is {curves[RUN_LENGTH, -1]:.4g}"
        )


def _scores(curves: Floats, false_alarms: float | None) -> Floats:
    """What is minimised: the risk, or 0 for each level that has few enough false alarms."""
    if false_alarms is None:
        return np.asarray(curves[RISK])
    return np.where(curves[FALSE_ALARMS] <= false_alarms * (1 + 1e-9), 0.0, np.inf)

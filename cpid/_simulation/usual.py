"""The rules that people use now: each stops when one statistic passes a threshold.

All of them name the alternative with the largest statistic or posterior.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._model.problem import Problem
from cpid._simulation.paths import Paths, advance_all, load_belief, new_paths, retire
from cpid._simulation.source import Sampler, Source
from cpid._simulation.tally import Prices, Tally, record
from cpid._threads import run_all
from cpid._types import Floats

_POSTERIOR, _SHIRYAEV, _SHIRYAEV_ROBERTS, _CUSUM = range(4)
_RUNG = 0.05


class _Kind(NamedTuple):
    code: int
    to_level: Callable[[float], float]
    """From a threshold in the rule's customary units to the ratio that kernels compare."""
    to_threshold: Callable[[float], float]


def _odds(probability: float) -> float:
    return probability / (1 - probability)


def _probability(odds: float) -> float:
    return odds / (1 + odds)


_KINDS = {
    "posterior": _Kind(_POSTERIOR, _odds, _probability),
    "shiryaev": _Kind(_SHIRYAEV, _odds, _probability),
    "shiryaev_roberts": _Kind(_SHIRYAEV_ROBERTS, float, float),
    "cusum": _Kind(_CUSUM, math.exp, math.log),
}


class _Ladder(NamedTuple):
    """One statistic with rising levels."""

    code: int
    levels: Floats
    prices: Prices
    horizon: int
    cap: int
    longest_delay: int


class UsualRule:
    """One of the usual rules at a threshold. With a horizon it is made to decide there."""

    def __init__(
        self, problem: Problem, name: str, threshold: float, horizon: int, cap: int
    ) -> None:
        kind = _KINDS[name]
        levels = np.array([kind.to_level(threshold)])
        self._ladder = _Ladder(kind.code, levels, _prices(problem), horizon, cap, cap)

    def tally(self, sampler: Sampler, first: int, count: int) -> Tally:
        return Tally.of(_climb(self._ladder, sampler, first, count)[0], self._ladder.prices)


def _prices(problem: Problem) -> Prices:
    return Prices.of(problem.a[None], np.array([problem.c]))


def tune_threshold(
    sampler: Sampler, name: str, paths: int, horizon: int, cap: int, risk: float
) -> float:
    """The threshold with the least posterior cost (Proposition 1) on the sampler's paths."""
    problem, kind = sampler.problem, _KINDS[name]
    top = math.log1p(problem.a.max() / problem.c) + 4
    if kind.code in (_SHIRYAEV_ROBERTS, _CUSUM):
        top -= math.log(problem.p)
    bottom = _RUNG if kind.code == _CUSUM else min(-8.0, math.log(problem.p))
    levels = np.exp(np.arange(bottom, min(top, 36) if kind.code <= _SHIRYAEV else top, _RUNG))
    # A level that some paths never reach is charged for a delay far beyond what is optimal.
    longest = int(min(100 + 50 * risk / problem.c, cap))
    ladder = _Ladder(kind.code, levels, _prices(problem), horizon, cap, longest)
    starts = range(0, paths, sampler.batch)
    steps = run_all(lambda n: _climb(ladder, sampler, n, min(sampler.batch, paths - n))[1], starts)
    return kind.to_threshold(float(levels[np.sum(steps, axis=0).cumsum()[:-1].argmin()]))


def _climb(ladder: _Ladder, sampler: Sampler, first: int, count: int) -> tuple[Floats, Floats]:
    """The top level's sums, and the steps in total posterior cost from level to level."""
    paths, sums = new_paths(sampler, first, count), ladder.prices.new_sums()
    state, steps = np.zeros((count, sampler.problem.M + 1)), np.zeros(len(ladder.levels) + 1)
    with sampler.feeding(paths) as source:
        _run(source, paths, ladder, state, sums, steps)
    return sums, steps


@leaf
def _run(
    source: Source, paths: Paths, ladder: _Ladder, state: Floats, sums: Floats, steps: Floats
) -> None:
    """A path's `state` is the number of levels passed, and then its M statistics."""
    count, pi, top = len(paths.number), paths.belief, len(ladder.levels)
    c, a, step = ladder.prices.c[0, 0], ladder.prices.a[0, :, :, 0], 0
    while count and (step == 0 or advance_all(source, paths, count, step)):
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            path, paid = paths.number[n], c * paths.waited[n]
            statistic, decision = _statistic(ladder.code, paths, n, state[path], step)
            before = passed = int(state[path, 0])
            while passed < top and statistic >= ladder.levels[passed]:
                passed += 1
            capped = step >= ladder.cap or step - paths.theta[n] >= ladder.longest_delay
            capped &= passed < top and step < ladder.horizon
            if capped or step >= ladder.horizon:
                passed = top
            if passed > before:
                cost = paid
                for i in range(len(pi)):
                    cost += pi[i] * a[decision - 1, i]
                steps[before] += cost
                steps[passed] -= cost
                state[path, 0] = passed
            if passed == top:
                named = -decision if capped else decision
                record(sums, ladder.prices, np.uint64(1), paths, n, step, named)
                count -= 1
                retire(paths, n, count)
        step += 1


@inline
def _statistic(code: int, paths: Paths, n: int, own: Floats, step: int) -> tuple[float, int]:
    """Update a path's statistics; return the one that is compared, and the alternative named."""
    pi, best = paths.belief, 1
    for j in range(1, len(pi)):
        if code <= _SHIRYAEV:
            own[j] = pi[j]
        elif step:
            ratio = paths.ratios[j, n] / max(paths.ratios[0, n], 1e-150)
            own[j] = min(ratio * (max(own[j], 1.0) if code == _CUSUM else own[j] + 1), 1e150)
        best = j if own[j] > own[best] else best
    if code > _SHIRYAEV:
        return own[best], best
    others = 0.0
    for j in range(1, len(pi)):
        others += pi[j] * (j != best)
    return pi[best] / (others + pi[0]) if code == _POSTERIOR else (pi[best] + others) / pi[0], best

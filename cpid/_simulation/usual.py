"""The rules that people use now: each stops when one statistic passes a threshold.

They all announce d*, the decision that costs least under the posterior, so they differ from the
optimal rule only in when they stop.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpid._model.problem import Problem
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.kernels.sums import Prices
from cpid._simulation.kernels.usual import (
    CUSUM,
    POSTERIOR,
    SHIRYAEV,
    SHIRYAEV_ROBERTS,
    Levels,
    run_levels,
)
from cpid._simulation.tally import Tally
from cpid._threads import run_all
from cpid._types import Floats

# Tuning tries thresholds this far apart in logs.
_LEVEL_STEP = 0.05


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
    "posterior": _Kind(POSTERIOR, _odds, _probability),
    "shiryaev": _Kind(SHIRYAEV, _odds, _probability),
    "shiryaev_roberts": _Kind(SHIRYAEV_ROBERTS, float, float),
    "cusum": _Kind(CUSUM, math.exp, math.log),
}


class UsualRule:
    """One of the usual rules at a threshold. With a horizon it is made to decide there."""

    def __init__(
        self, problem: Problem, name: str, threshold: float, horizon: int, cap: int
    ) -> None:
        kind = _KINDS[name]
        levels = np.array([kind.to_level(threshold)])
        self._levels = Levels(
            kind.code, levels, problem._model.stopping, _prices(problem), horizon, cap, cap
        )

    def tally(self, sampler: Sampler, first: int, count: int) -> Tally:
        return Tally.of(_pass_levels(self._levels, sampler, first, count)[0], self._levels.prices)


def _prices(problem: Problem) -> Prices:
    return Prices.of(problem._model.stopping[None], np.array([problem.c]), problem._model.regime)


def tune_threshold(
    problem: Problem,
    sampler: Sampler,
    name: str,
    paths: int,
    horizon: int,
    cap: int,
    risk: float,
    ticker: Ticker,
) -> float:
    """The threshold with the least posterior cost (Proposition 1) on the sampler's paths."""
    kind, hazard = _KINDS[name], problem._model.hidden.hazard
    top = math.log1p(problem.a.max() / problem.c) + 4
    if kind.code in (SHIRYAEV_ROBERTS, CUSUM):
        top -= math.log(hazard)
    bottom = _LEVEL_STEP if kind.code == CUSUM else min(-8.0, math.log(hazard))
    levels = np.exp(np.arange(bottom, min(top, 36) if kind.code <= SHIRYAEV else top, _LEVEL_STEP))
    # A level that some paths never reach is charged for a delay far beyond what is optimal.
    longest = int(min(100 + 50 * risk / problem.c, cap))
    rule = Levels(
        kind.code, levels, problem._model.stopping, _prices(problem), horizon, cap, longest
    )
    starts = range(0, paths, sampler.batch)

    def steps_from(first: int) -> Floats:
        ticker.show(f"tuning the threshold of {name}: {first:,} of {paths:,} paths")
        return _pass_levels(rule, sampler, first, min(sampler.batch, paths - first))[1]

    steps = run_all(steps_from, starts)
    return kind.to_threshold(float(levels[np.sum(steps, axis=0).cumsum()[:-1].argmin()]))


def _pass_levels(rule: Levels, sampler: Sampler, first: int, count: int) -> tuple[Floats, Floats]:
    """The top level's sums, and the steps in total posterior cost from level to level."""
    paths, sums = sampler.paths(first, count), rule.prices.new_sums()
    memory, steps = np.zeros((count, sampler.model.size)), np.zeros(len(rule.levels) + 1)
    with sampler.feeding(paths) as source:
        run_levels(source, paths, rule, memory, sums, steps)
    return sums, steps

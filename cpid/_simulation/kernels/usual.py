"""Running a threshold rule on a batch, at many levels at once."""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._model.kernels.belief import best_decision
from cpid._paths.kernels.batch import Paths, Source, advance_all, load_belief, retire
from cpid._simulation.kernels.sums import Prices, record
from cpid._types import Floats

POSTERIOR, SHIRYAEV, SHIRYAEV_ROBERTS, CUSUM = range(4)


class Levels(NamedTuple):
    """One statistic with rising levels."""

    code: int
    levels: Floats
    a: Floats
    prices: Prices
    horizon: int
    cap: int
    longest_delay: int


@leaf
def run_levels(
    source: Source, paths: Paths, rule: Levels, memory: Floats, sums: Floats, steps: Floats
) -> None:
    """A path's `memory` is the number of levels passed, then each later state's statistic."""
    count, pi, top = len(paths.number), paths.belief, len(rule.levels)
    c, step, decision = rule.prices.c[0, 0], 0, 0
    while count and (step == 0 or advance_all(source, paths, count, step)):
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            path, paid = paths.number[n], c * paths.waited[n]
            statistic = _statistic(rule, paths, n, memory[path], step)
            before = passed = int(memory[path, 0])
            while passed < top and statistic >= rule.levels[passed]:
                passed += 1
            capped = step >= rule.cap or step - paths.theta[n] >= rule.longest_delay
            capped &= passed < top and step < rule.horizon
            if capped or step >= rule.horizon:
                passed = top
            if passed > before:
                decision, h = best_decision(rule.a, pi)
                steps[before] += paid + h
                steps[passed] -= paid + h
                memory[path, 0] = passed
            if passed == top:
                named = -1 - decision if capped else 1 + decision
                record(sums, rule.prices, np.uint64(1), paths, n, step, named)
                count -= 1
                retire(paths, n, count)
        step += 1


@inline
def _statistic(rule: Levels, paths: Paths, n: int, memory: Floats, step: int) -> float:
    """Update a path's statistics, and return the one that is compared with the levels."""
    pi, regime, largest = paths.belief, rule.prices.regime, 0.0
    if rule.code > SHIRYAEV:
        for i in range(1, len(pi)):
            if step and regime[i]:
                ratio = paths.ratios[i, n] / max(paths.ratios[0, n], 1e-150)
                before = max(memory[i], 1.0) if rule.code == CUSUM else memory[i] + 1
                memory[i] = min(ratio * before, 1e150)
            largest = max(largest, memory[i])
        return largest
    # The odds are found from both sums, as one minus the larger would lose the smaller's digits.
    likeliest, sum_so_far = 1, 0.0
    for i in range(1, len(pi)):
        sum_so_far = pi[i] + sum_so_far * (regime[i] == regime[i - 1])
        if regime[i] and sum_so_far > largest:
            likeliest, largest = regime[i], sum_so_far
    favour = against = 0.0
    for i in range(len(pi)):
        counts = regime[i] == likeliest if rule.code == POSTERIOR else regime[i] > 0
        favour, against = favour + pi[i] * counts, against + pi[i] * (not counts)
    return favour / against

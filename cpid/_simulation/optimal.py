"""Run many rules on the same paths: each path is drawn once, and ends when the last rule stops."""

from collections.abc import Sequence

import numpy as np

from cpid._model.rule import stack
from cpid._paths.sampler import Sampler
from cpid._simulation.kernels.optimal import RuleSet, Work, run_rules
from cpid._simulation.kernels.sums import Prices
from cpid._simulation.screen import make_screen
from cpid._simulation.tally import Tally
from cpid._solver.solution import Solution


class OptimalRules:
    """The rules of up to 64 solutions whose problems differ only in costs."""

    def __init__(self, solutions: Sequence[Solution], caps: Sequence[int]) -> None:
        rules = stack([solution._rule for solution in solutions])
        c = np.array([solution.problem.c for solution in solutions])
        prices = Prices.of(rules.a, c, solutions[0].problem._model.regime)
        self._rule_set = RuleSet(rules, make_screen(rules), prices, np.array(caps, np.int64))

    def tally(self, sampler: Sampler, first: int, count: int) -> Tally:
        rule_set, paths = self._rule_set, sampler.paths(first, count)
        work, sums = Work(*np.zeros((7, count), np.uint64)), rule_set.prices.new_sums()
        work.waiting[:] = 2 ** len(rule_set.caps) - 1
        with sampler.feeding(paths) as source:
            run_rules(source, paths, rule_set, work, sums)
        return Tally.of(sums, rule_set.prices)

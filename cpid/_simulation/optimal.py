"""Run many rules on the same paths: each path is drawn once, and ends when the last rule stops.

Rules whose priors nu differ can share paths too. The belief under any nu is in proportion to the
belief under equal chances, weighted by nu; and a rule of planes asks only for proportions. So one
recursion serves them all, once each rule's planes carry its weights. A path's random numbers give
it the same change time under every nu, and it is run once for each mu that some nu gives it.
"""

from collections.abc import Sequence

import numpy as np

from cpid._model.kernels.rule import Rules
from cpid._model.model import Model
from cpid._model.problem import Problem
from cpid._model.rule import rule_of, stack
from cpid._paths.kernels.batch import Paths, draws_of_mu
from cpid._paths.sampler import Sampler
from cpid._simulation.kernels.optimal import RuleSet, Work, run_rules
from cpid._simulation.kernels.sums import Ledger
from cpid._simulation.screen import make_screen
from cpid._simulation.tally import Tally, prices_of
from cpid._solver.solution import Solution
from cpid._types import Floats, Ints


def equal_chances(problem: Problem) -> Model:
    """The problem's model with a uniform nu, and one cost of delay."""
    ones = np.ones(problem.M)
    prior = problem._prior._replace(nu=ones / problem.M)
    return Model.of_regimes(prior, problem._inner, ones, problem.a, problem._space)


class OptimalRules:
    """The rules of up to 64 solutions whose problems differ only in costs.

    With `weighted` they may differ in nu too, and their sampler's model is `equal_chances`.
    With `own_mu` as well, each rule's paths take mu from its own nu, not from the sampler.
    """

    def __init__(
        self,
        solutions: Sequence[Solution],
        caps: Sequence[int],
        weighted: bool = False,
        own_mu: bool = False,
    ) -> None:
        problems = [solution.problem for solution in solutions]
        nu = np.array([problem.nu for problem in problems])
        weights = np.insert(nu / (1 / nu.shape[1]) if weighted else nu**0, 0, 1.0, axis=1)
        rules = stack([_reweighed(*pair) for pair in zip(solutions, weights, strict=True)])
        self._rule_set = RuleSet(rules, make_screen(rules), np.array(caps, np.int64))
        self._prices = prices_of(problems, weights)
        self._followers = _followers(nu) if own_mu else None

    def tally(self, sampler: Sampler, first: int, count: int, columns: int = 0) -> Tally:
        paths, waiting = self._begin(sampler, first, count)
        work = Work(*np.zeros((7, len(paths.number)), np.uint64))
        work.waiting[:], ledger = waiting, Ledger.of(self._prices, count, columns)
        with sampler.feeding(paths) as source:
            run_rules(source, paths, self._rule_set, work, ledger)
        return Tally.of(ledger)

    def _begin(self, sampler: Sampler, first: int, count: int) -> tuple[Paths, Ints | int]:
        """A batch, and for each of its paths a bit for each rule that follows it."""
        if self._followers is None:
            return sampler.paths(first, count), 2 ** len(self._rule_set.caps) - 1
        (cuts, followers), draws = self._followers, np.empty(count)
        draws_of_mu(sampler.source.key, first, draws)
        waiting = followers.take(cuts.searchsorted(draws), axis=0).ravel()
        followed = np.flatnonzero(waiting != 0)
        numbers, mu = np.divmod(followed, followers.shape[1])
        paths, size = sampler.paths_at(first + numbers), len(numbers)
        paths.after[:size] = mu + 1
        paths.before[:size] = (mu + 1) * (paths.before[:size] > 0)
        return paths, waiting[followed]


def _reweighed(solution: Solution, weights: Floats) -> Rules:
    rule = solution._rule
    if (weights == 1).all():
        return rule
    planes = rule.planes[: len(weights)].T * weights
    return rule_of(rule.a[0] * weights[:, None], planes, rule.spans[0], solution.horizon)


def _followers(nu: Floats) -> tuple[Floats, Ints]:
    """Cuts of [0, 1]; and by the interval that a draw is in, and by mu, the rules that pick it."""
    sums = nu.cumsum(1)[:, :-1]
    cuts = np.unique(sums)
    mu = (sums < np.append(cuts, 2)[:, None, None]).sum(2)
    bits = np.uint64(1) << np.arange(len(nu), dtype=np.uint64)
    return cuts, (mu[:, None] == np.arange(nu.shape[1])[:, None]) @ bits

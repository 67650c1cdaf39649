"""A good rule where the bounds stay far apart, chosen by simulation.

Planes that lie well above V stop too soon. So the planes' rule competes with the threshold rules,
and with one half-space for each decision that is fitted to simulated paths starting from the best
of those. The winner is picked on fresh paths.
"""

import numpy as np

from cpid._model.kernels.rule import Rules
from cpid._model.problem import Problem
from cpid._model.rule import make_rule
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.kernels.histories import Histories
from cpid._solver.kernels.tuning import HalfSpaces, first_passes, first_stops, log_odds, soft_cost
from cpid._solver.many.histories import Allowance, histories
from cpid._types import Floats, Ints

_FITTING, _CHOOSING = 101, 102


class Tuner:
    def __init__(self, problem: Problem, risk: float, budget: Budget) -> None:
        """`risk` is an upper bound on R*. Fitting and choosing share their part of the budget."""
        self._problem, self._risk, self._budget = problem, risk, budget
        model, work = problem._model, constants.TUNING_SHARE * budget.max_work
        self.choosing_work, self._step_work = 0.35 * work, 20 + 2 * model.size
        budget.status = "fitting a rule to simulated paths"
        self._overrun = constants.UNSTOPPED_STEPS * problem.c
        self._paths = histories(
            problem,
            risk,
            _FITTING,
            budget,
            Allowance(0.65 * work, 0, 1.5 * constants.FIT_STEPS * self._step_work + 300),
        )
        own = (model.regime == np.arange(1, problem.M + 1)[:, None]).astype(float)
        unchanged = np.tile(model.hidden.unchanged, (problem.M, 1))
        costs = np.ascontiguousarray(model.stopping.T / model.stopping.max())
        shapes = (own, 1 - own), (own, costs), (1 - unchanged, unchanged)
        ranked = sorted((self._shifted(HalfSpaces(*shape)) for shape in shapes), key=lambda x: x[0])
        self._fitted = self._shifted(self._fit(ranked[0][1]))[1]
        self._thresholds = [half_spaces for _, half_spaces in ranked]

    def beliefs(self, count: int) -> Floats:
        """The start, then a sample of beliefs where a good rule goes on or has just stopped."""
        paths = self._paths
        stops = first_passes(log_odds(paths, self._fitted), paths.ends, 0.7)
        reached = np.flatnonzero(np.arange(len(paths.path)) <= stops[paths.path])
        chosen = np.random.default_rng(0).permutation(reached)[:count]
        distinct = np.unique(paths.pi[chosen], axis=0, return_index=True)[1]
        return np.vstack([self._problem._model.start, paths.pi[chosen[np.sort(distinct)]]])

    def choose(self, planes: list[Floats]) -> Rules | None:
        """The best rule on fresh paths; None if that is the one that these planes define."""
        a, self._budget.status = self._problem._model.stopping, "choosing a rule on fresh paths"
        # A belief that stops has been tested against all its planes.
        allowance = Allowance(self.choosing_work, 0.5 * max(map(np.size, planes)), 5 * a.size)
        paths = histories(self._problem, self._risk, _CHOOSING, self._budget, allowance)
        self._budget.spend(len(paths.ends) * allowance.a_path + len(paths.pi) * allowance.a_belief)
        fitted = self._fitted.planes(a)
        both = [
            np.vstack([own, more[: constants.ADDED_PLANES]])
            for own, more in zip(fitted, planes, strict=True)
        ]
        candidates = [planes, both, fitted, *(shape.planes(a) for shape in self._thresholds)]
        rules = [make_rule(a, [candidate], None) for candidate in candidates]
        best = int(np.argmin([self._cost(paths, first_stops(paths, rule)) for rule in rules]))
        return rules[best] if best else None

    def _cost(self, paths: Histories, stops: Ints) -> float:
        overran = stops == paths.ends
        return float((paths.cost[stops - overran] + self._overrun * overran).mean())

    def _shifted(self, shape: HalfSpaces) -> tuple[float, HalfSpaces]:
        """The same half-spaces at their best threshold, and its cost."""
        paths, shift = self._paths, 0.0
        scores = log_odds(paths, shape)
        self._budget.spend(75 * len(scores))
        for bars in (np.arange(-30.0, 31), np.arange(-1, 1, 0.04)):
            costs = [
                self._cost(paths, first_passes(scores, paths.ends, shift + bar)) for bar in bars
            ]
            shift += bars[np.argmin(costs)]
        return min(costs), shape._replace(against=shape.against * np.exp(shift))

    def _fit(self, start: HalfSpaces) -> HalfSpaces:
        """Minimise the cost of a rule that stops at random near its boundary, which is smooth."""
        from scipy.optimize import minimize

        # A weight of 0 could never grow.
        scale = min(start.against[start.against > 0].min(initial=1), 1)
        first = np.log(np.maximum(start, np.array([1e-2, 1e-2 * scale])[:, None, None]))

        def objective(moves: Floats) -> tuple[float, Floats]:
            weights = np.exp(first + moves.reshape(first.shape))
            shape = HalfSpaces(*weights)
            cost, slopes = soft_cost(
                self._paths, log_odds(self._paths, shape), shape, self._overrun, constants.SOFTNESS
            )
            self._budget.spend(len(self._paths.pi) * self._step_work)
            gradient = (slopes * weights).ravel() / self._risk + 2 * constants.RIDGE * moves
            return cost / self._risk + constants.RIDGE * float((moves**2).sum()), gradient

        options = {
            "maxiter": constants.FIT_STEPS,
            "maxfun": 2 * constants.FIT_STEPS,
            "gtol": 0,
            "ftol": 1e-7,
        }
        bounds = [(-30, 30)] * first.size
        found = minimize(objective, np.zeros(first.size), jac=True, bounds=bounds, options=options)
        return HalfSpaces(*np.exp(first + found.x.reshape(first.shape)))

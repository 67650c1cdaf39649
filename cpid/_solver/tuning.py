"""A good rule where the bounds stay far apart, chosen by simulation.

Planes that lie well above V stop too soon. So the planes' rule competes with the threshold rules,
and with one half-space for each decision that is fitted to simulated paths starting from the best
of those. The winner is picked on fresh paths.
"""

from typing import NamedTuple

import numpy as np

from cpid._jit import kernel
from cpid._model.problem import Problem
from cpid._model.rule import Rules, decide, make_rule
from cpid._simulation.histories import Histories, histories
from cpid._types import Floats, Ints

_FITTING, _CHOOSING = 101, 102
# The width, in log-odds, over which the fitted rule's chance of stopping goes from 0 to 1.
_SOFTNESS = 0.12
_RIDGE = 3e-6
_FIT_STEPS = 40
# More planes than this beside the fitted one slow the rule down and gain it little.
_ADDED = 500
# What a path that has not stopped by its end is charged, in steps of delay.
_OVERRUN = 5


class _HalfSpaces(NamedTuple):
    """Stop with decision j once favour[j] . pi >= against[j] . pi."""

    favour: Floats
    against: Floats

    def planes(self, a: Floats) -> list[Floats]:
        g = self.favour - self.against
        return list((a.T + g / np.abs(g).max(1, keepdims=True) * a.max())[:, None])


class Tuner:
    def __init__(self, problem: Problem, risk: float) -> None:
        """`risk` is an upper bound on R*."""
        self._problem, self._risk = problem, risk
        self._overrun = _OVERRUN * problem.c
        self._paths = histories(problem, risk, _FITTING)
        own, unchanged = np.eye(problem.M + 1)[1:], np.eye(problem.M + 1)[[0] * problem.M]
        shapes = (own, 1 - own), (own, problem.a.T / problem.a.max()), (1 - unchanged, unchanged)
        ranked = sorted(
            (self._shifted(_HalfSpaces(*shape)) for shape in shapes), key=lambda x: x[0]
        )
        self._fitted = self._shifted(self._fit(ranked[0][1]))[1]
        self._thresholds = [half_spaces for _, half_spaces in ranked]

    def beliefs(self, count: int) -> Floats:
        """The start, then a sample of beliefs where a good rule goes on or has just stopped."""
        paths = self._paths
        stops = _first_passes(_scores(paths, self._fitted), paths.ends, 0.7)
        reached = np.flatnonzero(np.arange(len(paths.path)) <= stops[paths.path])
        chosen = np.random.default_rng(0).permutation(reached)[:count]
        distinct = np.unique(paths.pi[chosen], axis=0, return_index=True)[1]
        return np.vstack([self._problem.start, paths.pi[chosen[np.sort(distinct)]]])

    def choose(self, planes: list[Floats]) -> Rules | None:
        """The best rule on fresh paths; None if that is the one that these planes define."""
        a, paths = self._problem.a, histories(self._problem, self._risk, _CHOOSING)
        fitted = self._fitted.planes(a)
        both = [np.vstack([own, more[:_ADDED]]) for own, more in zip(fitted, planes, strict=True)]
        entrants = [planes, both, fitted, *(shape.planes(a) for shape in self._thresholds)]
        rules = [make_rule(a, [entrant], None) for entrant in entrants]
        best = int(np.argmin([self._cost(paths, _first_stops(paths, rule)) for rule in rules]))
        return rules[best] if best else None

    def _cost(self, paths: Histories, stops: Ints) -> float:
        overran = stops == paths.ends
        return float((paths.cost[stops - overran] + self._overrun * overran).mean())

    def _shifted(self, shape: _HalfSpaces) -> tuple[float, _HalfSpaces]:
        """The same half-spaces at their best threshold, and its cost."""
        paths, shift = self._paths, 0.0
        scores = _scores(paths, shape)
        for bars in (np.arange(-30.0, 31), np.arange(-1, 1, 0.04)):
            costs = [
                self._cost(paths, _first_passes(scores, paths.ends, shift + bar)) for bar in bars
            ]
            shift += bars[np.argmin(costs)]
        return min(costs), shape._replace(against=shape.against * np.exp(shift))

    def _fit(self, start: _HalfSpaces) -> _HalfSpaces:
        """Minimise the cost of a rule that stops at random near its boundary, which is smooth."""
        from scipy.optimize import minimize

        # A weight of 0 could never grow.
        scale = min(start.against[start.against > 0].min(initial=1), 1)
        first = np.log(np.maximum(start, np.array([1e-2, 1e-2 * scale])[:, None, None]))

        def objective(moves: Floats) -> tuple[float, Floats]:
            weights = np.exp(first + moves.reshape(first.shape))
            shape = _HalfSpaces(*weights)
            cost, slopes = _soft_cost(
                self._paths, _scores(self._paths, shape), shape, self._overrun
            )
            gradient = (slopes * weights).ravel() / self._risk + 2 * _RIDGE * moves
            return cost / self._risk + _RIDGE * float((moves**2).sum()), gradient

        options = {"maxiter": _FIT_STEPS, "maxfun": 2 * _FIT_STEPS, "gtol": 0, "ftol": 1e-7}
        bounds = [(-30, 30)] * first.size
        found = minimize(objective, np.zeros(first.size), jac=True, bounds=bounds, options=options)
        return _HalfSpaces(*np.exp(first + found.x.reshape(first.shape)))


@kernel
def _scores(paths: Histories, shape: _HalfSpaces) -> Floats:
    """At each state, the log of favour over against."""
    scores = np.empty(len(paths.pi))
    for n in range(len(scores)):
        favour = against = 1e-300
        for i in range(paths.pi.shape[1]):
            favour += shape.favour[paths.decision[n], i] * paths.pi[n, i]
            against += shape.against[paths.decision[n], i] * paths.pi[n, i]
        scores[n] = np.log(favour / against)
    return scores


@kernel
def _first_passes(scores: Floats, ends: Ints, bar: float) -> Ints:
    """For each path, its first state whose score reaches `bar`, or its end."""
    stops = np.empty(len(ends), np.int64)
    for path in range(len(ends)):
        n = ends[path - 1] if path else 0
        while n < ends[path] and scores[n] < bar:
            n += 1
        stops[path] = n
    return stops


@kernel
def _first_stops(paths: Histories, rule: Rules) -> Ints:
    stops = np.empty(len(paths.ends), np.int64)
    for path in range(len(stops)):
        n = paths.ends[path - 1] if path else 0
        while n < paths.ends[path] and not decide(rule, 0, 0, paths.pi[n]):
            n += 1
        stops[path] = n
    return stops


@kernel
def _soft_cost(
    paths: Histories, scores: Floats, shape: _HalfSpaces, overrun: float
) -> tuple[float, Floats]:
    """The mean cost when each state stops with a logistic chance, and its gradient."""
    size = paths.pi.shape[1]
    slopes, total = np.zeros((2, size - 1, size)), 0.0
    chance, alive = np.empty(len(scores)), np.empty(len(scores))
    for path in range(len(paths.ends)):
        first, stop, going = paths.ends[path - 1] if path else 0, paths.ends[path], 1.0
        for n in range(first, stop):
            alive[n], chance[n] = going, 1 / (1 + np.exp(min(-scores[n] / _SOFTNESS, 500.0)))
            going *= 1 - chance[n]
        later = paths.cost[stop - 1] + overrun
        for n in range(stop - 1, first - 1, -1):
            sway = alive[n] * chance[n] * (1 - chance[n])
            if sway > 1e-7:
                j, pull = paths.decision[n], sway * (paths.cost[n] - later) / _SOFTNESS
                favour = against = 1e-300
                for i in range(size):
                    favour += shape.favour[j, i] * paths.pi[n, i]
                    against += shape.against[j, i] * paths.pi[n, i]
                for i in range(size):
                    slopes[0, j, i] += pull * paths.pi[n, i] / favour / len(paths.ends)
                    slopes[1, j, i] -= pull * paths.pi[n, i] / against / len(paths.ends)
            later += chance[n] * (paths.cost[n] - later)
        total += later
    return total / len(paths.ends), slopes

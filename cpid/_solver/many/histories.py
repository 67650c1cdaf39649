"""Posterior paths kept whole, to fit rules on."""

from typing import NamedTuple

import numpy as np

from cpid._model.bins import observing_work
from cpid._model.problem import Problem
from cpid._paths.sampler import Sampler
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.kernels.histories import Histories, Limits, follow


class Allowance(NamedTuple):
    """Work, in billions, for drawing paths and then using them."""

    work: float
    a_path: float
    a_belief: float
    """The nanoseconds that the caller will spend on each path, and on each belief that is kept."""


def histories(
    problem: Problem, risk: float, stream: int, budget: Budget, allowance: Allowance
) -> Histories:
    """Follow paths until any sensible rule would have stopped; `risk` is at least R*."""
    sampler = Sampler(_affordable(problem, allowance.work)._model, 0, stream=stream)
    model, c, a_step = sampler.model, problem.c, 20 + observing_work(problem._space)
    quiet = 0.1 * min(1, model.hidden.hazard * model.stopping[0].min() / c)
    limits = Limits(model.stopping, c, quiet, 1 + int(risk / c / 100), 8 * risk + 20 * c)
    most = constants.MOST_BELIEFS_KEPT
    numbers, decisions = np.empty((2, most), int)
    kept = Histories(numbers, np.empty((most, model.size)), decisions, np.empty(most), numbers[:0])
    first, used, drawing, count = 0, 0, 0.0, 64
    while count > 0 and first < constants.MOST_PATHS:
        paths = sampler.paths(first, count)
        with sampler.feeding(paths) as source:
            filled, steps = follow(source, paths, limits, kept, used)
        budget.spend(steps * a_step)
        if filled < 0:
            count //= 4 if first == 0 else count + 1
            continue
        first, used, drawing = first + count, filled, drawing + steps * a_step
        # Go on while the paths so far suggest that more will fit in the memory and in the work.
        work = drawing + first * allowance.a_path + used * allowance.a_belief
        room = min(most / used, 1e9 * allowance.work / work) - 1
        count = min(sampler.batch, 4 * first, int(0.8 * first * room))
    order = np.argsort(kept.path[:used], kind="stable")
    ends = np.bincount(kept.path[:used]).cumsum()
    return Histories(kept.path[order], kept.pi[order], kept.decision[order], kept.cost[order], ends)


def _affordable(problem: Problem, work: float) -> Problem:
    """The problem, with a change that comes soon enough for this work to draw enough paths."""
    steps = 1e9 * work / observing_work(problem._space) / constants.FEWEST_PATHS
    rarest = min(max(constants.RAREST, 1 / steps), 0.05)
    return problem.replace(p=rarest) if problem.p < rarest else problem

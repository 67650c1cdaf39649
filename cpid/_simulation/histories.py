"""Posterior paths kept whole, to fit rules on."""

from typing import NamedTuple

import numpy as np

from cpid._jit import leaf
from cpid._model.problem import Problem
from cpid._model.rule import best_decision
from cpid._simulation.paths import Paths, advance_all, load_belief, new_paths, retire
from cpid._simulation.source import Sampler, Source
from cpid._types import Floats, Ints

_MOST_STATES = 1_200_000
_MOST_PATHS = 60_000
# A change this rare is simulated as if it were not rarer: where to stop hardly depends on it.
_RAREST = 3e-4


class Histories(NamedTuple):
    """The states of many paths, one path after another."""

    path: Ints
    pi: Floats
    decision: Ints
    """d*, from 0."""
    cost: Floats
    """The posterior cost of the whole path if it stops here."""
    ends: Ints
    """For each path, the index after its last state."""


class _Limits(NamedTuple):
    a: Floats
    c: float
    quiet: float
    """Stopping is not worth considering while 1 - pi_0 is below this."""
    stride: int
    most_delay_cost: float


def histories(problem: Problem, risk: float, stream: int) -> Histories:
    """Follow paths until any sensible rule would have stopped; `risk` is at least R*."""
    if problem.p < _RAREST:
        problem = problem.replace(p=_RAREST)
    quiet = 0.1 * min(1, problem.p * problem.false_alarm.min() / problem.c)
    stride = 1 + int(risk / problem.c / 100)
    limits = _Limits(np.array(problem.a), problem.c, quiet, stride, 8 * risk + 20 * problem.c)
    sampler, size = Sampler(problem, 0, stream=stream), problem.M + 1
    kept = Histories(
        np.empty(_MOST_STATES, int),
        np.empty((_MOST_STATES, size)),
        np.empty(_MOST_STATES, int),
        np.empty(_MOST_STATES),
        np.empty(0, int),
    )
    first = used = 0
    count = 64
    while count and first < _MOST_PATHS:
        paths = new_paths(sampler, first, count)
        with sampler.feeding(paths) as source:
            filled = _run(source, paths, limits, kept, used)
        if filled < 0:
            count //= 4 if first == 0 else count + 1
        else:
            first, used = first + count, filled
            count = min(sampler.batch, int(0.8 * first * (_MOST_STATES - used) / used))
    order = np.argsort(kept.path[:used], kind="stable")
    ends = np.bincount(kept.path[:used]).cumsum()
    return Histories(kept.path[order], kept.pi[order], kept.decision[order], kept.cost[order], ends)


@leaf
def _run(source: Source, paths: Paths, limits: _Limits, kept: Histories, used: int) -> int:
    """Append states to `kept`; return how many it then holds, or -1 if they did not fit."""
    count, pi, step = len(paths.number), paths.belief, 0
    while count and (step == 0 or advance_all(source, paths, count, step)):
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            path, changed = paths.number[n], 1 - pi[0]
            paid = limits.c * paths.waited[n]
            late = paid > limits.most_delay_cost
            if (
                late
                or (changed >= limits.quiet and step % limits.stride == 0)
                or not step & (step - 1)
            ):
                if used == len(kept.path):
                    return -1
                decision, h = best_decision(limits.a, pi)
                kept.path[used], kept.decision[used] = paths.first + path, decision
                kept.cost[used] = paid + h
                for i in range(len(pi)):
                    kept.pi[used, i] = pi[i]
                used += 1
                # By the paper's theorem on the stopping sets, h <= c (1 - pi_0) is inside Gamma.
                if late or h <= 0.25 * limits.c * changed:
                    count -= 1
                    retire(paths, n, count)
        step += 1
    return used

"""The risk with far less variance: Proposition 1's posterior cost, with V as a control variate.

The observations are reduced to a few symbols of exactly known probability. Before each step, every
symbol is given a plane alpha of V near the belief that it would lead to. The mean of
alpha . Pi_(n+1) is then known exactly, by linearity, so subtracting its surprise adds no bias,
however poor the planes. With good ones, little is left but the solver's own error.
"""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel
from cpid._model.coarse import Partition, partition
from cpid._model.rule import Rules, best_decision, decide, stage_at
from cpid._simulation.paths import Paths, advance_all, load_belief, new_paths, retire
from cpid._simulation.source import Sampler, Source
from cpid._solver.mesh import Places, Tree, descend
from cpid._solver.solution import Solution
from cpid._types import Floats


class _Control(NamedTuple):
    partition: Partition
    tree: Tree
    values: Floats


def reduced_costs(solution: Solution, sampler: Sampler, cap: int, first: int, count: int) -> Floats:
    """Each path's posterior cost, less the surprises along it."""
    problem = solution.problem
    control = _Control(partition(problem._space), solution._mesh.tree, solution._values)
    paths, costs = new_paths(sampler, first, count, keep_x=True), np.zeros(count)
    with sampler.feeding(paths) as source:
        _run(source, paths, solution._rule, problem.c, cap, control, costs)
    return costs


@kernel
def _run(
    source: Source, paths: Paths, rule: Rules, c: float, cap: int, control: _Control, costs: Floats
) -> None:
    count, (symbols, size) = len(paths.number), control.partition.laws.shape
    places = Places(np.empty(count * symbols, np.uint32), np.empty((count * symbols, size)))
    joint = np.empty((count * symbols, size))
    step = 0
    while True:
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            pi, path = paths.belief, paths.number[n]
            if step >= cap or decide(rule, 0, stage_at(rule, 0, step), pi):
                costs[path] += c * paths.waited[n] + best_decision(rule.a[0], pi)[1]
                count -= 1
                retire(paths, n, count)
        _successors(source.leave, paths, count, control.partition.laws, joint, places)
        descend(control.tree, places, 0, count * symbols)
        step += 1
        if not count or not advance_all(source, paths, count, step):
            return
        for n in range(count):
            x = 0.0
            for k in range(paths.x.shape[1]):
                x += paths.x[n, k] * control.partition.direction[k]
            interval = 0
            for edge in control.partition.edges:
                interval += x > edge
            seen = n * symbols + control.partition.symbol[interval]
            load_belief(paths, n)
            surprise = _plane_at(control, places, seen, paths.belief)
            for k in range(n * symbols, (n + 1) * symbols):
                surprise -= _plane_at(control, places, k, joint[k])
            costs[paths.number[n]] -= surprise


@inline
def _successors(
    leave: Floats, paths: Paths, count: int, laws: Floats, joint: Floats, places: Places
) -> None:
    """D(pi, symbol) for each path and symbol, and the belief that it stands for."""
    symbols, size = laws.shape
    for n in range(count):
        for k in range(symbols):
            row, total = n * symbols + k, 1e-300
            for i in range(size):
                predicted = paths.pi[0, n] * leave[i] + (paths.pi[i, n] if i else 0.0)
                joint[row, i] = predicted * laws[k, i]
                total += joint[row, i]
            for i in range(size):
                places.weight[row, i] = joint[row, i] / total


@inline
def _plane_at(control: _Control, places: Places, row: int, pi: Floats) -> float:
    """The plane that is interpolated at a place, applied to pi."""
    value = 0.0
    for k in range(len(pi)):
        node, height = control.tree.corners[places.cell[row], k], 0.0
        for i in range(len(pi)):
            height += control.values[node, i] * pi[i]
        value += places.weight[row, k] * height
    return value

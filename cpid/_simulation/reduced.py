"""The risk with far less variance: Proposition 1's posterior cost, with V as a control variate.

The observations are cut into a few intervals of exactly known probability. Before each step, every
interval is given a plane alpha of V near the belief that it would lead to. The mean of
alpha . Pi_(n+1) is then known exactly, by linearity, so subtracting the surprise in it adds no bias,
however poor the planes. With good ones, little is left but the solver's own error.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel
from cpid._model.rule import Rules, best_decision, decide, stage_at
from cpid._model.space import Space
from cpid._simulation.paths import Paths, advance_all, load_belief, new_paths, retire
from cpid._simulation.source import Sampler, Source
from cpid._solver.mesh import Places, Tree, descend
from cpid._solver.solution import Solution
from cpid._types import Floats

_INTERVALS = 24


class _Partition(NamedTuple):
    direction: Floats
    """Observations of several variables are projected on this."""
    edges: Floats
    """Interval k is (edges[k - 1], edges[k]]."""
    masses: Floats
    """By interval and regime."""


class _Control(NamedTuple):
    partition: _Partition
    tree: Tree
    values: Floats


def reduced_costs(solution: Solution, sampler: Sampler, cap: int, first: int, count: int) -> Floats:
    """A row for each path: its posterior cost, and the sum of the surprises to subtract."""
    problem = solution.problem
    control = _Control(_partition(problem._space), solution._mesh.tree, solution._values)
    paths, costs = new_paths(sampler, first, count, keep_x=True), np.zeros((count, 2))
    with sampler.feeding(paths) as source:
        _run(source, paths, solution._rule, problem.c, cap, control, costs)
    return costs


@lru_cache(maxsize=4)
def _partition(space: Space) -> _Partition:
    if space.discrete:
        values, f, _ = space.alphabet
        ends = np.arange(len(values) - 1)
        if len(values) > _INTERVALS:
            shares = f.mean(1).cumsum().searchsorted(_levels())
            ends = np.unique(np.concatenate([shares - 1, shares]).clip(0, len(values) - 2))
        masses = np.add.reduceat(f, np.concatenate([[0], ends + 1]))
        return _Partition(np.ones(1), values[ends], masses / masses.sum(0))
    direction, laws = np.ones(1), space.frozen
    if space.dimension > 1:
        from scipy.stats import norm

        # Fisher's direction: that along which the means differ most.
        root = np.linalg.cholesky(np.mean([law.cov for law in laws], axis=0))
        apart = np.linalg.solve(root, np.array([law.mean - laws[0].mean for law in laws]).T)
        direction = np.linalg.solve(root.T, np.linalg.svd(apart)[0][:, 0])
        sds = [np.sqrt(direction @ law.cov @ direction) for law in laws]
        laws = tuple(norm(law.mean @ direction, sd) for law, sd in zip(laws, sds, strict=True))
    quantiles = np.sort(np.concatenate([law.ppf(_levels()) for law in laws]))
    edges = np.unique(np.concatenate([quantiles[:: len(laws)], quantiles[-1:]]))
    masses = [np.diff(law.cdf(edges), prepend=0, append=1) for law in laws]
    return _Partition(direction, edges, np.column_stack(masses))


def _levels() -> Floats:
    """Probabilities at which to cut, closer together in the tails."""
    return np.asarray((1 + np.tanh(np.linspace(-2.7, 2.7, _INTERVALS - 1))) / 2)


@kernel
def _run(
    source: Source, paths: Paths, rule: Rules, c: float, cap: int, control: _Control, costs: Floats
) -> None:
    count, (intervals, size) = len(paths.key), control.partition.masses.shape
    places = Places(np.empty(count * intervals, np.uint32), np.empty((count * intervals, size)))
    joint = np.empty((count * intervals, size))
    step = 0
    while True:
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            pi, path = paths.belief, paths.number[n]
            if step >= cap or decide(rule, 0, stage_at(rule, 0, step), pi):
                costs[path, 0] += best_decision(rule.a[0], pi)[1]
                count -= 1
                retire(paths, n, count)
            else:
                for i in range(1, size):
                    costs[path, 0] += c * pi[i]
        _successors(source.leave, paths, count, control.partition.masses, joint, places)
        descend(control.tree, places, 0, count * intervals)
        step += 1
        if not count or not advance_all(source, paths, count, step):
            return
        for n in range(count):
            x, seen = 0.0, n * intervals
            for k in range(paths.x.shape[1]):
                x += paths.x[n, k] * control.partition.direction[k]
            for edge in control.partition.edges:
                seen += x > edge
            load_belief(paths, n)
            surprise = _plane_at(control, places, seen, paths.belief)
            for k in range(n * intervals, (n + 1) * intervals):
                surprise -= _plane_at(control, places, k, joint[k])
            costs[paths.number[n], 1] += surprise


@inline
def _successors(
    leave: Floats, paths: Paths, count: int, masses: Floats, joint: Floats, places: Places
) -> None:
    """D(pi, interval) for each path and interval, and the belief that it stands for."""
    intervals, size = masses.shape
    for n in range(count):
        for k in range(intervals):
            row, total = n * intervals + k, 1e-300
            for i in range(size):
                predicted = paths.pi[0, n] * leave[i] + (paths.pi[i, n] if i else 0.0)
                joint[row, i] = predicted * masses[k, i]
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

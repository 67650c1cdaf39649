"""Running a rule on a batch, less the surprises that `_simulation.reduced` describes."""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel
from cpid._jit.simd import total
from cpid._model.kernels.belief import ONE, best_decision, predict, update
from cpid._model.kernels.rule import Rules, decide, stage_at
from cpid._paths.kernels import Paths, Source, advance_all, load_belief, retire
from cpid._solver.kernels.tree import Places, Tree, descend
from cpid._types import Floats, Ints


class Control(NamedTuple):
    direction: Floats
    edges: Floats
    signal: Ints
    laws: Floats
    """These four are a `Partition`'s."""
    tree: Tree
    values: Floats


@kernel
def run_controlled(
    source: Source, paths: Paths, rule: Rules, c: float, cap: int, control: Control, costs: Floats
) -> None:
    count, (signals, size) = len(paths.number), control.laws.shape
    places = Places(np.empty(count * signals, np.uint32), np.empty((count * signals, size)))
    chances, successors = np.empty(count * signals), np.empty((count * signals, size))
    step = 0
    while True:
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            pi, path = paths.belief, paths.number[n]
            if step >= cap or decide(rule, 0, stage_at(rule, 0, step), pi):
                costs[path] += c * paths.waited[n] + best_decision(rule.a[0], pi)[1]
                count -= 1
                retire(paths, n, count)
        _successors(source, paths, count, control.laws, chances, places)
        for k in range(count * signals):
            for i in range(size):
                successors[k, i] = places.weight[k, i]
        descend(control.tree, places, 0, count * signals)
        step += 1
        if not count or not advance_all(source, paths, count, step):
            return
        for n in range(count):
            x = 0.0
            for k in range(paths.x.shape[1]):
                x += paths.x[n, k] * control.direction[k]
            interval = 0
            for edge in control.edges:
                interval += x > edge
            seen = n * signals + control.signal[interval]
            load_belief(paths, n)
            surprise = _plane_at(control, places, seen, paths.belief)
            for k in range(n * signals, (n + 1) * signals):
                surprise -= chances[k] * _plane_at(control, places, k, successors[k])
            costs[paths.number[n]] -= surprise


@inline
def _successors(
    source: Source, paths: Paths, count: int, laws: Floats, chances: Floats, places: Places
) -> None:
    """For each path and signal: the next belief, and the signal's chance."""
    (signals, size), predicted = laws.shape, paths.belief
    for n in range(count):
        predict(source.arrivals, (paths.pi, n, paths.pi.shape[1]), predicted, ONE)
        for k in range(signals):
            row = n * signals + k
            after = places.weight, row * size, 1
            chances[row] = total(update(size, predicted, (laws, k * size, 1), after, 0.0, ONE))
            if not chances[row] > 1e-280:
                chances[row] = 0.0
                for i in range(size):
                    places.weight[row, i] = 1 / size


@inline
def _plane_at(control: Control, places: Places, row: int, pi: Floats) -> float:
    """The plane that is interpolated at a place, applied to pi."""
    value = 0.0
    for k in range(len(pi)):
        node, height = control.tree.corners[places.cell[row], k], 0.0
        for i in range(len(pi)):
            height += control.values[node, i] * pi[i]
        value += places.weight[row, k] * height
    return value

"""Running a rule on a batch, less the surprises that `_simulation.reduced` describes."""

from typing import NamedTuple

from cpid._jit import inline, leaf
from cpid._jit.simd import head, scratch, total
from cpid._model.kernels.belief import ONE, best_decision, predict, update
from cpid._model.kernels.rule import Rules, decide, stage_at
from cpid._paths.kernels.batch import Paths, Source, advance_all, load_belief, retire
from cpid._solver.kernels.tree import MOST_CORNERS, Places, Tree, descend
from cpid._types import Floats, Ints


class Control(NamedTuple):
    direction: Floats
    edges: Floats
    signal: Ints
    laws: Floats
    """These four are a `Partition`'s."""
    tree: Tree
    values: Floats
    c: float
    cap: int


class Known(NamedTuple):
    """What has been worked out for the nodes that paths have met."""

    row: Ints
    """Of each node, or -1."""
    node: Ints
    """Of each row."""
    planes: Floats
    """By row: the plane after each signal, and last their sum, weighted by the signals' laws."""
    here: Places
    """Of each path."""
    after: Places
    """Room to work in."""


@leaf
def run_controlled(
    source: Source, paths: Paths, rule: Rules, control: Control, known: Known, costs: Floats
) -> None:
    count, size, step, rows = len(paths.number), len(paths.size), 0, 0
    pi = head(paths.belief, size)
    while True:
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            if step >= control.cap or decide(rule, 0, stage_at(rule, 0, step), pi):
                paid = control.c * paths.waited[n] + best_decision(rule.a[0], pi)[1]
                costs[paths.number[n]] += paid
                count -= 1
                retire(paths, n, count)
        rows = _locate(source, paths, count, control, known, rows)
        for n in range(count):
            predict(size, source.arrivals, (paths.pi, n, paths.pi.shape[1]), pi, ONE)
            costs[paths.number[n]] += _plane_at(control, known, n, len(control.laws), pi)
        step += 1
        if not count or not advance_all(source, paths, count, step):
            return
        for n in range(count):
            x, interval = 0.0, 0
            for k in range(paths.x.shape[1]):
                x += paths.x[n, k] * control.direction[k]
            for k in range(len(control.edges)):
                interval += x > control.edges[k]
            load_belief(paths, n)
            costs[paths.number[n]] -= _plane_at(control, known, n, control.signal[interval], pi)


@inline
def _locate(
    source: Source, paths: Paths, count: int, control: Control, known: Known, rows: int
) -> int:
    """Find the paths' cells, and give a row to each new corner. Return the number of rows."""
    size, done = len(paths.size), rows
    for n in range(count):
        for i in range(size):
            known.here.weight[n, i] = paths.pi[i, n]
    descend(control.tree, known.here, 0, count)
    for n in range(count):
        for k in range(size):
            node = control.tree.corners[known.here.cell[n], k]
            if known.row[node] < 0:
                known.row[node], known.node[rows], rows = rows, node, rows + 1
    piece = len(known.after.cell) // len(control.laws)
    for first in range(done, rows, piece):
        _fill_rows(source, control, known, first, min(first + piece, rows))
    return rows


@inline
def _fill_rows(source: Source, control: Control, known: Known, first: int, stop: int) -> None:
    tree, after, signals, size = (
        control.tree,
        known.after,
        len(control.laws),
        len(control.tree.size),
    )
    predicted = scratch(MOST_CORNERS, 0.0)
    for row in range(first, stop):
        before = tree.nodes, known.node[row] * size, 1
        predict(size, source.arrivals, before, predicted, ONE)
        for k in range(signals):
            n = (row - first) * signals + k
            f, out = (control.laws, k * size, 1), (after.weight, n * size, 1)
            if not total(update(size, predicted, f, out, 0.0, ONE)) > 1e-280:
                for i in range(size):
                    after.weight[n, i] = 1 / size
    descend(tree, after, 0, (stop - first) * signals)
    for row in range(first, stop):
        for i in range(size):
            mean = 0.0
            for k in range(signals):
                n, plane = (row - first) * signals + k, 0.0
                for j in range(size):
                    plane += after.weight[n, j] * control.values[tree.corners[after.cell[n], j], i]
                known.planes[row, k, i], mean = plane, mean + control.laws[k, i] * plane
            known.planes[row, signals, i] = mean


@inline
def _plane_at(control: Control, known: Known, n: int, signal: int, pi: Floats) -> float:
    """A signal's plane, interpolated at the place where path n was, and applied to pi."""
    value = 0.0
    for k in range(len(pi)):
        row, height = known.row[control.tree.corners[known.here.cell[n], k]], 0.0
        for i in range(len(pi)):
            height += known.planes[row, signal, i] * pi[i]
        value += known.here.weight[n, k] * height
    return value

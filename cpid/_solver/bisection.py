"""Where a mesh causes the gap between the bounds, and halving those cells.

Let alpha_u be the upper bound's plane at node u, and call (alpha_u - alpha_v) . (v - u) the length
of the edge (u, v): it is V's curvature along it. A point with weights w on its cell's corners adds
the sum over edges of w_u w_v length to the gap each time the chain passes through it. Weighted by
the expected numbers of passes, these terms add up to the whole gap.

The cells with the largest sums are halved across their longest edge, which makes them thin in the
directions where V bends and leaves them long where it is flat. All of this only steers the solver:
no bound depends on it.
"""

import math
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel, leaf
from cpid._solver.mesh import Mesh, Places, Tree, add_node, halve, longer, node_between, step_down
from cpid._types import Floats, Ints

Traffic = tuple[Places, Floats]
"""Points, and the expected number of passes through each."""

# An edge that already has a node costs nothing to split, so it counts as this much longer.
_REUSE = 1.3
_BINS_PER_HALVING = 32


class Style(NamedTuple):
    """What sort of points a mesh holds."""

    doubt: float
    """A cell's own points are believed once it has more than this many; 0 if they never move."""
    floor: float
    """The smallest probability that is worth telling from 0."""
    closing: float
    """Cells are halved at an existing node down to this share of the error that earns a new one."""


class _Ledger(NamedTuple):
    weight: Floats
    """Of the points, sorted by cell."""
    passes: Floats
    span: Ints
    """Each cell's range of points."""
    error: Floats
    alphas: Floats


class Blame:
    """The gap that a mesh causes, cell by cell."""

    def __init__(self, mesh: Mesh, alphas: Floats, traffic: tuple[Traffic, Traffic]) -> None:
        self._mesh = mesh
        self._ledger = _group(mesh.cells, np.ascontiguousarray(alphas), traffic)
        self.total: float = _measure(mesh.tree, self._ledger)

    def halve_worst(self, factor: float, growth: float, style: Style) -> bool:
        """Halve cells until the gap should shrink by `factor`, or nodes have grown by `growth`.

        Returns whether any cell was halved.
        """
        mesh, ledger = self._mesh, self._ledger
        cells_before, most_nodes = mesh.cells, int(growth * len(mesh)) + 8
        if style.doubt:
            _smooth(mesh.tree, ledger, style.doubt)
        size = ledger.alphas.shape[1]
        bar, halvings = _plan(ledger.error, size, factor, 0.4 * most_nodes / len(mesh) * mesh.cells)
        mesh.reserve(most_nodes, 0)
        ledger = ledger._replace(alphas=longer(ledger.alphas, most_nodes))
        for closing in (False, True):
            done = False
            while not done:
                if mesh.cells + 2 > len(ledger.error):
                    room = mesh.cells + max(int(3.2 * halvings), mesh.cells // 4) + 64
                    mesh.reserve(0, room)
                    spans, errors = longer(ledger.span, room), longer(ledger.error, room)
                    ledger, halvings = ledger._replace(span=spans, error=errors), 0
                least = bar * (style.closing if closing else 1)
                done = _halve_all(
                    mesh.tree, ledger, least, closing, style, np.empty((size + 1, size))
                )
        return mesh.cells > cells_before


@kernel
def _group(cells: int, alphas: Floats, traffic: tuple[Traffic, Traffic]) -> _Ledger:
    span = np.zeros((cells, 2), np.uint32)
    for places, passes in traffic:
        for n in range(len(passes)):
            span[places.cell[n], 1] += passes[n] > 0
    end = 0
    for cell in range(cells):
        here = span[cell, 1]
        span[cell, 0] = span[cell, 1] = end
        end += here
    ledger = _Ledger(np.empty((end, alphas.shape[1])), np.empty(end), span, np.zeros(cells), alphas)
    for places, passes in traffic:
        for n in range(len(passes)):
            if passes[n] > 0:
                to = span[places.cell[n], 1]
                span[places.cell[n], 1] += 1
                ledger.passes[to] = passes[n]
                for k in range(alphas.shape[1]):
                    ledger.weight[to, k] = places.weight[n, k]
    return ledger


@inline
def _length(tree: Tree, alphas: Floats, u: int, v: int) -> float:
    total = 0.0
    for i in range(len(tree.size)):
        total += (alphas[u, i] - alphas[v, i]) * (tree.nodes[v, i] - tree.nodes[u, i])
    return total


@leaf
def _error(tree: Tree, ledger: _Ledger, cell: int) -> float:
    """What a cell's points add to the gap."""
    error = 0.0
    for a in range(1, len(tree.size)):
        for b in range(a):
            moment = 0.0
            for n in range(ledger.span[cell, 0], ledger.span[cell, 1]):
                moment += ledger.passes[n] * ledger.weight[n, a] * ledger.weight[n, b]
            if moment:
                u, v = tree.corners[cell, a], tree.corners[cell, b]
                error += moment * _length(tree, ledger.alphas, u, v)
    return error


@leaf
def _measure(tree: Tree, ledger: _Ledger) -> float:
    total = 0.0
    for cell in range(len(ledger.error)):
        if ledger.span[cell, 0] < ledger.span[cell, 1]:
            error = _error(tree, ledger, cell)
            ledger.error[cell] = abs(error)
            total += error
    return total


@kernel
def _smooth(tree: Tree, ledger: _Ledger, doubt: float) -> None:
    """Pool the errors of neighbours that hold few points: the next chain will land elsewhere."""
    size = len(tree.size)
    pooled, around = np.zeros(tree.counts[0]), np.zeros(tree.counts[0])
    for sharing_out in (False, True):
        for cell in range(tree.counts[1]):
            if tree.link[cell]:
                continue
            share = doubt / (doubt + ledger.span[cell, 1] - ledger.span[cell, 0])
            if sharing_out:
                ledger.error[cell] *= 1 - share
            for k in range(size):
                node = tree.corners[cell, k]
                if sharing_out:
                    ledger.error[cell] += share * pooled[node] / around[node]
                else:
                    pooled[node] += share * ledger.error[cell] / size
                    around[node] += share


@inline
def _half_error(size: int) -> float:
    """The share of a cell's error left in each half, where V is smooth and the points even."""
    return float(0.5 ** (1 + 2 / (size - 1)))


@kernel
def _plan(error: Floats, size: int, factor: float, most_halvings: float) -> tuple[float, float]:
    """The error above which to halve cells, and how many halvings that should take."""
    worst = total = 0.0
    for value in error:
        worst, total = max(worst, value), total + value
    per_log = _BINS_PER_HALVING / -math.log(_half_error(size))
    counts, sums = np.zeros(41 * _BINS_PER_HALVING), np.zeros(41 * _BINS_PER_HALVING)
    for value in error:
        if value > 0:
            rank = int(min(math.log(worst / value) * per_log, len(counts) - 1))
            counts[rank] += 1
            sums[rank] += value
    goal, halvings, rank = factor * total, 0.0, 0
    while total > goal and halvings <= most_halvings + 4 and rank < 40 * _BINS_PER_HALVING:
        left = 2 * _half_error(size) * sums[rank]
        total, halvings = total - sums[rank] + left, halvings + counts[rank]
        counts[rank + _BINS_PER_HALVING] += 2 * counts[rank]
        sums[rank + _BINS_PER_HALVING] += left
        rank += 1
    return worst * math.exp(-rank / per_log), halvings


@leaf
def _halve_all(
    tree: Tree, ledger: _Ledger, bar: float, closing: bool, style: Style, spare: Floats
) -> bool:
    """Halve each cell whose error passes `bar`, and its halves; False if out of room for cells."""
    relevance, shrink = spare[0], _half_error(len(tree.size))
    newest = old = tree.counts[1]
    next_old = 0
    while next_old < old or newest < tree.counts[1]:
        # A cell's descendants come before its neighbours, while their nodes are in the cache.
        if newest < tree.counts[1]:
            cell, newest = newest, newest + 1
        else:
            cell, next_old = next_old, next_old + 1
        if ledger.error[cell] <= bar:
            continue
        if tree.counts[1] + 2 > len(ledger.error):
            return False
        _weigh_corners(len(tree.size), ledger, cell, style.doubt, relevance)
        low, high, node = _longest_edge(tree, ledger.alphas, cell, relevance, spare[1:])
        if node < 0:
            if low == high or closing or tree.counts[0] == len(ledger.alphas):
                continue
            u, v = tree.corners[cell, low], tree.corners[cell, high]
            node = add_node(tree, u, v, _middle(tree, u, v, style.floor))
            for i in range(len(tree.size)):
                ledger.alphas[node, i] = 0.5 * (ledger.alphas[u, i] + ledger.alphas[v, i])
        _hand_down(tree, ledger, cell, halve(tree, cell, low, high, node), style.doubt, shrink)
    return True


@inline
def _weigh_corners(size: int, ledger: _Ledger, cell: int, doubt: float, out: Floats) -> None:
    """1 for each corner, or less where the cell's points keep well away from it."""
    first, stop = ledger.span[cell, 0], ledger.span[cell, 1]
    count, mass = stop - first, 0.0
    if 4 * doubt >= count + doubt:
        for k in range(size):
            out[k] = 1.0
        return
    for k in range(size):
        out[k] = 0.0
    for n in range(first, stop):
        mass += ledger.passes[n]
        for k in range(size):
            out[k] += ledger.passes[n] * ledger.weight[n, k]
    for k in range(size):
        out[k] = min(1.0, 4 * (out[k] / mass * size * count + doubt) / (count + doubt))


@inline
def _longest_edge(
    tree: Tree, alphas: Floats, cell: int, relevance: Floats, scores: Floats
) -> tuple[int, int, int]:
    """Its slots, the lower-numbered node's first, and the node already on it if there is one."""
    size, longest = len(tree.size), 0.0
    for a in range(1, size):
        for b in range(a):
            length = abs(_length(tree, alphas, tree.corners[cell, a], tree.corners[cell, b]))
            scores[a, b] = length * relevance[a] * relevance[b]
            longest = max(longest, scores[a, b])
    best, low, high, node = 0.0, 0, 0, -1
    for a in range(1, size):
        for b in range(a):
            # Looking an edge up misses the cache, so only those that could win are looked up.
            if scores[a, b] * _REUSE > max(longest, best):
                u, v = tree.corners[cell, a], tree.corners[cell, b]
                there = node_between(tree, u, v)
                score = scores[a, b] * (_REUSE if there >= 0 else 1.0)
                if score > best:
                    best, node = score, there
                    low, high = (a, b) if u < v else (b, a)
    return low, high, node


@inline
def _middle(tree: Tree, u: int, v: int, floor: float) -> float:
    """Between an edge's midpoints in probabilities and in log-odds, which count down to `floor`."""
    least, most = np.inf, 0.0
    for i in range(len(tree.size)):
        ratio = (tree.nodes[u, i] + floor) / (tree.nodes[v, i] + floor)
        least, most = min(least, ratio), max(most, ratio)
    odds = math.sqrt(math.sqrt(least * most))
    return odds / (1 + odds)


@inline
def _hand_down(
    tree: Tree, ledger: _Ledger, cell: int, child: int, doubt: float, shrink: float
) -> None:
    """Share a halved cell's points and error between its halves."""
    weight, passes, span = ledger.weight, ledger.passes, ledger.span
    first, stop = np.int64(span[cell, 0]), np.int64(span[cell, 1])
    expected = ledger.error[cell] * shrink
    ledger.error[cell] = 0.0
    ledger.error[child] = ledger.error[child + 1] = expected
    if stop - first <= doubt:
        return
    middle = first
    for n in range(first, stop):
        if step_down(tree, cell, weight, n) == child:
            passes[n], passes[middle] = passes[middle], passes[n]
            for k in range(len(tree.size)):
                weight[n, k], weight[middle, k] = weight[middle, k], weight[n, k]
            middle += 1
    span[child, 0], span[child, 1] = first, middle
    span[child + 1, 0], span[child + 1, 1] = middle, stop
    share = doubt / (doubt + stop - first)
    for half in range(child, child + 2):
        ledger.error[half] = share * expected + (1 - share) * abs(_error(tree, ledger, half))

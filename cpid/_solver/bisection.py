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
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, kernel, leaf
from cpid._jit.simd import Lanes, fma, full, load, prefetch, store, total
from cpid._solver.mesh import (
    Mesh,
    Places,
    Tree,
    add_node,
    halve,
    longer,
    may_be_split,
    node_between,
    step_down,
)
from cpid._types import Floats, Ints, Unsigned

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
    lanes: Lanes
    tangents: Floats
    """Two vectors for each node: the node, and its plane."""
    error: Floats
    span: Ints
    """Each cell's range of the points, if they are to be believed."""
    weight: Floats
    passes: Floats


class Blame:
    """The gap that a mesh causes, cell by cell."""

    def __init__(self, mesh: Mesh, alphas: Floats, traffic: tuple[Traffic, Traffic]) -> None:
        """Any columns of `alphas` beyond the planes are ignored."""
        self._mesh, self._traffic, size = mesh, traffic, len(mesh.tree.size)
        lanes = (0,) * (4 if size <= 4 else 8 if size <= 8 else 24)
        tangents = np.zeros((len(mesh), 2, len(lanes)))
        tangents[:, 0, :size], tangents[:, 1, :size] = mesh.nodes, alphas[:, :size]
        of_cells = np.zeros(mesh.cells), np.zeros((mesh.cells, 2), np.uint32)
        self._ledger = _Ledger(lanes, tangents, *of_cells, np.empty((0, size)), np.empty(0))
        self.total: float = _measure(mesh.tree, self._ledger, traffic)

    def halve_worst(self, factor: float, growth: float, style: Style) -> bool:
        """Halve cells until the gap should shrink by `factor`, or nodes have grown by `growth`.

        Returns whether any cell was halved.
        """
        mesh, ledger = self._mesh, self._ledger
        cells_before, most_nodes = mesh.cells, int(growth * len(mesh)) + 8
        most_halvings = 0.4 * most_nodes / len(mesh) * mesh.cells
        bar, halvings = _plan(mesh.tree, ledger, style.doubt, factor, most_halvings)
        weight, passes = _group(ledger, self._traffic, style.doubt, bar * style.closing)
        mesh.reserve(most_nodes, 0)
        tangents = longer(ledger.tangents, most_nodes)
        ledger = ledger._replace(tangents=tangents, weight=weight, passes=passes)
        relevance = np.empty(weight.shape[1])
        for closing in (False, True):
            least = bar * (style.closing if closing else 1)
            while mesh.cells + 2 > len(ledger.error) or not _halve_all(
                mesh.tree, ledger, least, closing, style, relevance
            ):
                room = mesh.cells + max(int(4 * halvings), mesh.cells // 4) + 64
                mesh.reserve(0, room)
                spans, errors = longer(ledger.span, room), longer(ledger.error, room)
                ledger, halvings = ledger._replace(span=spans, error=errors), 0
        return mesh.cells > cells_before


@inline
def _edge(ledger: _Ledger, u: int, v: int) -> tuple[Any, Any]:
    """The step from u to v, and the fall of the plane; their product is the edge's length."""
    tangents, lanes = ledger.tangents, ledger.lanes
    step = load(tangents, 2 * v, lanes) - load(tangents, 2 * u, lanes)
    return step, load(tangents, 2 * u + 1, lanes) - load(tangents, 2 * v + 1, lanes)


@inline
def _error(tree: Tree, ledger: _Ledger, cell: Unsigned, weight: Floats, n: int) -> float:
    """What one pass through point n adds to the gap: the covariance of corners and planes."""
    mean_step = mean_fall = mean_product = full(0.0, ledger.lanes)
    for k in range(1, len(tree.size)):
        step, fall = _edge(ledger, tree.corners[cell, 0], tree.corners[cell, k])
        step = weight[n, k] * step
        mean_step, mean_fall = mean_step + step, fma(weight[n, k], fall, mean_fall)
        mean_product = fma(step, fall, mean_product)
    return total(mean_product - mean_step * mean_fall)


@leaf
def _measure(tree: Tree, ledger: _Ledger, traffic: tuple[Traffic, Traffic]) -> float:
    """Add up each cell's error, and count its points at the end of its span."""
    whole = 0.0
    for places, passes in traffic:
        for n in range(len(passes)):
            if passes[n] > 0:
                cell = places.cell[n]
                error = passes[n] * _error(tree, ledger, cell, places.weight, n)
                ledger.error[cell] += error
                ledger.span[cell, 1] += 1
                whole += error
    return whole


@inline
def _half_error(size: int) -> float:
    """The share of a cell's error left in each half, where V is smooth and the points even."""
    return float(0.5 ** (1 + 2 / (size - 1)))


@kernel
def _plan(
    tree: Tree, ledger: _Ledger, doubt: float, factor: float, most_halvings: float
) -> tuple[float, float]:
    """The error above which to halve cells, and how many halvings that should take."""
    leaves, count = np.empty(len(ledger.error), np.uint32), np.uint64(0)
    for k in range(len(ledger.error)):
        ledger.error[k], leaves[count] = abs(ledger.error[k]), k
        count += np.uint64(tree.link[k] == 0)
    leaves = leaves[:count]
    if doubt:
        _smooth(tree, ledger, leaves, doubt, np.zeros((tree.counts[0], 2)))
    worst = whole = 0.0
    for cell in leaves:
        worst, whole = max(worst, ledger.error[cell]), whole + ledger.error[cell]
    half = _half_error(len(tree.size))
    per_log = _BINS_PER_HALVING / -math.log(half)
    counts, sums = np.zeros(41 * _BINS_PER_HALVING), np.zeros(41 * _BINS_PER_HALVING)
    for cell in leaves:
        if ledger.error[cell] > 0:
            rank = int(min(math.log(worst / ledger.error[cell]) * per_log, len(counts) - 1))
            counts[rank] += 1
            sums[rank] += ledger.error[cell]
    goal, halvings, rank = factor * whole, 0.0, 0
    while whole > goal and halvings <= most_halvings + 4 and rank < 40 * _BINS_PER_HALVING:
        left = 2 * half * sums[rank]
        whole, halvings = whole - sums[rank] + left, halvings + counts[rank]
        counts[rank + _BINS_PER_HALVING] += 2 * counts[rank]
        sums[rank + _BINS_PER_HALVING] += left
        rank += 1
    return worst * math.exp(-rank / per_log), halvings


@inline
def _smooth(tree: Tree, ledger: _Ledger, leaves: Ints, doubt: float, pools: Floats) -> None:
    """Pool the errors of neighbours that hold few points: the next chain will land elsewhere."""
    size = len(tree.size)
    for cell in leaves:
        share = doubt / (doubt + ledger.span[cell, 1])
        for k in range(size):
            pools[tree.corners[cell, k], 0] += share * ledger.error[cell]
            pools[tree.corners[cell, k], 1] += share
    for node in range(len(pools)):
        pools[node, 0] /= size * pools[node, 1]
    for cell in leaves:
        share, pooled = doubt / (doubt + ledger.span[cell, 1]), 0.0
        for k in range(size):
            pooled += pools[tree.corners[cell, k], 0]
        ledger.error[cell] += share * (pooled - ledger.error[cell])


@kernel
def _group(
    ledger: _Ledger, traffic: tuple[Traffic, Traffic], doubt: float, bar: float
) -> tuple[Floats, Floats]:
    """Sort by cell the points that are to be believed, in the cells that may be halved."""
    span, end = ledger.span, 1  # so that 0 can mark the other cells
    for cell in range(len(span)):
        kept = (span[cell, 1] > doubt) & (ledger.error[cell] > bar)
        span[cell, 0], span[cell, 1], end = kept * end, kept * end, end + kept * span[cell, 1]
    weight, sorted_passes = np.empty((end, ledger.weight.shape[1])), np.empty(end)
    for places, passes in traffic:
        for n in range(len(passes)):
            to = span[places.cell[n], 1]
            if (to != 0) & (passes[n] > 0):
                span[places.cell[n], 1], sorted_passes[to] = to + 1, passes[n]
                for k in range(weight.shape[1]):
                    weight[to, k] = places.weight[n, k]
    return weight, sorted_passes


@leaf
def _halve_all(
    tree: Tree, ledger: _Ledger, bar: float, closing: bool, style: Style, relevance: Floats
) -> bool:
    """Halve each cell whose error passes `bar`, and its halves; False if out of room for cells."""
    shrink, tangents, lanes = _half_error(len(tree.size)), ledger.tangents, ledger.lanes
    newest = old = tree.counts[1]
    next_old = 0
    while next_old < old or newest < tree.counts[1]:
        # A cell's descendants come before its neighbours, while their nodes are in the cache.
        if newest < tree.counts[1]:
            cell, newest = np.uint64(newest), newest + 1
        else:
            cell, next_old = np.uint64(next_old), next_old + 1
            for k in range(len(tree.size)):
                node = tree.corners[np.uint64(min(next_old + 8, old - 1)), k]
                prefetch(tangents, node * 2 * len(lanes))
        if ledger.error[cell] <= bar or (closing and not _has_split_edge(tree, cell)):
            continue
        if tree.counts[1] + 2 > len(ledger.error):
            return False
        _weigh_corners(len(tree.size), ledger, cell, style.doubt, relevance)
        low, high = _longest_edge(tree, ledger, cell, relevance)
        u, v = tree.corners[cell, low], tree.corners[cell, high]
        node = node_between(tree, u, v) if may_be_split(tree, u, v) else 0
        if not node:
            if low == high or closing or tree.counts[0] == len(tangents):
                continue
            node = add_node(tree, u, v, _middle(tree, u, v, style.floor))
            step, fall = _edge(ledger, u, v)
            store(tangents, 2 * node, fma(tree.position[node], step, load(tangents, 2 * u, lanes)))
            store(tangents, 2 * node + 1, fma(0.5, fall, load(tangents, 2 * v + 1, lanes)))
        _hand_down(tree, ledger, cell, halve(tree, cell, low, high, node), style.doubt, shrink)
    return True


@inline
def _has_split_edge(tree: Tree, cell: Unsigned) -> bool:
    found = False
    for a in range(1, len(tree.size)):
        for b in range(a):
            found |= may_be_split(tree, tree.corners[cell, a], tree.corners[cell, b])
    return found


@inline
def _weigh_corners(size: int, ledger: _Ledger, cell: Unsigned, doubt: float, out: Floats) -> None:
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
    tree: Tree, ledger: _Ledger, cell: Unsigned, relevance: Floats
) -> tuple[Unsigned, Unsigned]:
    """Its slots, the older node's first; they are the same if no edge has any length."""
    best = np.uint64(0)
    for a in range(1, len(tree.size)):
        for b in range(a):
            u, v = tree.corners[cell, a], tree.corners[cell, b]
            step, fall = _edge(ledger, u, v)
            score = abs(total(step * fall)) * relevance[a] * relevance[b]
            score *= 1 + (_REUSE - 1) * may_be_split(tree, u, v)
            # The slots ride in the score's last bits, so that choosing needs no branch.
            marked = np.float64(score).view(np.uint64) & ~np.uint64(1023) | np.uint64(a << 5 | b)
            best = max(best, marked)
    low, high = best >> np.uint64(5) & np.uint64(31), best & np.uint64(31)
    swap = (low ^ high) * np.uint64(tree.corners[cell, low] > tree.corners[cell, high])
    return (low ^ swap, high ^ swap) if best > 1023 else (low, low)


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
    tree: Tree, ledger: _Ledger, cell: Unsigned, child: Unsigned, doubt: float, shrink: float
) -> None:
    """Share a halved cell's points and error between its halves."""
    weight, passes, span = ledger.weight, ledger.passes, ledger.span
    first, stop, halves = span[cell, 0], span[cell, 1], (child, child + np.uint64(1))
    expected = ledger.error[cell] * shrink
    ledger.error[cell] = 0.0
    for half in halves:
        ledger.error[half], span[half, 0], span[half, 1] = expected, 0, 0
    if stop - first <= doubt:
        return
    middle = np.uint64(first)
    for n in range(np.uint64(first), np.uint64(stop)):
        second = step_down(tree, cell, weight, n)
        # Swapping regardless, as Lomuto's partition may, saves a branch that nothing can predict.
        passes[n], passes[middle] = passes[middle], passes[n]
        for k in range(len(tree.size)):
            weight[n, k], weight[middle, k] = weight[middle, k], weight[n, k]
        middle += np.uint64(not second)
    span[halves[0], 0], span[halves[0], 1] = first, middle
    span[halves[1], 0], span[halves[1], 1] = middle, stop
    share = doubt / (doubt + stop - first)
    for half in halves:
        found = 0.0
        for n in range(span[half, 0], span[half, 1]):
            found += passes[n] * _error(tree, ledger, half, weight, n)
        ledger.error[half] = share * expected + (1 - share) * abs(found)

"""Measuring each cell's error, and halving the worst. `mesh.error` explains the measure."""

import math
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import Lanes, fma, full, load, prefetch, scratch, store, total
from cpid._solver.kernels.tree import (
    Places,
    Tree,
    add_node,
    halve,
    may_be_split,
    node_between,
    step_down,
)
from cpid._types import Floats, Ints, Unsigned

Traffic = tuple[Places, Floats]
"""Points, and the expected number of passes through each."""


_BINS_PER_HALVING = 32
_RANKS = 41 * _BINS_PER_HALVING


class Marking(NamedTuple):
    """How to choose the cells and edges to halve."""

    prior_count: float
    """A cell's own points count once it has more than this many; 0 if points never move."""
    floor: float
    """The smallest probability that is worth telling from 0."""
    closing: float
    """As in `constants`."""


class Errors(NamedTuple):
    """Each cell's part of the gap, and the points that it is worked out from."""

    lanes: Lanes
    tangents: Floats
    """Two vectors for each node: the node, and its plane."""
    error: Floats
    span: Ints
    """Each cell's range of the points, if it has enough for them to count."""
    weight: Floats
    passes: Floats


@inline
def _edge(errors: Errors, u: int, v: int) -> tuple[Any, Any]:
    """The step from u to v, and the fall of the plane; their product is the edge's length."""
    tangents, lanes = errors.tangents, errors.lanes
    step = load(tangents, 2 * v, lanes) - load(tangents, 2 * u, lanes)
    return step, load(tangents, 2 * u + 1, lanes) - load(tangents, 2 * v + 1, lanes)


@inline
def _error(tree: Tree, errors: Errors, cell: Unsigned, weight: Floats, n: int) -> float:
    """What one pass through point n adds to the gap: the covariance of corners and planes."""
    mean_step = mean_fall = mean_product = full(0.0, errors.lanes)
    for k in range(1, len(tree.size)):
        step, fall = _edge(errors, tree.corners[cell, 0], tree.corners[cell, k])
        step = weight[n, k] * step
        mean_step, mean_fall = mean_step + step, fma(weight[n, k], fall, mean_fall)
        mean_product = fma(step, fall, mean_product)
    return total(mean_product - mean_step * mean_fall)


@leaf
def measure(tree: Tree, errors: Errors, traffic: tuple[Traffic, Traffic]) -> float:
    """Add up each cell's error, and count its points at the end of its span."""
    whole = 0.0
    for places, passes in traffic:
        for n in range(len(passes)):
            if passes[n] > 0:
                cell = places.cell[n]
                error = passes[n] * _error(tree, errors, cell, places.weight, n)
                errors.error[cell] += error
                errors.span[cell, 1] += 1
                whole += error
    return whole


@inline
def _half_error(size: int) -> float:
    """The share of a cell's error left in each half, where V is smooth and the points even."""
    return float(0.5 ** (1 + 2 / (size - 1)))


@leaf
def plan_halving(
    error: Floats, size: int, factor: float, most_halvings: float
) -> tuple[float, float]:
    """The error above which to halve cells, and how many halvings that should take."""
    worst = whole = 0.0
    for cell in range(len(error)):
        worst, whole = max(worst, error[cell]), whole + error[cell]
    half = _half_error(size)
    per_log = _BINS_PER_HALVING / -math.log(half)
    counts, sums = scratch(_RANKS, 0.0), scratch(_RANKS, 0.0)
    for rank in range(_RANKS):
        counts[rank] = sums[rank] = 0.0
    for cell in range(len(error)):
        if error[cell] > 0:
            rank = int(min(math.log(worst / error[cell]) * per_log, _RANKS - 1))
            counts[rank] += 1
            sums[rank] += error[cell]
    goal, halvings, rank = factor * whole, 0.0, 0
    while whole > goal and halvings <= most_halvings + 4 and rank < _RANKS - _BINS_PER_HALVING:
        left = 2 * half * sums[rank]
        whole, halvings = whole - sums[rank] + left, halvings + counts[rank]
        counts[rank + _BINS_PER_HALVING] += 2 * counts[rank]
        sums[rank + _BINS_PER_HALVING] += left
        rank += 1
    return worst * math.exp(-rank / per_log), halvings


@leaf
def smooth(tree: Tree, errors: Errors, leaves: Ints, prior_count: float, pools: Floats) -> None:
    """Pool the errors of neighbours that hold few points: the next chain will land elsewhere."""
    size = len(tree.size)
    for cell in leaves:
        share = prior_count / (prior_count + errors.span[cell, 1])
        for k in range(size):
            pools[tree.corners[cell, k], 0] += share * errors.error[cell]
            pools[tree.corners[cell, k], 1] += share
    for node in range(len(pools)):
        pools[node, 0] /= size * pools[node, 1]
    for cell in leaves:
        share, pooled = prior_count / (prior_count + errors.span[cell, 1]), 0.0
        for k in range(size):
            pooled += pools[tree.corners[cell, k], 0]
        errors.error[cell] += share * (pooled - errors.error[cell])


@leaf
def group_points(
    errors: Errors, traffic: tuple[Traffic, Traffic], prior_count: float, bar: float
) -> None:
    """Sort by cell the points that count, in the cells that may be halved."""
    span, end = errors.span, 1  # so that 0 can mark the other cells
    for cell in range(len(span)):
        kept = (span[cell, 1] > prior_count) & (errors.error[cell] > bar)
        span[cell, 0], span[cell, 1], end = kept * end, kept * end, end + kept * span[cell, 1]
    weight, sorted_passes = errors.weight, errors.passes
    for places, passes in traffic:
        for n in range(len(passes)):
            to = span[places.cell[n], 1]
            if (to != 0) & (passes[n] > 0):
                span[places.cell[n], 1], sorted_passes[to] = to + 1, passes[n]
                for k in range(weight.shape[1]):
                    weight[to, k] = places.weight[n, k]


@leaf
def halve_all(tree: Tree, errors: Errors, bar: float, closing: bool, marking: Marking) -> bool:
    """Halve each cell whose error passes `bar`, and its halves; False if out of room for cells."""
    shrink, tangents, lanes = _half_error(len(tree.size)), errors.tangents, errors.lanes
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
        if errors.error[cell] <= bar or (closing and not _has_split_edge(tree, cell)):
            continue
        if tree.counts[1] + 2 > len(errors.error):
            return False
        low, high = _longest_edge(tree, errors, cell)
        u, v = tree.corners[cell, low], tree.corners[cell, high]
        node = node_between(tree, u, v) if may_be_split(tree, u, v) else 0
        if not node:
            if low == high or closing or tree.counts[0] == len(tangents):
                continue
            node = add_node(tree, u, v, _middle(tree, u, v, marking.floor))
            step, fall = _edge(errors, u, v)
            store(tangents, 2 * node, fma(tree.position[node], step, load(tangents, 2 * u, lanes)))
            store(tangents, 2 * node + 1, fma(0.5, fall, load(tangents, 2 * v + 1, lanes)))
        _hand_down(
            tree, errors, cell, halve(tree, cell, low, high, node), marking.prior_count, shrink
        )
    return True


@inline
def _has_split_edge(tree: Tree, cell: Unsigned) -> bool:
    found = False
    for a in range(1, len(tree.size)):
        for b in range(a):
            found |= may_be_split(tree, tree.corners[cell, a], tree.corners[cell, b])
    return found


@inline
def _longest_edge(tree: Tree, errors: Errors, cell: Unsigned) -> tuple[Unsigned, Unsigned]:
    """Its slots, the older node's first; they are the same if no edge has any length."""
    best = np.uint64(0)
    for a in range(1, len(tree.size)):
        for b in range(a):
            u, v = tree.corners[cell, a], tree.corners[cell, b]
            step, fall = _edge(errors, u, v)
            score = abs(total(step * fall))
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
    tree: Tree, errors: Errors, cell: Unsigned, child: Unsigned, prior_count: float, shrink: float
) -> None:
    """Share a halved cell's points and error between its halves."""
    weight, passes, span = errors.weight, errors.passes, errors.span
    first, stop, halves = span[cell, 0], span[cell, 1], (child, child + np.uint64(1))
    expected = errors.error[cell] * shrink
    errors.error[cell] = 0.0
    for half in halves:
        errors.error[half], span[half, 0], span[half, 1] = expected, 0, 0
    if stop - first <= prior_count:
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
    share = prior_count / (prior_count + stop - first)
    for half in halves:
        found = 0.0
        for n in range(span[half, 0], span[half, 1]):
            found += passes[n] * _error(tree, errors, half, weight, n)
        errors.error[half] = share * expected + (1 - share) * abs(found)


@leaf
def read_probes(
    tree: Tree, values: Floats, points: Floats, places: Places, low: Floats, high: Floats
) -> tuple[float, float]:
    """Return, over the others, the upper bound's mean and the root-mean-square gap."""
    size, count = len(tree.size), max(len(points) - 1, 1)
    for n in range(len(points)):
        below = above = 0.0
        for k in range(size):
            node, height = tree.corners[places.cell[n], k], 0.0
            for i in range(size):
                height += values[node, i] * points[n, i]
            below += places.weight[n, k] * values[node, size]
            above += places.weight[n, k] * height
        low[n], high[n] = below, above
    typical, squares = 1e-300, 0.0
    for n in range(1, len(points)):
        typical += high[n] / count
    for n in range(1, len(points)):
        gap = (high[n] - low[n]) * (1 / typical)
        squares += gap * gap
    return typical, typical * math.sqrt(squares / count)

"""The paper's operator T on a mesh: each node's successors, as means of other nodes.

The same weights serve both bounds. For the lower they interpolate V. For the upper they are the
chances with which a controller, whose memory is one node, moves to a corner of that cell.
So one pass applies T to all that is known at a node, a row of *values*: the controller's risk
under each of the M + 1 regimes, then the lower bound, then zeros up to a vector's width.
"""

import math
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, kernel, leaf
from cpid._model.problem import Problem
from cpid._simd import Lanes, fma, load, store, zeros
from cpid._solver.mesh import Mesh, Places, descend
from cpid._solver.symbols import Symbols
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

_NODE_BITS = 29
_FITS_CACHE = 20_000
# A chain with this many entries is swept in blocks, each of them on all cores at once.
_LARGE = 6_000_000
_BLOCKS = 24


class Moves(NamedTuple):
    """A chain's transitions. Row n's are numbered from n K to (n + 1) K, for K symbols."""

    size: Sized
    """Its length is the number of regimes."""
    corner: Ints
    weight: Floats
    chance: Floats
    """Of each transition, under its row's belief."""
    laws: Floats
    """Of each symbol under each regime that lasts; a last row picks out the lower bound's lane."""


class Costs(NamedTuple):
    running: Floats
    """c (1 - pi_0) at each row."""
    stopping: Floats
    """The values of stopping with the best decision; the lower bound's lane holds h."""
    quitting: Floats
    """The chance that the controller stops where it would go on."""
    leave: Floats
    p: float
    c: float


def width(m: int) -> int:
    """The length of a row of values. Each width is compiled separately, so there are few."""
    return next(lanes for lanes in (4, 5, 8, 24) if lanes >= m + 2)


class Chain:
    """The problem on one mesh with one alphabet. Its rows are the nodes in `order`."""

    def __init__(self, problem: Problem, mesh: Mesh, symbols: Symbols, quitting: float) -> None:
        size, count = problem.M + 1, len(symbols.direction)
        self.problem, self.symbols = problem, symbols
        self.lanes: Lanes = (0,) * width(problem.M)
        self.order = np.sort(_sweep_keys(mesh.nodes)) & (1 << _NODE_BITS) - 1
        self.rank = np.empty(len(mesh), np.uint32)
        self.rank[self.order] = np.arange(len(mesh))
        self.nodes = mesh.nodes.take(self.order, axis=0)
        self.predicted, self.costs = _costs(
            self.nodes, problem.a, problem._leave, problem.p, problem.c, quitting, len(self.lanes)
        )
        laws = np.zeros((count + 1, len(self.lanes)))
        laws[:count, :size], laws[count, size] = symbols.poorer, 1
        laws[:, 0] *= 1 - problem.p
        total = len(mesh) * count
        self.successors = Places(np.empty(total, np.uint32), np.empty((total, size)))
        corner = np.empty((total, size), np.uint32)
        self.moves = Moves(mesh.tree.size, corner, self.successors.weight, np.empty(total), laws)
        self.stay = np.zeros((len(mesh), len(self.lanes)))
        """T's diagonal."""

        def fill(start: int, stop: int) -> None:
            step = max(1, 4096 // count)  # a piece that stays in the cache
            for first in range(start, stop, step):
                rows = first, min(first + step, stop)
                _successors(self.predicted, symbols, self.moves, *rows)
                descend(mesh.tree, self.successors, rows[0] * count, rows[1] * count)
                cells = self.successors.cell, mesh.tree.corners, self.rank
                _connect(self.moves, *cells, self.costs.quitting, self.stay, *rows)

        in_ranges(fill, len(mesh), 100 * count)
        self.entries = total * size
        self.rounding = 2.0**-52 * (64 + count) * size
        """An allowance for the relative rounding error of one application of T."""
        vectors = len(mesh) * len(self.lanes)
        self.memory = 12 * (self.entries + total) + 8 * 16 * vectors + 2 * (self.entries + total)
        self.sweep_cost = self.entries * (0.5 + len(self.lanes) / 8) + 4 * vectors + 10_000
        self.building_cost = total * (8 * size + 5 * math.log2(mesh.cells)) + 60 * size * mesh.cells

    def expect(self, values: Floats) -> Floats:
        """T applied to every lane; under regime 0, only while no change comes."""
        out = np.empty_like(values)
        cost = self.entries / len(values)
        in_ranges(lambda a, b: _expect(self.moves, values, out, a, b, self.lanes), len(out), cost)
        return out

    def sweep(self, x: Floats, scale: Floats, rows: Ints, b: Floats | None = None) -> None:
        """Gauss-Seidel for x = b + T x at `rows`, where `scale` is 1 / (1 - T's diagonal)."""
        given = self.moves, x, scale, x[:0] if b is None else b
        if self.entries < _LARGE:
            _sweep(*given, rows, x, self.lanes)
            return
        new = np.empty_like(x)
        for block in np.array_split(rows, _BLOCKS):
            in_ranges(
                lambda i, j, block=block: _sweep(*given, block[i:j], new, self.lanes),  # type: ignore[misc]
                len(block),
                self.sweep_cost / len(x),
            )
            x[block] = new[block]

    def prices(self, visits: Floats, values: Floats) -> Floats:
        """The gradient of the controller's risk in the symbols' laws."""
        weights = np.zeros_like(values)
        weights[:, : self.problem.M + 1] = visits[:, None] * self.predicted
        prices = np.zeros((len(self.symbols.poorer), len(self.lanes)))
        _price(self.moves, weights, values, prices, self.lanes)
        return prices[:, : self.problem.M + 1]


@kernel
def _sweep_keys(nodes: Floats) -> Ints:
    """Sort keys: a band of the odds of no change, a Z-order curve within it, and the node.

    Beliefs drift away from e_0, so a sweep starts with those that have drifted furthest. The curve
    puts rows whose successors are neighbours next to each other in memory.
    """
    count, size = nodes.shape
    keys, axes = np.empty(count, np.int64), min(size - 2, 4)
    spread = np.zeros(64, np.int64)
    for tick in range(64):
        for bit in range(6):
            spread[tick] |= (tick >> bit & 1) << bit * axes
    bands = 4 if count > _FITS_CACHE and size > 2 else 2**16 // 64
    for n in range(count):
        changed = 1e-12
        for i in range(1, size):
            changed += nodes[n, i]
        band = int(bands * (np.log((nodes[n, 0] + 1e-12) / changed) + 28))
        curve = 0
        for axis in range(axes):
            curve |= spread[int(63.9 * nodes[n, 1 + axis] / changed)] << axis
        keys[n] = (band << 18 | curve >> max(0, 6 * axes - 18)) << _NODE_BITS | n
    return keys


@kernel
def _costs(
    nodes: Floats, a: Floats, leave: Floats, p: float, c: float, quitting: float, lanes: int
) -> tuple[Floats, Costs]:
    count, size = nodes.shape
    predicted = np.empty((count, size))
    costs = Costs(np.zeros(count), np.zeros((count, lanes)), np.zeros(count), leave, p, c)
    for n in range(count):
        predicted[n, 0] = nodes[n, 0] * leave[0]
        for i in range(1, size):
            predicted[n, i] = nodes[n, i] + nodes[n, 0] * leave[i]
            costs.running[n] += c * nodes[n, i]
            # A regime that the belief rules out might otherwise keep the controller busy for ever.
            if predicted[n, i] == 0:
                costs.quitting[n] = quitting
        h, decision = np.inf, 0
        for j in range(size - 1):
            h_j = 0.0
            for i in range(size):
                h_j += nodes[n, i] * a[i, j]
            if h_j < h:
                h, decision = h_j, j
        for i in range(size):
            costs.stopping[n, i] = a[i, decision]
        costs.stopping[n, size] = h
    return predicted, costs


@leaf
def _successors(predicted: Floats, symbols: Symbols, moves: Moves, start: int, stop: int) -> None:
    """D(pi, x), scaled to sum to 1, for each symbol from each of these rows."""
    count, size = len(symbols.mass), len(moves.size)
    for n in range(np.uint64(start), np.uint64(stop)):
        for k in range(np.uint64(count)):
            move, total = n * np.uint64(count) + k, 0.0
            for i in range(size):
                total += predicted[n, i] * symbols.direction[k, i]
            possible = total > 1e-280
            moves.chance[move] = total * symbols.mass[k] if possible else 0.0
            scale = 1 / total
            for i in range(size):
                # After a symbol that the belief ruled out, the controller still needs a state.
                prior = predicted[n, i] * scale if possible else 1.0
                moves.weight[move, i] = prior * symbols.direction[k, i]


@leaf
def _connect(
    moves: Moves,
    cell: Ints,
    corners: Ints,
    rank: Ints,
    quitting: Floats,
    stay: Floats,
    start: int,
    stop: int,
) -> None:
    count, size = np.uint64(len(moves.laws) - 1), len(moves.size)
    for n in range(np.uint64(start), np.uint64(stop)):
        for k in range(count):
            move = n * count + k
            for slot in range(size):
                moves.corner[move, slot] = to = rank[corners[cell[move], slot]]
                if quitting[n]:
                    moves.weight[move, slot] *= 1 - quitting[n]
                if to == n:
                    for i in range(size):
                        stay[n, i] += moves.weight[move, slot] * moves.laws[k, i]
                    stay[n, size] += moves.weight[move, slot] * moves.chance[move]


@inline
def _at_successor(moves: Moves, move: Any, values: Floats, lanes: Lanes) -> Any:
    weight, corner = moves.weight[move], moves.corner[move]
    mean = weight[0] * load(values, corner[0], lanes)
    mean = fma(weight[1], load(values, corner[1], lanes), mean)
    for slot in range(2, len(moves.size)):
        mean = fma(weight[slot], load(values, corner[slot], lanes), mean)
    return mean


@inline
def _expected(moves: Moves, n: int, values: Floats, lanes: Lanes) -> Any:
    count = np.uint64(len(moves.laws) - 1)
    total, lower = zeros(lanes), load(moves.laws, count, lanes)
    for k in range(count):
        move = np.uint64(n) * count + k
        chances = fma(moves.chance[move], lower, load(moves.laws, k, lanes))
        total = fma(chances, _at_successor(moves, move, values, lanes), total)
    return total


@leaf
def _expect(moves: Moves, values: Floats, out: Floats, start: int, stop: int, lanes: Lanes) -> None:
    for n in range(start, stop):
        store(out, n, _expected(moves, n, values, lanes))


@leaf
def _sweep(
    moves: Moves, x: Floats, scale: Floats, b: Floats, rows: Ints, out: Floats, lanes: Lanes
) -> None:
    for n in rows:
        old = load(x, n, lanes)
        change = _expected(moves, n, x, lanes) - old
        if len(b):
            change = change + load(b, n, lanes)
        store(out, n, fma(load(scale, n, lanes), change, old))


@leaf
def _price(moves: Moves, weights: Floats, values: Floats, out: Floats, lanes: Lanes) -> None:
    for n in range(len(weights)):
        for k in range(len(out)):
            after = _at_successor(moves, n * len(out) + k, values, lanes)
            store(out, k, fma(load(weights, n, lanes), after, load(out, k, lanes)))


@leaf
def push(
    moves: Moves, arrivals: Floats, onward: Floats, scale: Floats, rows: Ints, visits: Floats
) -> None:
    """T's transpose: turn arrivals at `rows` into visits and `onward` arrivals, maybe in place."""
    count, size = np.uint64(len(moves.laws) - 1), len(moves.size)
    for r in range(len(rows) - 1, -1, -1):
        n = rows[r]
        leaving = arrivals[n, 0] * scale[n, size]
        visits[n] += leaving
        for move in range(n * count, n * count + count):
            flow = leaving * moves.chance[move]
            for slot in range(size):
                onward[moves.corner[move, slot], 0] += flow * moves.weight[move, slot]
        arrivals[n, 0] = 0.0

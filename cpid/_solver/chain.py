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
from cpid._simd import Lanes, fma, full, load, prefetch, store, total, where
from cpid._solver.krylov import WORK, Krylov, advance
from cpid._solver.mesh import Mesh, Places, Tree, descend
from cpid._solver.symbols import Symbols
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

_NODE_BITS = 29
_FITS_CACHE = 20_000
# A chain with this many entries is swept in blocks, each of them on all cores at once.
_LARGE = 6_000_000
_BLOCKS = 24
# The values that an entry refers to are fetched this many entries early.
_AHEAD = 128


class Moves(NamedTuple):
    """A chain's transitions. Row n's are numbered from n K to (n + 1) K, for K symbols."""

    size: Sized
    """Its length is the number of regimes."""
    lanes: Lanes
    corner: Ints
    weight: Floats
    """Like `corner`, flat: a move's entries are one after another."""
    chance: Floats
    """Of each transition, under its row's belief."""
    laws: Floats
    """Of each symbol under each regime that lasts."""
    constants: Floats
    """The vectors named below."""


# 1 in regime 0's lane; 1 in the alternatives'; 1 in the lower bound's; and p nu in the alternatives'.
FIRST, CHANGED, LOWER, CHANGE = range(4)


class Costs(NamedTuple):
    running: Floats
    """c (1 - pi_0) at each row."""
    stopping: Floats
    """The values of stopping with the best decision; the lower bound's lane holds h."""
    quitting: Floats
    """The chance that the controller stops where it would go on."""
    p: float
    c: float


class System(NamedTuple):
    """The equations x = b + T x, at some rows."""

    b: Floats
    scale: Floats
    """1 / (1 - T's diagonal), and 0 in a lane that has no equation."""
    rows: Ints


def width(m: int) -> int:
    """The length of a row of values. Each width is compiled separately, so there are few."""
    return next(lanes for lanes in (4, 5, 8, 24) if lanes >= m + 2)


class Chain:
    """The problem on one mesh with one alphabet. Its rows are the nodes in `order`."""

    def __init__(self, problem: Problem, mesh: Mesh, symbols: Symbols, quitting: float) -> None:
        size, count, lanes = problem.M + 1, len(symbols.direction), width(problem.M)
        self.problem, self.symbols = problem, symbols
        self.order = _sweep_keys(mesh.nodes)
        self.order.sort()
        self.rank, self.nodes, self.costs = _arrange(
            mesh.nodes, self.order, problem.a, problem._leave, problem.p, problem.c, quitting, lanes
        )
        moves = len(mesh) * count
        self.successors = Places(np.empty(moves, np.uint32), np.empty((moves, size)))
        self.moves = Moves(
            mesh.tree.size,
            (0,) * lanes,
            np.empty(moves * size + _AHEAD, np.uint32),
            self.successors.weight.reshape(-1),
            np.empty(moves),
            *_vectors(symbols.poorer, problem._leave, lanes),
        )
        self.stay = np.zeros((len(mesh), lanes))
        """T's diagonal."""
        given = mesh.tree, self.rank, self.nodes, self.costs, symbols
        in_ranges(
            lambda a, b: _fill(*given, self.successors, self.moves, self.stay, a, b),
            len(mesh),
            60 * count,
        )
        self.entries = moves * size
        self.rounding = 2.0**-52 * (64 + count) * size
        """An allowance for the relative rounding error of one application of T."""
        vectors = len(mesh) * lanes
        self.memory = 14 * (self.entries + moves) + 8 * 16 * vectors
        self.sweep_cost = self.entries * (0.5 + lanes / 8) + 4 * vectors + 10_000
        self.building_cost = moves * (8 * size + 5 * math.log2(mesh.cells)) + 60 * size * mesh.cells

    def expect(self, values: Floats, out: Floats | None = None) -> Floats:
        """T applied to every lane. From regime 0, the next step may be under any regime."""
        found = np.empty_like(values) if out is None else out
        cost = self.entries / len(values)
        in_ranges(lambda a, b: _expect(self.moves, values, found, a, b), len(values), cost)
        return found

    def solve(self, system: System, state: Krylov) -> None:
        """Solve x = b + T x, leaving x in the work vector, which holds x at the other rows."""
        if self.entries < _LARGE:
            _solve(self.moves, system, state)
            return
        x = state.vectors[WORK]
        new = np.empty_like(x)

        def sweep_in_blocks(b: Floats) -> None:
            for rows in np.array_split(system.rows, _BLOCKS):
                in_ranges(
                    lambda i, j, rows=rows: _sweep(self.moves, x, system.scale, b, rows[i:j], new),  # type: ignore[misc]
                    len(rows),
                    self.sweep_cost / len(x),
                )
                x[rows] = new[rows]

        sweep_in_blocks(system.b)
        x[system.scale == 0] = 0
        while advance(state):
            sweep_in_blocks(x[:0])

    def prices(self, visits: Floats, values: Floats) -> Floats:
        """The gradient of the controller's risk in the symbols' laws."""
        weights = np.zeros_like(values)
        weights[:, : self.problem.M + 1] = visits[:, None] * self.problem._predict(self.nodes)
        prices = np.zeros_like(self.moves.laws)
        _price(self.moves, weights, values, prices)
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
def _arrange(
    unsorted: Floats,
    order: Ints,
    a: Floats,
    leave: Floats,
    p: float,
    c: float,
    quitting: float,
    lanes: int,
) -> tuple[Ints, Floats, Costs]:
    """Turn sorted keys into nodes' numbers; return each node's row, and each row's belief and costs."""
    count, size = unsorted.shape
    rank, nodes = np.empty(count, np.uint32), np.empty((count, size))
    costs = Costs(np.empty(count), np.zeros((count, lanes)), np.empty(count), p, c)
    for n in range(count):
        order[n] = node = order[n] & (1 << _NODE_BITS) - 1
        rank[node], nodes[n, 0] = n, unsorted[node, 0]
        changed, rules_out = 0.0, False
        for i in range(1, size):
            nodes[n, i] = unsorted[node, i]
            changed += nodes[n, i]
            rules_out |= nodes[n, i] + nodes[n, 0] * leave[i] == 0
        # A regime that the belief rules out might otherwise keep the controller busy for ever.
        costs.running[n], costs.quitting[n] = c * changed, quitting * rules_out
        h, decision = np.inf, 0
        for j in range(size - 1):
            h_j = 0.0
            for i in range(size):
                h_j += nodes[n, i] * a[i, j]
            h, decision = (h_j, j) if h_j < h else (h, decision)
        for i in range(size):
            costs.stopping[n, i] = a[i, decision]
        costs.stopping[n, size] = h
    return rank, nodes, costs


def _vectors(poorer: Floats, leave: Floats, lanes: int) -> tuple[Floats, Floats]:
    """The `laws` and `constants` of `Moves`."""
    count, size = poorer.shape
    laws, constants = np.zeros((count, lanes)), np.zeros((4, lanes))
    laws[:, :size], constants[CHANGE, 1:size] = poorer, leave[1:]
    laws[:, 0] *= leave[0]
    constants[FIRST, 0] = constants[CHANGED, 1:size] = constants[LOWER, size] = 1
    return laws, constants


@kernel
def _fill(
    tree: Tree,
    rank: Ints,
    nodes: Floats,
    costs: Costs,
    symbols: Symbols,
    successors: Places,
    moves: Moves,
    stay: Floats,
    start: int,
    stop: int,
) -> None:
    """Work out the moves from a range of rows, in pieces that stay in the cache."""
    count, predicted = len(moves.laws), np.empty(len(moves.size))
    step = 1 + 512 // count
    for first in range(start, stop, step):
        rows = range(np.uint64(first), np.uint64(min(first + step, stop)))
        for n in rows:
            predicted[0] = nodes[n, 0] * (1 - costs.p)
            for i in range(1, len(moves.size)):
                predicted[i] = nodes[n, i] + nodes[n, 0] * moves.constants[CHANGE, i]
            _successors(predicted, symbols, moves, n)
        descend(tree, successors, first * count, min(first + step, stop) * count)
        for move in range(first * count, min(first + step, stop) * count):
            prefetch(tree.corners, successors.cell[move] * len(moves.size))
        for n in rows:
            _connect(moves, n, successors.cell, tree.corners, rank, costs.quitting[n], stay)


@inline
def _entry(moves: Moves, move: Any, slot: int) -> Any:
    return move * np.uint64(len(moves.size)) + np.uint64(slot)


@inline
def _successors(predicted: Floats, symbols: Symbols, moves: Moves, n: int) -> None:
    """D(pi, x), scaled to sum to 1, for each symbol from one row."""
    count, size = np.uint64(len(moves.laws)), len(moves.size)
    for k in range(count):
        move, mass = n * count + k, 0.0
        for i in range(size):
            mass += predicted[i] * symbols.direction[k, i]
        possible = mass > 1e-280
        moves.chance[move] = mass * symbols.mass[k] if possible else 0.0
        scale = 1 / mass
        for i in range(size):
            # After a symbol that the belief ruled out, the controller still needs a state.
            prior = predicted[i] * scale if possible else 1.0
            moves.weight[_entry(moves, move, i)] = prior * symbols.direction[k, i]


@inline
def _connect(
    moves: Moves, n: int, cell: Ints, corners: Ints, rank: Ints, quitting: float, stay: Floats
) -> None:
    count, size, loops = np.uint64(len(moves.laws)), len(moves.size), False
    for move in range(n * count, n * count + count):
        here = cell[move]
        for slot in range(size):
            moves.corner[_entry(moves, move, slot)] = to = rank[corners[here, slot]]
            loops |= to == n
    if not (loops or quitting):
        return
    for k in range(count):
        move = n * count + k
        for slot in range(size):
            entry = _entry(moves, move, slot)
            moves.weight[entry] *= 1 - quitting
            if moves.corner[entry] == n:
                before = load(stay, n, moves.lanes)
                store(stay, n, fma(moves.weight[entry], _chances(moves, move, k), before))


@inline
def _chances(moves: Moves, move: Any, k: Any) -> Any:
    """Of a move, which is by symbol k, for each lane."""
    lower = load(moves.constants, LOWER, moves.lanes)
    return fma(moves.chance[move], lower, load(moves.laws, k, moves.lanes))


@inline
def _at_successor(moves: Moves, move: Any, values: Floats) -> Any:
    for slot in range(len(moves.size)):
        prefetch(values, moves.corner[_entry(moves, move, slot + _AHEAD)] * len(moves.lanes))
    entry = _entry(moves, move, 0)
    mean = moves.weight[entry] * load(values, moves.corner[entry], moves.lanes)
    for slot in range(1, len(moves.size)):
        entry = _entry(moves, move, slot)
        mean = fma(moves.weight[entry], load(values, moves.corner[entry], moves.lanes), mean)
    return mean


@inline
def _expected(moves: Moves, n: int, values: Floats) -> Any:
    count, lanes = np.uint64(len(moves.laws)), moves.lanes
    found = full(0.0, lanes)
    for k in range(count):
        move = np.uint64(n) * count + k
        found = fma(_chances(moves, move, k), _at_successor(moves, move, values), found)
    changes = total(found * load(moves.constants, CHANGE, lanes))
    return fma(changes, load(moves.constants, FIRST, lanes), found)


@leaf
def _expect(moves: Moves, values: Floats, out: Floats, start: int, stop: int) -> None:
    for n in range(start, stop):
        store(out, n, _expected(moves, n, values))


@leaf
def _sweep(moves: Moves, x: Floats, scale: Floats, b: Floats, rows: Ints, out: Floats) -> None:
    """Gauss-Seidel, if `out` is x. An empty b stands for 0."""
    for n in rows:
        old = load(x, n, moves.lanes)
        change = _expected(moves, n, x) - old
        if len(b):
            change = change + load(b, n, moves.lanes)
        store(out, n, fma(load(scale, n, moves.lanes), change, old))


@leaf
def _solve(moves: Moves, system: System, state: Krylov) -> None:
    x, (b, scale, rows) = state.vectors[WORK], system
    while True:
        _sweep(moves, x, scale, b, rows, x)
        for n in range(len(b)):
            store(x, n, where(load(scale, n, moves.lanes) == 0.0, 0.0, load(x, n, moves.lanes)))
        b = b[:0]
        if not advance(state):
            return


@leaf
def _price(moves: Moves, weights: Floats, values: Floats, out: Floats) -> None:
    for n in range(len(weights)):
        for k in range(len(out)):
            after = _at_successor(moves, np.uint64(n * len(out) + k), values)
            store(out, k, fma(load(weights, n, moves.lanes), after, load(out, k, moves.lanes)))


@leaf
def push(
    moves: Moves, arrivals: Floats, onward: Floats, scale: Floats, rows: Ints, visits: Floats
) -> None:
    """T's transpose: turn arrivals at `rows` into visits and `onward` arrivals, maybe in place."""
    count, size = np.uint64(len(moves.laws)), len(moves.size)
    for r in range(len(rows) - 1, -1, -1):
        n = rows[r]
        leaving = arrivals[n] * scale[n]
        visits[n] += leaving
        for move in range(n * count, n * count + count):
            flow = leaving * moves.chance[move]
            for slot in range(size):
                entry = _entry(moves, move, slot)
                onward[moves.corner[entry]] += flow * moves.weight[entry]
        arrivals[n] = 0.0

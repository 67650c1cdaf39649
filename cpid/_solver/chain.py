"""A problem on one mesh with one alphabet: its rows, their costs, and the moves between them."""

import math
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel
from cpid._jit.simd import fma, load, prefetch, store
from cpid._model.problem import Problem
from cpid._solver.mesh import Mesh, Places, Tree, descend
from cpid._solver.moves import (
    AHEAD,
    CHANGE,
    CHANGED,
    FIRST,
    LOWER,
    Moves,
    chances,
    entry_of,
    expect_rows,
    price,
)
from cpid._solver.symbols import Symbols
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

_NODE_BITS = 29
_FITS_CACHE = 20_000


class Costs(NamedTuple):
    running: Floats
    """c (1 - pi_0) at each row."""
    stopping: Floats
    """The values of stopping with the best decision; the lower bound's lane holds h."""
    quitting: Floats
    """The chance that the controller stops where it would go on."""
    p: float
    c: float


def width(m: int) -> int:
    """The length of a row of values. Each width is compiled separately, so there are few."""
    return next(lanes for lanes in (4, 5, 8, 24) if lanes >= m + 2)


class Chain:
    """Its rows are the nodes in `order`."""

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
            np.empty(moves * size + AHEAD, np.uint32),
            self.successors.weight.reshape(-1),
            np.empty(moves),
            *_vectors(symbols.poorer, problem._leave, lanes),
        )
        self.stay = np.zeros((len(mesh), lanes))
        """T's diagonal, within each lane."""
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
        self.building_cost = moves * (8 * size + 3 * math.log2(mesh.cells)) + 30 * size * mesh.cells

    def expect(self, values: Floats, out: Floats | None = None) -> Floats:
        """T applied to every lane. From regime 0, the next step may be under any regime."""
        found = np.empty_like(values) if out is None else out
        cost = self.entries / len(values)
        in_ranges(lambda a, b: expect_rows(self.moves, values, found, a, b), len(values), cost)
        return found

    def prices(self, visits: Floats, values: Floats) -> Floats:
        """The gradient of the controller's risk in the symbols' laws."""
        weights = np.zeros_like(values)
        weights[:, : self.problem.M + 1] = visits[:, None] * self.problem._predict(self.nodes)
        prices = np.zeros_like(self.moves.laws)
        price(self.moves, weights, values, prices)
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
    """Strip sorted keys to nodes' numbers; return nodes' rows, and rows' beliefs and costs."""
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
            moves.weight[entry_of(moves, move, i)] = prior * symbols.direction[k, i]


@inline
def _connect(
    moves: Moves, n: int, cell: Ints, corners: Ints, rank: Ints, quitting: float, stay: Floats
) -> None:
    count, size, loops = np.uint64(len(moves.laws)), len(moves.size), False
    for k in range(count):
        move = n * count + k
        here = cell[move]
        for slot in range(size):
            moves.corner[entry_of(moves, move, slot)] = to = rank[corners[here, slot]]
            loops |= to == n
    if not (loops or quitting):
        return
    for k in range(count):
        move = n * count + k
        for slot in range(size):
            entry = entry_of(moves, move, slot)
            moves.weight[entry] *= 1 - quitting
            if moves.corner[entry] == n:
                before = load(stay, n, moves.lanes)
                store(stay, n, fma(moves.weight[entry], chances(moves, move, k), before))

"""Building a chain: ordering its rows, and working out their costs and their moves."""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import fma, full, head, load, prefetch, scratch, store, total
from cpid._model.kernels.belief import ONE, best_decision, predict, update
from cpid._solver.kernels.moves import (
    STAY,
    Moves,
    chances,
    entry_of,
)
from cpid._solver.kernels.tree import MOST_CORNERS, Places, Tree, descend
from cpid._types import Floats, Ints, Sparse

_NODE_BITS = 29
# By the number of axes: each number below 64, with its bits that far apart.
_SPREAD = np.sum([(np.arange(64) >> k & 1) << k * np.arange(5)[:, None] for k in range(6)], 0)


class Costs(NamedTuple):
    """By row. The first three are rows of values."""

    step: Floats
    """Of going on for one step."""
    stopping: Floats
    """Of stopping with the best decision; the lower bound's lane holds h."""
    leeway: Floats
    """What a plane's slack may be in proportion to: in an unlikely state it is seldom paid."""
    decision: Ints
    quitting: Floats
    """The chance that the controller stops where it would go on."""
    unchanged: Floats
    """The probability of regime 0."""


class Rows(NamedTuple):
    """A mesh's nodes in the order of a sweep."""

    tree: Tree
    rank: Ints
    """Each node's row."""
    nodes: Floats
    costs: Costs


class ModelArrays(NamedTuple):
    """The parts of a `Model` that kernels read."""

    arrivals: Sparse
    running: Floats
    stopping: Floats


def sweep_order(nodes: Floats, bands: int) -> Ints:
    keys = np.empty(len(nodes), np.int64)
    _sweep_keys(nodes, bands, keys)
    keys.sort()
    return keys & (1 << _NODE_BITS) - 1


@leaf
def _sweep_keys(nodes: Floats, bands: int, keys: Ints) -> None:
    """Sort keys: a band of the odds of no change, a Z-order curve within it, and the node.

    Beliefs drift away from e_0, so a sweep starts with those that have drifted furthest. The curve
    puts rows whose successors are neighbours next to each other in memory.
    """
    count, size = nodes.shape
    axes = min(size - 2, 4)
    for n in range(count):
        changed = 1e-12
        for i in range(1, size):
            changed += nodes[n, i]
        band = int(bands * (np.log((nodes[n, 0] + 1e-12) / changed) + 28))
        curve = 0
        for axis in range(axes):
            curve |= _SPREAD[axes, int(63.9 * nodes[n, 1 + axis] / changed)] << axis
        if axes == 1:
            curve = int((2**18 - 1) * nodes[n, 1] / changed)
        keys[n] = (band << 18 | curve >> max(0, 6 * axes - 18)) << _NODE_BITS | n


@leaf
def arrange(model: ModelArrays, order: Ints, rows: Rows) -> None:
    """Write nodes' rows, and rows' beliefs and costs."""
    (tree, rank, nodes, costs), size = rows, len(rows.tree.size)
    for n in range(len(order)):
        node = np.uint64(order[n])
        rank[node], running, unchanged = n, 0.0, 0.0
        for i in range(size):
            nodes[n, i] = tree.nodes[node, i]
            running += nodes[n, i] * model.running[i]
            unchanged += nodes[n, i] * (model.running[i] == 0)
        decision, h = best_decision(model.stopping, head(nodes[n], size))
        # A state that the belief rules out might otherwise keep the controller busy for ever.
        predict(size, model.arrivals, (nodes, n * size, 1), costs.step[n], ONE)
        rules_out = False
        for i in range(size):
            rules_out |= (costs.step[n, i] == 0) & (model.running[i] > 0)
        quits = costs.quitting[n] = costs.quitting[n] * rules_out
        for i in range(size):
            costs.stopping[n, i] = stopping = model.stopping[i, decision]
            costs.leeway[n, i] = 1.5 * running / (size * (nodes[n, i] + 0.003))
            costs.step[n, i] = (1 - quits) * model.running[i] + quits * stopping
        costs.step[n, size], costs.stopping[n, size] = running, h
        costs.decision[n], costs.unchanged[n] = decision, unchanged


@leaf
def fill_moves(
    rows: Rows,
    arrivals: Sparse,
    signals: tuple[Floats, Floats],
    successors: Places,
    moves: Moves,
    stays: Floats,
    start: int,
    stop: int,
) -> None:
    """Work out a move by each signal from a range of rows, in pieces that stay in the cache."""
    count, size = len(moves.laws), len(moves.size)
    predicted, step = scratch(MOST_CORNERS, 0.0), 1 + 512 // count
    for first in range(start, stop, step):
        end = min(first + step, stop)
        for n in range(first, end):
            predict(size, arrivals, (rows.nodes, n * size, 1), predicted, ONE)
            _successors(predicted, signals[0], signals[1], moves, n)
        descend(rows.tree, successors, first * count, end * count)
        for move in range(first * count, end * count):
            prefetch(rows.tree.corners, successors.cell[move] * size)
        _connect(rows, successors.cell, moves, stays, first, end)


@inline
def _successors(predicted: Floats, direction: Floats, mass: Floats, moves: Moves, n: int) -> None:
    """Write the belief that each signal leads to from one row, and the signal's chance."""
    count, size = len(moves.laws), len(moves.size)
    for k in range(count):
        move = np.int64(n) * count + k
        f, after = (direction, k * size, 1), (moves.weight, move * size, 1)
        D = total(update(size, predicted, f, after, 0.0, ONE))
        moves.chance[np.uint64(move)] = D * mass[k] if D > 1e-280 else 0.0
        if not D > 1e-280:
            # After a signal that the belief ruled out, the controller still needs a node.
            whole = 0.0
            for i in range(size):
                whole += direction[k, i]
            for i in range(size):
                moves.weight[move * size + i] = direction[k, i] / whole


@inline
def _connect(rows: Rows, cell: Ints, moves: Moves, stays: Floats, start: int, stop: int) -> None:
    """Given their cells, find the rows that a range of rows move to, and the chances of staying."""
    count, size, corners = np.uint64(len(moves.laws)), len(moves.size), rows.tree.corners
    for n in range(np.uint64(start), np.uint64(stop)):
        first, end, loops = n * count, n * count + count, False
        for move in range(first, end):
            here = cell[move]
            for slot in range(size):
                moves.corner[entry_of(moves, move, slot)] = to = rows.rank[corners[here, slot]]
                loops |= to == n
        quitting = rows.costs.quitting[n]
        if not (loops or quitting):
            continue
        staying, stay = load(moves.constants, STAY, moves.lanes), full(0.0, moves.lanes)
        for move in range(first, end):
            for slot in range(size):
                entry = entry_of(moves, move, slot)
                moves.weight[entry] *= 1 - quitting
                if moves.corner[entry] == n:
                    stay = fma(
                        moves.weight[entry], staying * chances(moves, move, move - first), stay
                    )
        store(stays, n, stay)

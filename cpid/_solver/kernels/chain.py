"""Building a chain: ordering its rows, and working out their costs and their moves."""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel, leaf
from cpid._jit.simd import fma, load, prefetch, store, total
from cpid._model.kernels.belief import ONE, best_decision, predict, update
from cpid._solver.kernels.moves import (
    STAY,
    Moves,
    chances,
    entry_of,
)
from cpid._solver.kernels.tree import Places, Tree, descend
from cpid._types import Floats, Ints, Sparse

_NODE_BITS = 29


class Costs(NamedTuple):
    """By row. The first two are rows of values."""

    step: Floats
    """Of going on for one step."""
    stopping: Floats
    """Of stopping with the best decision; the lower bound's lane holds h."""
    decision: Ints
    quitting: Floats
    """The chance that the controller stops where it would go on."""
    unchanged: Floats
    """The probability of regime 0."""


class ModelArrays(NamedTuple):
    """The parts of a `Model` that kernels read."""

    arrivals: Sparse
    running: Floats
    stopping: Floats


@kernel
def sweep_keys(nodes: Floats, fits_cache: int) -> Ints:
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
    bands = 4 if count > fits_cache and size > 2 else 2**16 // 64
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


@leaf
def arrange(
    model: ModelArrays, unsorted: Floats, order: Ints, rank: Ints, nodes: Floats, costs: Costs
) -> None:
    """Strip sorted keys to nodes' numbers. Write nodes' rows, and rows' beliefs and costs."""
    count, size = unsorted.shape
    for n in range(count):
        order[n] = node = order[n] & (1 << _NODE_BITS) - 1
        rank[node], running, unchanged = n, 0.0, 0.0
        for i in range(size):
            nodes[n, i] = unsorted[node, i]
            running += nodes[n, i] * model.running[i]
            unchanged += nodes[n, i] * (model.running[i] == 0)
        decision, h = best_decision(model.stopping, nodes[n])
        # A state that the belief rules out might otherwise keep the controller busy for ever.
        predict(model.arrivals, (nodes, n * size, 1), costs.step[n], ONE)
        rules_out = False
        for i in range(size):
            rules_out |= (costs.step[n, i] == 0) & (model.running[i] > 0)
        quits = costs.quitting[n] = costs.quitting[n] * rules_out
        for i in range(size):
            costs.stopping[n, i] = stopping = model.stopping[i, decision]
            costs.step[n, i] = (1 - quits) * model.running[i] + quits * stopping
        costs.step[n, size], costs.stopping[n, size] = running, h
        costs.decision[n], costs.unchanged[n] = decision, unchanged


@kernel
def fill_moves(
    tree: Tree,
    rank: Ints,
    nodes: Floats,
    costs: Costs,
    arrivals: Sparse,
    signals: tuple[Floats, Floats],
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
            predict(arrivals, (nodes, np.int64(n) * len(moves.size), 1), predicted, ONE)
            _successors(predicted, signals[0], signals[1], moves, n)
        descend(tree, successors, first * count, min(first + step, stop) * count)
        for move in range(first * count, min(first + step, stop) * count):
            prefetch(tree.corners, successors.cell[move] * len(moves.size))
        for n in rows:
            _connect(moves, n, successors.cell, tree.corners, rank, costs.quitting[n], stay)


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
    staying = load(moves.constants, STAY, moves.lanes)
    for k in range(count):
        move = n * count + k
        for slot in range(size):
            entry = entry_of(moves, move, slot)
            moves.weight[entry] *= 1 - quitting
            if moves.corner[entry] == n:
                before = load(stay, n, moves.lanes)
                store(stay, n, fma(moves.weight[entry], staying * chances(moves, move, k), before))

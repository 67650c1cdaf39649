"""The paper's operator T on a mesh, with each node's successors written as means of other nodes.

The same weights serve both bounds. For the lower they interpolate V. For the upper they are the
chances with which a controller, whose memory is one node, moves to a corner of that cell.
So one pass applies T to all that is known at a node, a row of *values*: the controller's risk
from each hidden state, then the lower bound, then zeros up to a vector's width.
"""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import Lanes, fma, full, load, prefetch, store, total
from cpid._types import Floats, Ints

# The values that an entry refers to are fetched this many entries early.
AHEAD = 128


class Moves(NamedTuple):
    """A chain's transitions. Row n's are numbered from n K to (n + 1) K, for K signals."""

    size: Sized
    """Its length is the number of states."""
    lanes: Lanes
    corner: Ints
    weight: Floats
    """Like `corner`, flat: a move's entries are one after another."""
    chance: Floats
    """Of each transition, under its row's belief."""
    laws: Floats
    """Of each signal in each state."""
    constants: Floats
    """The vectors named below."""


# LOWER has 1 in the lower bound's lane, and STAY each state's chance of staying. From JUMPS on,
# each state that can be left has two vectors: 1 in its own lane, and its chances of jumping.
LOWER, STAY, JUMPS = range(3)


@inline
def entry_of(moves: Moves, move: Any, slot: int) -> Any:
    return move * np.uint64(len(moves.size)) + np.uint64(slot)


@inline
def chances(moves: Moves, move: Any, k: Any) -> Any:
    """Of a move, which is by signal k, for each lane."""
    lower = load(moves.constants, LOWER, moves.lanes)
    return fma(moves.chance[move], lower, load(moves.laws, k, moves.lanes))


@inline
def _at_successor(moves: Moves, move: Any, values: Floats) -> Any:
    if len(moves.size) > 3:  # with fewer states, the rows that are needed stay in the cache
        for slot in range(len(moves.size)):
            prefetch(values, moves.corner[entry_of(moves, move, slot + AHEAD)] * len(moves.lanes))
    entry = entry_of(moves, move, 0)
    mean = moves.weight[entry] * load(values, moves.corner[entry], moves.lanes)
    for slot in range(1, len(moves.size)):
        entry = entry_of(moves, move, slot)
        mean = fma(moves.weight[entry], load(values, moves.corner[entry], moves.lanes), mean)
    return mean


@inline
def _expected(moves: Moves, n: int, values: Floats) -> Any:
    count, lanes = np.uint64(len(moves.laws)), moves.lanes
    found = full(0.0, lanes)
    for k in range(count):
        move = np.uint64(n) * count + k
        found = fma(chances(moves, move, k), _at_successor(moves, move, values), found)
    # That was by the state which emits the signal. The planes are by the state a step earlier.
    expected = found * load(moves.constants, STAY, lanes)
    for row in range(JUMPS, len(moves.constants), 2):
        jumping = total(found * load(moves.constants, row + 1, lanes))
        expected = fma(jumping, load(moves.constants, row, lanes), expected)
    return expected


@leaf
def go_on(moves: Moves, step: Floats, values: Floats, out: Floats, start: int, stop: int) -> None:
    """The second term of M, a step's cost plus T, for a range of rows."""
    for n in range(start, stop):
        store(out, n, load(step, n, moves.lanes) + _expected(moves, n, values))


@leaf
def sweep(moves: Moves, x: Floats, scale: Floats, b: Floats, rows: Ints) -> None:
    """Gauss-Seidel. An empty b stands for 0."""
    for n in rows:
        old = load(x, n, moves.lanes)
        change = _expected(moves, n, x) - old
        if len(b):
            change = change + load(b, n, moves.lanes)
        store(x, n, fma(load(scale, n, moves.lanes), change, old))


@leaf
def price(moves: Moves, weights: Floats, values: Floats, out: Floats) -> None:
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
        arrived = arrivals[n]
        leaving = arrived * scale[n]
        visits[n] += leaving
        for move in range(n * count, n * count + count):
            flow = leaving * moves.chance[move]
            for slot in range(size):
                entry = entry_of(moves, move, slot)
                onward[moves.corner[entry]] += flow * moves.weight[entry]
        onward[n] -= leaving - arrived  # `scale` has counted the returns to this row
        arrivals[n] = 0.0

"""A chain's equations summed over groups of rows, as a dense matrix with a vector in each entry."""

import numpy as np

from cpid._jit import leaf
from cpid._jit.simd import as_bits, fma, full, load, store, where
from cpid._solver.kernels.moves import STAY, Moves, chances, entry_of
from cpid._types import Floats, Ints


@leaf
def add_rows(
    moves: Moves, scale: Floats, rows: Ints, group: Ints, matrix: Floats, stale: Floats
) -> None:
    """Add up rows of I - T, leaving out jumps between states.

    `stale` gets each row's chance of moving to another that a sweep has not yet reached.
    """
    count, lanes = np.uint64(len(moves.laws)), moves.lanes
    for n in rows:
        going, first = load(scale, n, lanes) != 0.0, group[n] * len(matrix)
        later, stay = full(0.0, lanes), where(going, load(moves.constants, STAY, lanes), 0.0)
        diagonal = load(matrix, first + group[n], lanes)
        store(matrix, first + group[n], where(going, diagonal + 1.0, diagonal))
        for k in range(count):
            move = np.uint64(n) * count + k
            chance = stay * chances(moves, move, k)
            for slot in range(len(moves.size)):
                entry = entry_of(moves, move, slot)
                to = moves.corner[entry]
                flow = where(load(scale, to, lanes) != 0.0, moves.weight[entry] * chance, 0.0)
                store(matrix, first + group[to], load(matrix, first + group[to], lanes) - flow)
                later = fma(1.0 * (to > n), flow, later)
        store(stale, n, later)


@leaf
def invert(moves: Moves, matrix: Floats) -> None:
    """Gauss-Jordan in each lane. A chain needs no pivoting, and a group with no way out gets 0."""
    count, lanes = len(matrix), moves.lanes
    for k in range(count):
        pivot = load(matrix, k * count + k, lanes)
        inverse = where(pivot > 1e-12, 1.0 / pivot, 0.0)
        store(matrix, k * count + k, full(1.0, lanes))
        for j in range(count):
            store(matrix, k * count + j, load(matrix, k * count + j, lanes) * inverse)
        for i in range(count):
            factor = 0.0 - load(matrix, i * count + k, lanes)
            if i != k and as_bits(factor != 0.0):
                store(matrix, i * count + k, full(0.0, lanes))
                for j in range(count):
                    own, other = (
                        load(matrix, i * count + j, lanes),
                        load(matrix, k * count + j, lanes),
                    )
                    store(matrix, i * count + j, fma(factor, other, own))

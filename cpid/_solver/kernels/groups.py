"""The steps of a sweep that `bellman.groups` corrects."""

from cpid._jit import leaf
from cpid._jit.simd import fma, load, store, where
from cpid._solver.kernels.moves import Moves
from cpid._types import Floats, Ints


@leaf
def add_up(
    moves: Moves, x: Floats, before: Floats, stale: Floats, group: Ints, sums: Floats
) -> None:
    """By group, the residuals that a sweep from `before` to x has left."""
    lanes = moves.lanes
    for n in range(len(x)):
        change = load(x, n, lanes) - load(before, n, lanes)
        store(sums, group[n], fma(load(stale, n, lanes), change, load(sums, group[n], lanes)))


@leaf
def hand_out(moves: Moves, x: Floats, scale: Floats, group: Ints, steps: Floats) -> None:
    """Add each group's step to those of its rows that have an equation."""
    lanes = moves.lanes
    for n in range(len(x)):
        step = where(load(scale, n, lanes) == 0.0, 0.0, load(steps, group[n], lanes))
        store(x, n, load(x, n, lanes) + step)

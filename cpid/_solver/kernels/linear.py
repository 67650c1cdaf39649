"""Gauss-Seidel sweeps of a chain's equations under the Krylov method."""

from typing import NamedTuple

from cpid._jit import leaf
from cpid._jit.simd import load, store, where
from cpid._solver.kernels.krylov import WORK, Krylov, advance
from cpid._solver.kernels.moves import Moves, push, sweep
from cpid._types import Floats, Ints


class System(NamedTuple):
    """The equations x = b + T x, at some rows."""

    b: Floats
    scale: Floats
    """1 / (1 - T's diagonal), and 0 in a lane that has no equation."""
    rows: Ints


@leaf
def solve_system(moves: Moves, system: System, solver: Krylov) -> None:
    """The solver's work vector holds x where it has no equation, and ends up with the rest of x."""
    x, (b, scale, rows) = solver.vectors[WORK], system
    sweep(moves, x, scale, b, rows)
    drop_known(moves, scale, x)
    while advance(solver):
        sweep(moves, x, scale, b[:0], rows)


@leaf
def drop_known(moves: Moves, scale: Floats, x: Floats) -> None:
    """After one sweep, what was known of x is part of the right-hand side."""
    for n in range(len(x)):
        store(x, n, where(load(scale, n, moves.lanes) == 0.0, 0.0, load(x, n, moves.lanes)))


@leaf
def count_visits(
    moves: Moves, system: System, solver: Krylov, work: Floats, visits: Floats
) -> None:
    """Solve x = b + x T in the lower bound's lane: each row's visits, from arrivals in `work`."""
    going = True
    while going:
        going = next_push(system.scale, solver, work, visits)
        push(moves, work, work, system.scale, system.rows, visits)


@leaf
def next_push(scale: Floats, solver: Krylov, work: Floats, visits: Floats) -> bool:
    """Drop what has arrived where the chain stops. False once `work` holds all the arrivals."""
    for n in range(len(work)):
        work[n], visits[n] = work[n] if scale[n] else 0.0, 0.0
    return advance(solver)

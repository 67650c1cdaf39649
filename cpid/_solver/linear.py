"""Solving a chain's linear equations: Gauss-Seidel sweeps, under a Krylov method.

A large chain is swept in blocks of rows that do not wait for each other, so all cores can share a
block. Whether that is done depends on the chain alone, so the number of cores changes no result.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cpid._jit import leaf
from cpid._jit.simd import load, store, where
from cpid._solver.krylov import WORK, Krylov, advance
from cpid._solver.moves import Moves, push, sweep
from cpid._threads import in_ranges, run_all
from cpid._types import Floats, Ints

# In entries. Blocks take more sweeps, and cores must trade rows; long rows repay that sooner.
_LARGE, _LARGE_WITH_SHORT_ROWS, _LONG_ROW = 2_000_000, 8_000_000, 150
_BLOCKS, _PIECES = 24, 8


class System(NamedTuple):
    """The equations x = b + T x, at some rows."""

    b: Floats
    scale: Floats
    """1 / (1 - T's diagonal), and 0 in a lane that has no equation."""
    rows: Ints


def _is_long(moves: Moves) -> bool:
    return len(moves.weight) >= _LARGE and len(moves.laws) * len(moves.size) >= _LONG_ROW


def solve_system(moves: Moves, system: System, solver: Krylov) -> None:
    """The solver's work vector holds x where it has no equation, and ends up with the rest of x."""
    if not _is_long(moves) and len(moves.weight) < _LARGE_WITH_SHORT_ROWS:
        _solve(moves, system, solver)
        return
    x, (b, scale, rows) = solver.vectors[WORK], system
    new, blocks = np.empty_like(x), [block for block in np.array_split(rows, _BLOCKS) if len(block)]

    def sweep_part(b: Floats, block: Ints, start: int, stop: int) -> None:
        sweep(moves, x, scale, b, block[start:stop], new)

    def sweep_all(b: Floats) -> None:
        for block in blocks:
            in_ranges(partial(sweep_part, b, block), len(block), 2 * len(moves.weight) / len(x))
            _copy_rows(moves, new, block, x)

    sweep_all(b)
    _drop_known(moves, scale, x)
    while advance(solver):
        sweep_all(b[:0])


@leaf
def _solve(moves: Moves, system: System, solver: Krylov) -> None:
    x, (b, scale, rows) = solver.vectors[WORK], system
    sweep(moves, x, scale, b, rows, x)
    _drop_known(moves, scale, x)
    while advance(solver):
        sweep(moves, x, scale, b[:0], rows, x)


@leaf
def _drop_known(moves: Moves, scale: Floats, x: Floats) -> None:
    """After one sweep, what was known of x is part of the right-hand side."""
    for n in range(len(x)):
        store(x, n, where(load(scale, n, moves.lanes) == 0.0, 0.0, load(x, n, moves.lanes)))


@leaf
def _copy_rows(moves: Moves, source: Floats, rows: Ints, out: Floats) -> None:
    for n in rows:
        store(out, n, load(source, n, moves.lanes))


def count_visits(moves: Moves, system: System, solver: Krylov) -> Floats:
    """Solve x = b + x T in the lower bound's lane: each row's visits, from its first arrivals."""
    work, (arrivals, scale, rows) = solver.vectors[WORK].reshape(-1), system
    work[:], visits = arrivals, np.empty(len(work))
    if not _is_long(moves):
        _count_visits(moves, system, solver, work, visits)
        return visits
    onward, going = np.zeros((_PIECES, len(work))), True

    def push_piece(pieces: list[Ints], k: int) -> None:
        push(moves, work, onward[k], scale, pieces[k], visits)

    while going:
        going = _next_push(scale, solver, work, visits)
        for block in np.array_split(rows, _BLOCKS // 2)[::-1]:
            run_all(partial(push_piece, np.array_split(block, _PIECES)), range(_PIECES))
            work += onward.sum(0)
            onward[:] = 0
    return visits


@leaf
def _count_visits(
    moves: Moves, system: System, solver: Krylov, work: Floats, visits: Floats
) -> None:
    going = True
    while going:
        going = _next_push(system.scale, solver, work, visits)
        push(moves, work, work, system.scale, system.rows, visits)


@leaf
def _next_push(scale: Floats, solver: Krylov, work: Floats, visits: Floats) -> bool:
    """Drop what has arrived where the chain stops. False once `work` holds all the arrivals."""
    for n in range(len(work)):
        work[n], visits[n] = work[n] if scale[n] else 0.0, 0.0
    return advance(solver)

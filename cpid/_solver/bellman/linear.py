"""Solving a chain's linear equations: Gauss-Seidel sweeps, under a Krylov method.

A large chain is swept in blocks of rows that do not wait for each other, so all cores can share a
block. Whether that is done depends on the chain alone, so the number of cores changes no result.

Finer sharing does not pay. A row needs those just before it, stale values cost up to 30% more
sweeps, and threads that spin at a barrier lose more than they gain whenever the host pauses one.
"""

from functools import partial

import numpy as np

from cpid._solver import constants
from cpid._solver.kernels.krylov import WORK, Krylov, advance
from cpid._solver.kernels.linear import (
    System,
    copy_rows,
    count_on_one_core,
    drop_known,
    next_push,
    solve_on_one_core,
)
from cpid._solver.kernels.moves import Moves, push, sweep
from cpid._threads import in_ranges, run_all
from cpid._types import Floats, Ints


def is_long(moves: Moves) -> bool:
    return (
        len(moves.weight) >= constants.LARGE
        and len(moves.laws) * len(moves.size) >= constants.LONG_ROW
    )


def solve_system(moves: Moves, system: System, solver: Krylov) -> None:
    """The solver's work vector holds x where it has no equation, and ends up with the rest of x."""
    if len(moves.weight) < constants.LARGE:
        solve_on_one_core(moves, system, solver)
        return
    x, (b, scale, rows) = solver.vectors[WORK], system
    new, blocks = (
        np.empty_like(x),
        [block for block in np.array_split(rows, constants.BLOCKS) if len(block)],
    )

    def sweep_part(b: Floats, block: Ints, start: int, stop: int) -> None:
        sweep(moves, x, scale, b, block[start:stop], new)

    def sweep_all(b: Floats) -> None:
        for block in blocks:
            in_ranges(partial(sweep_part, b, block), len(block), 2 * len(moves.weight) / len(x))
            copy_rows(moves, new, block, x)

    sweep_all(b)
    drop_known(moves, scale, x)
    while advance(solver):
        sweep_all(b[:0])


def count_visits(moves: Moves, system: System, solver: Krylov) -> Floats:
    """Solve x = b + x T in the lower bound's lane: each row's visits, from its first arrivals."""
    work, (arrivals, scale, rows) = solver.vectors[WORK].reshape(-1), system
    work[:], visits = arrivals, np.empty(len(work))
    if not is_long(moves):
        count_on_one_core(moves, system, solver, work, visits)
        return visits
    onward, going = np.zeros((constants.PIECES, len(work))), True

    def push_piece(pieces: list[Ints], k: int) -> None:
        push(moves, work, onward[k], scale, pieces[k], visits)

    while going:
        going = next_push(scale, solver, work, visits)
        for block in np.array_split(rows, constants.BLOCKS // 2)[::-1]:
            run_all(
                partial(push_piece, np.array_split(block, constants.PIECES)),
                range(constants.PIECES),
            )
            work += onward.sum(0)
            onward[:] = 0
    return visits

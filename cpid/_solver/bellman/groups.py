"""Sweeps with a second level: the equations solved outright, over a few groups of rows.

With weak signals a belief moves in short steps, and a sweep carries news only a step or two. What
is left wrong is then smooth, so it is nearly the same throughout a group of nearby nodes.

These sweeps keep to one core. In blocks that cores could share, it takes twice as many.
"""

import numpy as np

from cpid._solver.kernels.groups import add_rows, invert
from cpid._solver.kernels.krylov import WORK, Krylov, advance
from cpid._solver.kernels.linear import System, drop_known, next_push
from cpid._solver.kernels.moves import Moves, push, sweep
from cpid._types import Floats, Ints


class Groups:
    """It stands in for `linear`. The rows' actions may change a little after it is made."""

    def __init__(self, moves: Moves, scale: Floats, rows: Ints, group: Ints) -> None:
        count, lanes = int(group.max()) + 1, scale.shape[1]
        self._inverse, self._stale = np.zeros((count, count, lanes)), np.zeros(scale.shape)
        add_rows(moves, scale, rows, group, self._inverse, self._stale)
        invert(moves, self._inverse)
        self._group = group

    def solve_system(self, moves: Moves, system: System, solver: Krylov) -> None:
        x, (b, scale, rows) = solver.vectors[WORK], system

        def sweep_and_correct(b: Floats) -> None:
            before = x.copy()
            sweep(moves, x, scale, b, rows, x)
            x[:] += np.where(scale != 0, self._still_wrong(x - before), 0)

        sweep_and_correct(b)
        drop_known(moves, scale, x)
        while advance(solver):
            sweep_and_correct(b[:0])

    def count_visits(self, moves: Moves, system: System, solver: Krylov) -> Floats:
        work, (arrivals, scale, rows) = solver.vectors[WORK].reshape(-1), system
        work[:], visits, going = arrivals, np.empty(len(work)), True
        while going:
            going = next_push(scale, solver, work, visits)
            early = np.where(scale != 0, self._still_to_come(work, len(moves.size)), 0)
            work += early
            push(moves, work, work, scale, rows, visits)
            work -= early
        return visits

    def _still_wrong(self, change: Floats) -> Floats:
        """What is left to add to values that a sweep has just changed by so much."""
        sums = np.column_stack([self._sums(residual) for residual in (self._stale * change).T])
        return np.asarray(np.einsum("ijl,jl->il", self._inverse, sums).take(self._group, axis=0))

    def _still_to_come(self, arrivals: Floats, lane: int) -> Floats:
        """The transpose: the arrivals that these will lead to, after a push through the rows."""
        visits = np.einsum("ij,i->j", self._inverse[..., lane], self._sums(arrivals))
        return np.asarray(self._stale[:, lane] * visits[self._group])

    def _sums(self, by_row: Floats) -> Floats:
        return np.bincount(self._group, by_row, len(self._inverse)).astype(float)

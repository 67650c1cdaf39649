"""Sweeps with a second level: the equations solved outright, summed over groups of nearby rows.

With weak signals a belief moves in short steps, and a sweep carries news only a step or two. What
is left wrong is then smooth, so it is nearly the same throughout a group.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cpid._model.model import Model
from cpid._solver import constants
from cpid._solver.kernels.groups import add_up, hand_out
from cpid._solver.kernels.krylov import WORK, Krylov, advance
from cpid._solver.kernels.linear import System, drop_known, next_push
from cpid._solver.kernels.moves import STAY, Moves, push, sweep
from cpid._types import Floats, Ints


class Groups:
    """It stands in for `kernels.linear`. The rows' actions may change a little after it is made."""

    def __init__(self, model: Model, moves: Moves, system: System, group: Ints) -> None:
        scale, self.rows = system.scale, len(system.rows)
        (rows, _), size, count = scale.shape, model.size, int(group.max()) + 1
        to = moves.corner[: len(moves.weight)].reshape(rows, -1)
        ends, later = np.arange(rows + 1) * to.shape[1], to > np.arange(rows)[:, None]
        self._group, self._jumps, columns = group, model.hidden.jumps, group[to].ravel()
        self._stale = np.zeros(scale.shape)
        """Each row's chance of moving to another that a sweep has not yet reached."""
        self._members, self._factors = [], []
        for lane, going in enumerate(scale.T[: size + 1] != 0):
            laws = moves.laws[:, lane] * moves.constants[STAY, lane]
            chance = laws if lane < size else moves.chance.reshape(rows, -1)
            flow = (moves.weight.reshape(rows, -1, size) * chance[..., None]).reshape(rows, -1)
            flow *= going[to] & going[:, None]
            self._stale[:, lane] = np.einsum("ne,ne->n", flow, later)
            total = sparse.csr_array((np.ones(rows), (group, np.arange(rows))), (count, rows))
            summed = total @ sparse.csr_array((flow.ravel(), columns, ends), (rows, count))
            members = total @ going
            # The small term keeps a group that has no way out from making the equations singular.
            equations = sparse.diags_array(np.maximum(members, 1) * (1 + 1e-12)) - summed
            self._members.append(members)
            self._factors.append(
                splu(
                    equations.tocsc(),
                    "MMD_AT_PLUS_A",
                    diag_pivot_thresh=0,
                    options={"SymmetricMode": True},
                )
            )
        self.entries = sum(factors.nnz for factors in self._factors)

    def solve_system(self, moves: Moves, system: System, solver: Krylov) -> None:
        x, (b, scale, rows) = solver.vectors[WORK], system
        before, sweeps = np.empty_like(x), constants.SWEEPS_A_CORRECTION
        starts = np.arange(0, len(x), constants.BLOCK_ROWS)
        blocks = np.split(rows, rows.searchsorted(starts[1:]))

        def sweep_and_correct(b: Floats) -> None:
            for front in range(len(blocks) + sweeps - 1):
                for k in range(min(front, len(blocks) - 1), max(front - sweeps, -1), -1):
                    if front - k == sweeps - 1:
                        own = slice(starts[k], starts[k] + constants.BLOCK_ROWS)
                        before[own] = x[own]
                    sweep(moves, x, scale, b, blocks[k])
            sums = np.zeros((len(self._members[0]), x.shape[1]))
            add_up(moves, x, before, self._stale, self._group, sums)
            hand_out(moves, x, scale, self._group, self._solve(sums))

        sweep_and_correct(b)
        drop_known(moves, scale, x)
        while advance(solver):
            sweep_and_correct(b[:0])

    def count_visits(
        self, moves: Moves, system: System, solver: Krylov, work: Floats, visits: Floats
    ) -> None:
        (_, scale, rows), going = system, True
        stale = np.where(scale != 0, self._stale[:, len(moves.size)], 0)
        while going:
            going = next_push(scale, solver, work, visits)
            # The transpose: the arrivals that these will lead to, after a push through the rows.
            early = (
                stale * self._factors[-1].solve(np.bincount(self._group, work), "T")[self._group]
            )
            work += early
            push(moves, work, work, scale, rows, visits)
            work -= early

    def _solve(self, sums: Floats) -> Floats:
        """Later states first, as earlier ones jump to them."""
        steps, size = np.zeros_like(sums), len(self._jumps)
        for lane in range(size, -1, -1):
            if lane < size and self._jumps[lane].any():
                jumping = np.einsum("gj,j->g", steps[:, :size], self._jumps[lane])
                sums[:, lane] += self._members[lane] * jumping
            steps[:, lane] = self._factors[lane].solve(sums[:, lane])
        return steps

"""Solving a chain's linear equations roughly: Gauss-Seidel sweeps, under a Krylov method.

The caller checks the result and asks again, so the equations need only be near the true ones.
With many signals they are those of a *thin* chain, in which similar signals are merged.
"""

from typing import Any

import numpy as np

from cpid._solver import constants
from cpid._solver.bellman.chain import Chain, sweep_cost
from cpid._solver.budget import Budget
from cpid._solver.kernels import linear
from cpid._solver.kernels.krylov import VECTORS, WORK, krylov
from cpid._solver.kernels.linear import System
from cpid._solver.kernels.moves import sweep
from cpid._types import Floats


class Equations:
    """x = b + T x on one chain, whatever the actions."""

    def __init__(self, chain: Chain, budget: Budget, sweeps: int) -> None:
        """`sweeps` are as many as a solve took on a coarser mesh."""
        self._chain, self._budget, signals = chain, budget, len(chain.moves.laws)
        self._moves, self._stay, self._thin_tries = chain.moves, chain.stay, 0
        if chain.entries > constants.THIN_ENTRIES and signals > constants.THIN_SIGNALS:
            (self._moves, self._stay), self._thin_tries = chain.thinned(), constants.THIN_TRIES
            budget.spend(chain.building_cost * len(self._moves.laws) / signals)
        self._groups: Any = None
        self._excess = max(sweeps - constants.SLOW_SWEEPS, 0)
        """The sweeps that groups would have saved."""

    def solve(self, system: System, vectors: Floats, shrink: Floats, work: float) -> int:
        """Shrink each lane's residual by its factor, and return the steps that took.

        `vectors[WORK]` holds x where it has no equation, and ends up with the rest of x.
        """
        chain, x, thin = self._chain, vectors[WORK], self._thin_tries > 0
        self._moves, known = (self._moves, x.copy()) if thin else (chain.moves, 0)
        if self._excess * len(self._moves.weight) > constants.GROUPS_WORK:
            self._group(system)
        cost = sweep_cost(self._moves)
        least = (
            constants.THIN_RESIDUAL
            if thin
            else constants.GROUPED_RESIDUAL
            if self._groups
            else 1e-8
        )
        if self._groups:
            cost = constants.SWEEPS_A_CORRECTION * cost + self._groups.entries + 100_000
        most = int(min(max(work * 1e9 / cost, 20), constants.MOST_SWEEPS))
        solver = krylov(vectors, np.maximum(shrink, least), chain.model.size, most)
        (self._groups or linear).solve_system(self._moves, self._own(system), solver)
        if thin:
            # A thin chain's x errs from row to row, which one true sweep smooths out.
            x += known
            sweep(chain.moves, x, system.scale, system.b, system.rows)
            self._thin_tries -= 1
        steps = int(solver.sweeps[0])
        self._excess += max(steps - constants.SLOW_SWEEPS, 0)
        self._budget.spend((steps + 1) * cost + 3 * chain.sweep_cost)
        return steps

    def _group(self, system: System) -> None:
        """Make the groups, or make them again if the rows that go on have changed much."""
        from cpid._solver.bellman.groups import Groups

        chain, moves, rows = self._chain, self._moves, len(system.rows)
        if self._groups is None or abs(rows - self._groups.rows) > 0.01 * rows:
            wanted = (chain.model.size <= 3) * constants.GROUPS * rows**0.5 / len(moves.laws)
            group = chain.mesh.ancestors(max(int(wanted), constants.FEWEST_GROUPS))[chain.order]
            self._groups = Groups(chain.model, moves, system, group)
            self._budget.spend(40 * sweep_cost(moves) + 50 * self._groups.entries + 3e6)

    def visits(self, system: System) -> Floats:
        """Solve x = b + x T in the lower bound's lane: each row's visits, from its arrivals b."""
        (arrivals, scale, rows), count = self._own(system), len(system.b)
        # What has spread over many rows is small in the solver's norm, but not in its sum.
        shrink = np.array([min(0.02, 0.2 / count**0.5)])
        solver = krylov(np.empty((VECTORS, count, 1)), shrink, 0, constants.MOST_SWEEPS)
        work, visits = solver.vectors[WORK].reshape(-1), np.empty(count)
        work[:], system = arrivals, System(arrivals, scale[:, self._chain.model.size].copy(), rows)
        (self._groups or linear).count_visits(self._moves, system, solver, work, visits)
        self._budget.spend(int(solver.sweeps[0]) * sweep_cost(self._moves))
        return np.where(np.isfinite(visits), np.abs(visits), 0)

    def _own(self, system: System) -> System:
        if self._moves is self._chain.moves:
            return system
        return system._replace(scale=(system.scale != 0) / np.maximum(1 - self._stay, 1e-15))

"""Both bounds on V for one chain with no horizon, by policy iteration on the paper's M.

Lower: any v with v < M v at the nodes is below V, since V is concave. Upper: any planes alpha that
are at least their own backup bound the risk of a real strategy. Each is solved with a little slack
in its equations, so that the inequality can be checked outright. What the check finds wanting is
taken off the bound, so a linear solve that fails can only widen the bracket.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpid._jit.simd import aligned
from cpid._solver import constants
from cpid._solver.bellman import linear
from cpid._solver.bellman.chain import Chain
from cpid._solver.bellman.groups import Groups
from cpid._solver.budget import Budget
from cpid._solver.kernels.bellman import Iterate, Terms, review, take_step
from cpid._solver.kernels.krylov import VECTORS, WORK, krylov
from cpid._solver.kernels.linear import System
from cpid._types import Floats, Ints


class Accuracy(NamedTuple):
    """The slack costs each bound about `slack` times `risk`, which is a guess at R*."""

    slack: float
    risk: float


class Stationary:
    """`values` at a chain's rows: from a guess, good enough to steer by; then `prove` them."""

    def __init__(
        self,
        chain: Chain,
        guess: Floats,
        accuracy: Accuracy,
        budget: Budget,
        group: Ints | None = None,
    ) -> None:
        """Give each row a `group` of nearby ones if sweeps alone would be slow."""
        model, (count, lanes) = chain.model, guess.shape
        self._chain, self._budget, self._risk = chain, budget, accuracy.risk
        given, by_state = (
            (chain.moves.lanes, model.size, chain.costs, chain.stay),
            np.zeros((3, lanes)),
        )
        by_state[:2, : model.size], by_state[2, model.size] = (
            (model.hidden.unchanged, model.running),
            1,
        )
        slacks = chain.rounding, accuracy.slack, accuracy.risk * model.hidden.hazard
        self._terms = Terms(*given, *slacks, by_state, constants.DISAGREEMENT)
        block = aligned(VECTORS + 3, count, lanes)
        block[0], self._vectors = guess, block[3:]
        self._state = state = Iterate(
            values=block[0],
            onward=self._vectors[-1],  # it is spent by the time that the Krylov method needs this
            residual=block[1],
            scale=block[2],
            step=self._vectors[WORK],
            lower_continues=np.zeros(count, bool),
            continues=np.zeros(count, bool),
            rows=np.empty(count, np.uint32),
            excess=np.zeros(lanes),
            shortfall=np.zeros(lanes),
        )
        self.values, self.continues, self.proven = state.values, state.continues, False
        shrink = np.full(lanes, constants.ROUGH_RESIDUAL)
        self._review(improve=True, first=True)
        self._groups: Groups | None = None
        if group is not None:
            self._groups = Groups(chain.moves, state.scale, self._rows, group)
            budget.spend(4 * chain.sweep_cost + constants.GROUPS**3 * lanes / 4)
        self.first_sweeps = self._correct(shrink)
        for _ in range(constants.SMALL_ROUNDS):
            if (
                count >= constants.SMALL_MESH
                or self._review(improve=True) <= constants.SETTLED * count
            ):
                break
            self._correct(shrink)

    def prove(self) -> None:
        """Make the values bounds."""
        chain, state, size = self._chain, self._state, self._chain.model.size
        before = chain.model.hidden.states_before
        for _ in range(constants.POLICY_ROUNDS):
            changes = self._review(improve=True)
            if (not changes and state.excess.max() <= 1) or self._spare_work() < 0:
                break
            excess = np.maximum(state.excess, 1e-9)
            # The lanes of regime 0 inherit what is wrong with those of the changed states.
            inherited = excess[before:size].max() * min(1, chain.model.running.max() / self._risk)
            excess[:before] = np.maximum(excess[:before], inherited)
            self._correct(np.maximum(0.5 / excess, 1e-8))
        if changes or not state.excess.max() <= 1:
            self._repair()
        self.values[:, size] = np.maximum(self.values[:, size] * (1 - chain.rounding), 0)
        self.proven = True

    def _review(self, *, improve: bool, first: bool = False) -> int:
        """Find the residuals, and return the number of actions that were improved."""
        self._chain.go_on(self.values, self._state.onward)
        changes, listed = review(self._state, self._terms, improve, first)
        self._rows = self._state.rows[:listed]
        return changes

    def _correct(self, shrink: Floats) -> int:
        """Shrink each lane's residual by its factor, and return the sweeps that took."""
        chain, state, cost = self._chain, self._state, self._chain.sweep_cost
        most = int(min(max(self._spare_work() * 1e9 / cost, 20), constants.MOST_SWEEPS))
        solver = krylov(self._vectors, shrink, chain.model.size, most)
        system = System(state.residual, state.scale, self._rows)
        (self._groups or linear).solve_system(chain.moves, system, solver)
        take_step(state, self._terms)
        self._budget.spend((int(solver.sweeps[0]) + 4) * cost)
        return int(solver.sweeps[0])

    def _spare_work(self) -> float:
        return self._budget.left + constants.OVERRUN * self._budget.max_work

    def _repair(self) -> None:
        """Turn values that do not solve their equations into bounds all the same."""
        chain, values, shortfall = self._chain, self.values, self._state.shortfall
        size, stopping, stops = chain.model.size, chain.costs.stopping, ~self.continues
        values[:] = np.nan_to_num(values, posinf=0, neginf=0).clip(0, 1e200)
        values[:, size] = np.minimum(values[:, size], stopping[:, size])
        values[stops, :size] = stopping[stops, :size]
        self._review(improve=False)
        # A step lowers `waiting` . pi by the hazard, times the probability of regime 0.
        before, waiting = (
            chain.model.hidden.states_before,
            chain.model.hidden.wait * chain.model.hidden.hazard,
        )
        missed = min(shortfall[size], 1)
        values[:, size] = (1 - missed) * values[:, size] - missed * self._risk * (
            chain.nodes @ waiting
        )
        if (missed := shortfall[before:size].max()) < 1:
            # After the change every step costs c, and before it the change comes at rate p.
            values[:, :size] += shortfall[:before].max() * self._risk * waiting
            values[:, :size] /= 1 - missed
        else:
            values[:, :size] = stopping[:, :size]
            self.continues[:] = False

    def visits(self, arrivals: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The expected number of steps taken from each row, with the values that follow them."""
        chain, count = self._chain, len(arrivals)
        # What has spread over many rows is small in the solver's norm, but not in its sum.
        shrink = np.array([min(0.02, 0.2 / count**0.5)])
        solver = krylov(np.empty((VECTORS, count, 1)), shrink, 0, constants.MOST_SWEEPS)
        scale = self._state.scale[:, chain.model.size].copy()
        system = System(arrivals, scale, self._rows)
        visits = (self._groups or linear).count_visits(chain.moves, system, solver)
        self._budget.spend(int(solver.sweeps[0]) * chain.sweep_cost)
        yield np.where(np.isfinite(visits), np.abs(visits), 0), self.values

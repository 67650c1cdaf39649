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
from cpid._solver.bellman.chain import Chain
from cpid._solver.bellman.linear import Equations
from cpid._solver.budget import Budget
from cpid._solver.kernels.bellman import Iterate, Terms, review, take_step
from cpid._solver.kernels.krylov import VECTORS, WORK
from cpid._solver.kernels.linear import System
from cpid._types import Bools, Floats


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
        sweeps: int = 0,
        continues: Bools | None = None,
    ) -> None:
        """`sweeps` are as many as a correction took on a coarser mesh.

        The first actions are the best for the guess, unless `continues` gives them.
        """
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
        if continues is not None:
            moves = chain.stay[:, model.size] < 1 - chain.rounding
            state.continues[:] = state.lower_continues[:] = continues & moves
        self._review(improve=continues is None, first=True)
        self._equations = Equations(chain, budget, sweeps)
        self.sweeps = 0
        """The most that a correction took."""
        self._correct(shrink)
        poor_guess = count < constants.SMALL_MESH or continues is not None
        for _ in range(constants.SMALL_ROUNDS * poor_guess):
            if self._review(improve=True) <= constants.SETTLED * count:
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
            self._correct(0.5 / excess)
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

    def _correct(self, shrink: Floats) -> None:
        """Shrink each lane's residual by its factor."""
        system = System(self._state.residual, self._state.scale, self._rows)
        sweeps = self._equations.solve(system, self._vectors, shrink, self._spare_work())
        take_step(self._state, self._terms)
        self.sweeps = max(self.sweeps, sweeps)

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
        yield self._equations.visits(System(arrivals, self._state.scale, self._rows)), self.values

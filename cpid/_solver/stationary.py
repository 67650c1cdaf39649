"""Both bounds on V for one chain with no horizon, by policy iteration on the paper's M.

Lower: any v with v < M v at the nodes is below V, since V is concave. Upper: any planes alpha that
are at least their own backup bound the risk of a real strategy. Each is solved with a little slack
in its equations, so that the inequality can be checked outright. What the check finds wanting is
taken off the bound, so a linear solve that fails can only widen the bracket.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import absolute, aligned, fma, full, load, maximum, store, where
from cpid._solver.budget import Budget
from cpid._solver.chain import Chain, Costs
from cpid._solver.krylov import VECTORS, WORK, krylov
from cpid._solver.linear import System, count_visits, solve_system
from cpid._solver.moves import CHANGED, FIRST, LOWER, Moves
from cpid._types import Bools, Floats, Ints

_ROUNDS = 100
_SWEEPS = 1000
_ROUGH = 0.01
# The rows that may stop for one bound and continue for the other, as a share of all.
_DISAGREEMENT = 0.006
# On a mesh this small the guess is poor, so even rough values take a few rounds of improvement.
_SMALL, _SMALL_ROUNDS, _SETTLED = 500, 3, 0.01


class Accuracy(NamedTuple):
    """The slack costs each bound about `slack` times `risk`, which is a guess at R*."""

    slack: float
    risk: float


class _Terms(NamedTuple):
    """What the equations are made of, besides T."""

    moves: Moves
    nodes: Floats
    costs: Costs
    stay: Floats
    rounding: float
    slack: float
    waiting: float
    """A step's worth before the change: its share of a risk that takes 1 / p steps to meet."""


class _State(NamedTuple):
    values: Floats
    onward: Floats
    """T applied to the values."""
    residual: Floats
    """Of each equation; where a lane stops, that is value = stopping cost."""
    scale: Floats
    """As in `System`."""
    step: Floats
    """The correction to the values."""
    lower_continues: Bools
    continues: Bools
    """Where the controller does."""
    rows: Ints
    """Where either does, listed from the start."""
    excess: Floats
    """For each lane, its largest residual as a multiple of what is allowed."""
    shortfall: Floats
    """For each lane, the worst failure of its inequality, as a share of a step's worth."""


class Stationary:
    """`values` at a chain's rows: from a guess, good enough to steer by; then `prove` them."""

    def __init__(self, chain: Chain, guess: Floats, accuracy: Accuracy, budget: Budget) -> None:
        problem, (count, lanes) = chain.problem, guess.shape
        self._chain, self._budget, self._risk = chain, budget, accuracy.risk
        given = chain.moves, chain.nodes, chain.costs, chain.stay, chain.rounding
        self._terms = _Terms(*given, accuracy.slack, accuracy.risk * problem.p)
        block = aligned(VECTORS + 3, count, lanes)
        block[0], self._vectors = guess, block[3:]
        self._state = state = _State(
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
        shrink = np.full(lanes, _ROUGH)
        self._review(improve=True, first=True)
        self.first_sweeps = self._correct(shrink)
        for _ in range(_SMALL_ROUNDS):
            if count >= _SMALL or self._review(improve=True) <= _SETTLED * count:
                break
            self._correct(shrink)

    def prove(self) -> None:
        """Make the values bounds."""
        chain, state, size = self._chain, self._state, self._chain.problem.M + 1
        for _ in range(_ROUNDS):
            changes = self._review(improve=True)
            if (not changes and state.excess.max() <= 1) or self._spare_work() < 0:
                break
            excess = np.maximum(state.excess, 1e-9)
            # Regime 0's lane inherits what is wrong with the other planes' lanes.
            excess[0] = max(excess[0], excess[1:size].max() * min(1, chain.problem.c / self._risk))
            self._correct(np.maximum(0.5 / excess, 1e-8))
        if changes or not state.excess.max() <= 1:
            self._repair()
        self.values[:, size] = np.maximum(self.values[:, size] * (1 - chain.rounding), 0)
        self.proven = True

    def _review(self, *, improve: bool, first: bool = False) -> int:
        """Find the residuals, and return the number of actions that were improved."""
        self._chain.expect(self.values, self._state.onward)
        changes, listed = _review(self._state, self._terms, improve, first)
        self._rows = self._state.rows[:listed]
        return changes

    def _correct(self, shrink: Floats) -> int:
        """Shrink each lane's residual by its factor, and return the sweeps that took."""
        chain, state, cost = self._chain, self._state, self._chain.sweep_cost
        most = int(min(max(self._spare_work() * 1e9 / cost, 20), _SWEEPS))
        solver = krylov(self._vectors, shrink, chain.problem.M + 1, most)
        solve_system(chain.moves, System(state.residual, state.scale, self._rows), solver)
        _take_step(state, self._terms)
        self._budget.spend((int(solver.sweeps[0]) + 4) * cost)
        return int(solver.sweeps[0])

    def _spare_work(self) -> float:
        """A round may overrun the budget a little, since giving up wastes all of it."""
        return self._budget.left + 0.25 * self._budget.max_work

    def _repair(self) -> None:
        """Turn values that do not solve their equations into bounds all the same."""
        chain, values, shortfall = self._chain, self.values, self._state.shortfall
        size, stopping, stops = chain.problem.M + 1, chain.costs.stopping, ~self.continues
        values[:] = np.nan_to_num(values, posinf=0, neginf=0).clip(0, 1e200)
        values[:, size] = np.minimum(values[:, size], stopping[:, size])
        values[stops, :size] = stopping[stops, :size]
        self._review(improve=False)
        missed = min(shortfall[size], 1)
        values[:, size] = (1 - missed) * values[:, size] - missed * self._risk * chain.nodes[:, 0]
        if (missed := shortfall[1:size].max()) < 1:
            # After the change every step costs c, and before it the change comes at rate p.
            values[:, 0] += shortfall[0] * self._risk
            values[:, :size] /= 1 - missed
        else:
            values[:, :size] = stopping[:, :size]
            self.continues[:] = False

    def visits(self, arrivals: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The expected number of steps taken from each row, with the values that follow them."""
        chain, count = self._chain, len(arrivals)
        # What has spread over many rows is small in the solver's norm, but not in its sum.
        shrink = np.array([min(0.02, 0.2 / count**0.5)])
        solver = krylov(np.empty((VECTORS, count, 1)), shrink, 0, _SWEEPS)
        scale = self._state.scale[:, chain.problem.M + 1].copy()
        visits = count_visits(chain.moves, System(arrivals, scale, self._rows), solver)
        self._budget.spend(int(solver.sweeps[0]) * chain.sweep_cost)
        yield np.where(np.isfinite(visits), np.abs(visits), 0), self.values


@leaf
def _take_step(state: _State, terms: _Terms) -> None:
    lanes = terms.moves.lanes
    for n in range(len(state.values)):
        moved = load(state.values, n, lanes) + load(state.step, n, lanes)
        stops = load(state.scale, n, lanes) == 0.0
        store(state.values, n, where(stops, load(terms.costs.stopping, n, lanes), moved))


@inline
def _worse(worst: float, value: float) -> float:
    """The larger, where NaN counts as infinite."""
    return worst if value <= worst else value if value == value else np.inf


@leaf
def _review(state: _State, terms: _Terms, improve: bool, first: bool) -> tuple[int, int]:
    """Return the number of actions improved, and of `rows`."""
    changes, apart = _review_lower(state, terms, improve)
    # A change of action upsets the planes far more than it gains, so the last few are left.
    if improve and (first or apart > _DISAGREEMENT * len(state.values)):
        for n in range(len(state.values)):
            state.continues[n] = state.lower_continues[n]
        changes += apart
    _review_upper(state, terms)
    listed = np.uint64(0)
    for n in range(len(state.values)):
        state.rows[listed] = n
        listed += np.uint64(state.continues[n] | state.lower_continues[n])
    return changes, int(listed)


@inline
def _review_lower(state: _State, terms: _Terms, improve: bool) -> tuple[int, int]:
    """Check v against M v. Count the actions improved, and those that are not the controller's."""
    costs, lane = terms.costs, len(terms.moves.size)
    changes, apart, excess, shortfall = 0, 0, 0.0, 0.0
    for n in range(len(state.values)):
        v, h = state.values[n, lane], costs.stopping[n, lane]
        worth = costs.running[n] + terms.waiting * terms.nodes[n, 0]
        error = terms.rounding * (abs(v) + costs.running[n])
        slack = terms.slack * worth + 4 * error
        gain = costs.running[n] + state.onward[n, lane] - v
        shortfall = _worse(shortfall, (error - gain) / (worth + 1e-300))
        # Solving out the self-loop keeps a belief that never moves from continuing for ever.
        leaves = 1 - terms.stay[n, lane]
        before = continues = state.lower_continues[n]
        if improve:
            gain_at_h = gain + leaves * (v - h)
            continues = gain_at_h < (1.5 if before & (v <= h) else 0.5) * slack
            continues = state.lower_continues[n] = continues & (leaves > terms.rounding) & (h > 0)
        changes += continues != before
        apart += continues != state.continues[n]
        if continues:
            state.residual[n, lane], state.scale[n, lane] = gain - slack, 1 / leaves
            excess = _worse(excess, abs(gain - slack) / (0.9 * slack - error))
            excess = max(excess, 2.0 if v > h else 0.0)
        else:
            state.residual[n, lane], state.scale[n, lane] = h - v, 0.0
            excess = max(excess, 0.0 if v == h else 2.0)
    state.excess[lane], state.shortfall[lane] = _worse(excess, 2.0 * (shortfall > 0)), shortfall
    return changes, apart


@inline
def _review_upper(state: _State, terms: _Terms) -> None:
    """Check each plane against its backup, and start the `step` at what is known of it."""
    costs, lanes = terms.costs, terms.moves.lanes
    kept = load(terms.moves.constants, LOWER, lanes) != 0.0
    first = load(terms.moves.constants, FIRST, lanes)
    delay = costs.c * load(terms.moves.constants, CHANGED, lanes)
    worth = fma(terms.waiting, first, delay)
    planes = (first + delay) != 0.0
    excess = shortfall = poison = zero = full(0.0, lanes)
    for n in range(len(state.values)):
        alpha, stopping = load(state.values, n, lanes), load(costs.stopping, n, lanes)
        residual, scale = stopping - alpha, zero
        if state.continues[n]:
            # Where regime 0 is unlikely, its slack is seldom paid.
            allowed = fma(costs.running[n] / (terms.nodes[n, 0] + 0.01), first, worth)
            error, quits = terms.rounding * absolute(alpha), costs.quitting[n]
            slack = terms.slack * allowed + 4.0 * error
            need = (1 - quits) * delay + quits * stopping + load(state.onward, n, lanes) - alpha
            residual = need + slack
            scale = 1.0 / maximum(1.0 - load(terms.stay, n, lanes), 1e-15)
            shortfall, poison = maximum(need + error, shortfall), fma(0.0, need, poison)
            excess = maximum(absolute(residual) / (0.9 * slack - error), excess)
        else:
            excess = maximum(where(residual == 0.0, zero, 2.0), excess)
        residual = where(planes, residual, where(kept, load(state.residual, n, lanes), zero))
        scale = where(planes, scale, where(kept, load(state.scale, n, lanes), zero))
        store(state.residual, n, residual)
        store(state.scale, n, scale)
        store(state.step, n, where(scale == 0.0, residual, zero))
    # `maximum` drops NaN, so it is carried apart.
    for out, worst in ((state.excess, excess), (state.shortfall, shortfall / worth)):
        store(out, 0, where(planes, where(poison == 0.0, worst, np.inf), load(out, 0, lanes)))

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
from cpid._solver.budget import Budget
from cpid._solver.chain import Chain, Costs, push
from cpid._solver.krylov import bicgstab
from cpid._types import Bools, Floats

_ROUNDS = 100
_SWEEPS = 1000
# The rows that may stop for one bound and continue for the other, as a share of all.
_DISAGREEMENT = 0.002
_LOOSE = 0.03


class Accuracy(NamedTuple):
    """The slack costs each bound about `slack` times `risk`, which is a guess at R*."""

    slack: float
    risk: float


class _State(NamedTuple):
    values: Floats
    lower_continues: Bools
    continues: Bools
    """Where the controller does."""
    residual: Floats
    """Of each equation; where a lane stops, that is value = stopping cost."""
    scale: Floats
    """1 / (1 - T's diagonal), and 0 where a lane stops."""
    excess: Floats
    """For each lane, its largest residual as a multiple of what is allowed."""
    shortfall: Floats
    """For each lane, the worst failure of its inequality, as a share of a step's worth."""


class Stationary:
    """Proven `values` at a chain's rows, starting from a guess."""

    def __init__(self, chain: Chain, guess: Floats, accuracy: Accuracy, budget: Budget) -> None:
        self._chain, self._budget, self._accuracy = chain, budget, accuracy
        count, lanes = guess.shape
        flags, rows = np.zeros((2, count), bool), np.zeros((2, count, lanes))
        self._state = state = _State(guess, *flags, *rows, *np.zeros((2, lanes)))
        for attempt in range(_ROUNDS):
            onward = chain.expect(guess)
            changes = self._review(onward, improve=True, first=attempt == 0)
            if attempt and not changes and state.excess.max() <= 1:
                break
            if attempt and self._spare_work() < 0:
                break
            # While the policy is new, a rough evaluation is enough to improve it.
            self._correct((0.3 / np.maximum(state.excess, 1e-9)).clip(1e-8 if attempt else _LOOSE))
        if changes or not state.excess.max() <= 1:
            self._repair()
        size = chain.problem.M + 1
        guess[:, size] = (guess[:, size] * (1 - chain.rounding)).clip(0)
        self.values, self.continues = guess, state.continues

    def _review(self, onward: Floats, *, improve: bool, first: bool = False) -> int:
        chain, state = self._chain, self._state
        terms = chain.nodes, chain.costs, chain.stay, onward, self._accuracy, chain.rounding
        changes = _review_lower(state, *terms, improve)
        apart = int(np.count_nonzero(state.continues != state.lower_continues))
        # A change of action upsets the planes far more than it gains, so the last few are left.
        if improve and (first or apart > _DISAGREEMENT * len(onward)):
            state.continues[:] = state.lower_continues
            changes += apart
        _review_upper(state, *terms)
        self._rows = np.flatnonzero(state.continues | state.lower_continues).astype(np.uint32)
        return changes

    def _correct(self, shrink: Floats) -> None:
        chain, state = self._chain, self._state
        rows, stops, cost = self._rows, state.scale == 0, chain.sweep_cost
        step = state.residual * stops
        chain.sweep(step, state.scale, rows, state.residual)
        step[stops] = 0
        most = int(min(max(self._spare_work() * 1e9 / cost, 20), _SWEEPS))
        step, sweeps = bicgstab(lambda x: chain.sweep(x, state.scale, rows), step, shrink, most)
        _advance(state, step, chain.costs.stopping)
        self._budget.spend((sweeps + 4) * cost)

    def _spare_work(self) -> float:
        """A round may overrun the budget a little, since giving up wastes all of it."""
        return self._budget.left + 0.25 * self._budget.max_work

    def _repair(self) -> None:
        """Turn values that do not solve their equations into bounds all the same."""
        chain, (values, *_, shortfall) = self._chain, self._state
        size, risk = chain.problem.M + 1, self._accuracy.risk
        stopping, stops = chain.costs.stopping, ~self._state.continues
        values[:] = np.nan_to_num(values, posinf=0, neginf=0).clip(0, 1e200)
        values[:, size] = np.minimum(values[:, size], stopping[:, size])
        values[stops, :size] = stopping[stops, :size]
        self._review(chain.expect(values), improve=False)
        missed = min(shortfall[size], 1)
        values[:, size] = (1 - missed) * values[:, size] - missed * risk * chain.nodes[:, 0]
        if (missed := shortfall[1:size].max()) < 1:
            # After the change every step costs c, and before it the change comes at rate p.
            values[:, 0] += shortfall[0] * risk
            values[:, :size] /= 1 - missed
        else:
            values[:, :size] = stopping[:, :size]
            self._state.continues[:] = False

    def visits(self, arrivals: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The expected number of steps taken from each row, with the values that follow them."""
        chain, scale = self._chain, self._state.scale
        goes_on = self._state.lower_continues[:, None].astype(float)
        visits = np.zeros(len(arrivals))

        def sweep(x: Floats) -> None:
            push(chain.moves, x, x, scale, self._rows, visits)
            x *= goes_on

        # What has spread over many rows is small in the solver's norm, but not in its sum.
        shrink = np.array([min(0.02, 0.2 / len(visits) ** 0.5)])
        arrived, sweeps = bicgstab(sweep, arrivals * goes_on, shrink, _SWEEPS)
        visits[:] = 0
        sweep(arrived)
        self._budget.spend(sweeps * chain.sweep_cost)
        yield np.nan_to_num(np.abs(visits), posinf=0), self.values


@leaf
def _advance(state: _State, step: Floats, stopping: Floats) -> None:
    values = state.values
    for n in range(len(values)):
        for lane in range(values.shape[1]):
            moved = values[n, lane] + step[n, lane]
            values[n, lane] = moved if state.scale[n, lane] else stopping[n, lane]


@inline
def _waiting(costs: Costs, accuracy: Accuracy) -> float:
    """A step's worth before the change: its share of a risk that takes 1 / p steps to meet."""
    return accuracy.risk * costs.p


@inline
def _worse(worst: float, value: float) -> float:
    """The larger, where NaN counts as infinite."""
    return worst if value <= worst else value if value == value else np.inf


@leaf
def _review_lower(
    state: _State,
    nodes: Floats,
    costs: Costs,
    stay: Floats,
    onward: Floats,
    accuracy: Accuracy,
    rounding: float,
    improve: bool,
) -> int:
    """Check v against M v, and return the number of rows whose action it improves."""
    count, lane = nodes.shape
    changes, excess, shortfall = 0, 0.0, 0.0
    for n in range(count):
        v, h = state.values[n, lane], costs.stopping[n, lane]
        worth = costs.running[n] + _waiting(costs, accuracy) * nodes[n, 0]
        error = rounding * (abs(v) + costs.running[n])
        slack = accuracy.slack * worth + 4 * error
        gain = costs.running[n] + onward[n, lane] - v
        if not gain >= error:
            shortfall = _worse(shortfall, (error - gain) / worth)
        # Solving out the self-loop keeps a belief that never moves from continuing for ever.
        leaves = 1 - stay[n, lane]
        before = continues = state.lower_continues[n]
        if improve:
            gain_at_h = gain + leaves * (v - h)
            continues = gain_at_h < (1.5 if before and v <= h else 0.5) * slack
            continues = state.lower_continues[n] = continues and leaves > rounding and h > 0
        changes += continues != before
        if continues:
            state.residual[n, lane], state.scale[n, lane] = gain - slack, 1 / leaves
            excess = _worse(excess, abs(gain - slack) / (0.9 * slack - error))
            excess = max(excess, 2.0 if v > h else 0.0)
        else:
            state.residual[n, lane], state.scale[n, lane] = h - v, 0.0
    state.excess[lane], state.shortfall[lane] = _worse(excess, 2.0 * (shortfall > 0)), shortfall
    return changes


@leaf
def _review_upper(
    state: _State,
    nodes: Floats,
    costs: Costs,
    stay: Floats,
    onward: Floats,
    accuracy: Accuracy,
    rounding: float,
) -> None:
    """Check each plane against its backup."""
    count, size = nodes.shape
    for i in range(size):
        excess = shortfall = 0.0
        worth = costs.c if i else _waiting(costs, accuracy)
        for n in range(count):
            alpha, quits = state.values[n, i], costs.quitting[n]
            if not state.continues[n]:
                state.residual[n, i], state.scale[n, i] = costs.stopping[n, i] - alpha, 0.0
                continue
            cost, allowed = (1 - quits) * costs.c, worth
            if i == 0:
                cost = 0.0
                for j in range(1, size):
                    cost += costs.leave[j] * onward[n, j]
                # Where regime 0 is unlikely, its slack is seldom paid.
                allowed += costs.running[n] / (nodes[n, 0] + 0.01)
            error = rounding * abs(alpha)
            slack = accuracy.slack * allowed + 4 * error
            need = cost + quits * costs.stopping[n, i] + onward[n, i] - alpha
            state.residual[n, i], state.scale[n, i] = need + slack, 1 / max(1 - stay[n, i], 1e-15)
            shortfall = _worse(shortfall, need + error)
            excess = _worse(excess, abs(need + slack) / (0.9 * slack - error))
        state.excess[i], state.shortfall[i] = excess, shortfall / worth

"""The paper's operator M on a mesh, from the costs of stopping and of going on.

`review` compares values with M for policy iteration, and `apply_m` applies it for a horizon.
"""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import Lanes, absolute, fma, full, load, maximum, store, where
from cpid._solver.kernels.chain import Costs
from cpid._types import Bools, Floats, Ints


class Terms(NamedTuple):
    """What the equations are made of, besides T."""

    lanes: Lanes
    size: int
    """The number of states, which is also the lower bound's lane."""
    costs: Costs
    stay: Floats
    rounding: float
    slack: float
    waiting: float
    """A step's worth before the change: its share of a risk that takes 1 / p steps to meet."""
    by_state: Floats
    """Three vectors: 1 in the lanes of regime 0, the running costs, and 1 in the lower bound's."""
    disagreement: float


class Iterate(NamedTuple):
    values: Floats
    onward: Floats
    """The cost of going on, with the values after it."""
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


@leaf
def take_step(state: Iterate, terms: Terms) -> None:
    lanes = terms.lanes
    for n in range(len(state.values)):
        moved = load(state.values, n, lanes) + load(state.step, n, lanes)
        stops = load(state.scale, n, lanes) == 0.0
        store(state.values, n, where(stops, load(terms.costs.stopping, n, lanes), moved))


@inline
def _worse(worst: float, value: float) -> float:
    """The larger, where NaN counts as infinite."""
    return worst if value <= worst else value if value == value else np.inf


@leaf
def review(state: Iterate, terms: Terms, improve: bool, first: bool) -> tuple[int, int]:
    """Return the number of actions improved, and of `rows`."""
    changes, apart = _review_lower(state, terms, improve)
    if improve and (first or apart > terms.disagreement * len(state.values)):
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
def _review_lower(state: Iterate, terms: Terms, improve: bool) -> tuple[int, int]:
    """Check v against M v. Count the actions improved, and those that are not the controller's."""
    costs, lane = terms.costs, np.uint64(terms.size)
    changes, apart, excess, shortfall = 0, 0, 0.0, 0.0
    for n in range(len(state.values)):
        v, h = state.values[n, lane], costs.stopping[n, lane]
        worth = costs.step[n, lane] + terms.waiting * costs.unchanged[n]
        error = terms.rounding * (abs(v) + costs.step[n, lane])
        slack = terms.slack * worth + 4 * error
        gain = state.onward[n, lane] - v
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
def _review_upper(state: Iterate, terms: Terms) -> None:
    """Check each plane against its backup, and start the `step` at what is known of it."""
    costs, lanes = terms.costs, terms.lanes
    kept = load(terms.by_state, 2, lanes) != 0.0
    unchanged, running = load(terms.by_state, 0, lanes), load(terms.by_state, 1, lanes)
    worth = fma(terms.waiting, unchanged, running)
    planes = (unchanged + running) != 0.0
    excess = shortfall = poison = zero = full(0.0, lanes)
    for n in range(len(state.values)):
        alpha, stopping = load(state.values, n, lanes), load(costs.stopping, n, lanes)
        residual, scale = stopping - alpha, zero
        if state.continues[n]:
            allowed = worth + load(costs.leeway, n, lanes)
            error = terms.rounding * absolute(alpha)
            slack = terms.slack * allowed + 4.0 * error
            need = load(state.onward, n, lanes) - alpha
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


@leaf
def apply_m(
    onward: Floats, size: int, costs: Costs, rounding: float, first: Ints, stage: int
) -> None:
    """Turn the cost of going on into M f, rounding each bound outwards.

    `first` notes the fewest steps left with which each row goes on.
    """
    for n in range(len(onward)):
        h, going_on = costs.stopping[n, size], onward[n, size]
        onward[n, size] = min(h, going_on) * (1 - rounding)
        if going_on < h * (1 - (stage + 1) * rounding):
            first[n] = min(first[n], stage)
        for i in range(size):
            backup = onward[n, i] * (1 + rounding)
            onward[n, i] = backup if first[n] <= stage else costs.stopping[n, i]

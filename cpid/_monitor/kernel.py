"""The monitor's loop over observations."""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._model.laws import advance, weigh
from cpid._model.rule import Rules, decide, stage_at
from cpid._types import Floats, Ints

# Rows of the state. BEST is, for each alternative, the posterior of its likeliest change time, and
# WHEN is that time.
PI, BEST, WHEN, LEAVE, SPARE = range(5)
# Counters. ORIGIN is the step of the last restart.
STEP, ORIGIN, MISSING, ARMED, VERDICT = range(5)
# Verdicts, beside 0 for none and j for an alarm.
IMPOSSIBLE, RULED_OUT = -1, -2
CHUNK = 256


class Watch(NamedTuple):
    rule: Rules
    laws: Floats
    """Empty if the caller fills in `ratios`, a `CHUNK` at a time."""
    state: Floats
    counters: Ints
    ratios: Floats
    """A column for each observation. The last row is -inf where no regime can give it."""


@leaf
def watch(own: Watch, x: Floats, trace: Floats) -> int:
    """Take rows of x up to an alarm, or to just before a bad one; return how many were taken.

    Unless it is empty, `trace` gets the belief after each.
    """
    state, counters, size = own.state, own.counters, own.state.shape[1]
    pi, possible = state[PI], own.ratios[size]
    counters[VERDICT] = 0
    for first in range(0, len(x), CHUNK):
        count = min(CHUNK, len(x) - first)
        if len(own.laws):
            weigh(own.laws, x[first:], count, own.ratios[:size], possible)
        for k in range(count):
            missing = infinite = False
            for value in x[first + k]:
                missing, infinite = missing | (value != value), infinite | (abs(value) == np.inf)
            if infinite or not (missing or possible[k] > -np.inf):
                counters[VERDICT] = IMPOSSIBLE
                return first + k
            ratios = own.ratios[:size, k]
            if missing:
                ratios[:] = 1.0
            if not _observe(state, ratios, counters[STEP] + 1):
                counters[VERDICT] = RULED_OUT
                return first + k
            counters[STEP] += 1
            counters[MISSING] += missing
            if len(trace):
                for i in range(size):
                    trace[first + k, i] = pi[i]
            if counters[ARMED]:
                stage = stage_at(own.rule, 0, counters[STEP] - counters[ORIGIN])
                counters[VERDICT] = decide(own.rule, 0, stage, pi)
                if counters[VERDICT]:
                    return first + k + 1
    return len(x)


@inline
def _observe(state: Floats, ratios: Floats, step: int) -> bool:
    """Update the belief, and each alternative's likeliest change time by Viterbi's recursion."""
    scale = advance(state[PI], state[LEAVE], ratios, state[SPARE])
    if scale == np.inf:
        return False
    for j in range(1, len(ratios)):
        now, earlier = state[PI, 0] * state[LEAVE, j], state[BEST, j]
        state[WHEN, j] = step if now > earlier else state[WHEN, j]
        state[BEST, j] = max(now, earlier) * ratios[j] * scale
    for i in range(len(ratios)):
        state[PI, i] = state[SPARE, i]
    return True

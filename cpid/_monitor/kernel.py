"""A solved rule's loop over observations."""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import total
from cpid._model.kernels.belief import ONE, predict, update
from cpid._model.kernels.likelihood import FLOOR, Laws, weigh
from cpid._model.kernels.rule import Rules, decide, stage_at
from cpid._types import Floats, Ints, Sparse

# Rows of the memory. For each changed state, BEST is the posterior of the likeliest way there, and
# WHEN is the step at which that way changed. Each of these three has a spare row, SAVED further on.
PI, BEST, WHEN, SAVED = range(4)
# Counters, in the order of saved states.
# ORIGIN is the step of the last restart. HELD is the regime that an alarm is held for.
STEP, ORIGIN, _UNUSED, ARMED, HELD, VERDICT = range(6)
# Verdicts, beside 0 for none and j for an alarm.
IMPOSSIBLE, RULED_OUT, RECOVERED = -1, -2, -3
CHUNK = 256
# While an alarm is held, the change ends with this chance at each step, and gives way to another
# with the same. It is over once it is this unlikely beside the healthy regime. Under the model, a
# change that lasts is then taken to be over less than once in a million rows.
ENDING = 1e-3


class Hold(NamedTuple):
    """The hidden chain while an alarm is held."""

    arrivals: Sparse
    """The moves within each regime."""
    entries: Floats
    """Where a change that ends leads: 1 in all to the healthy states, and 1 to the others."""
    ends: Ints
    """Regime r has the states from ends[r] to ends[r + 1]."""
    announces: bool
    """Whether a regime that takes over the hold raises an alarm of its own."""
    pauses: bool
    """Whether a missing row leaves the belief as it is even when no alarm is held."""


class Watch(NamedTuple):
    rule: Rules
    arrivals: Sparse
    states_before: int
    hold: Hold
    laws: Laws
    """Empty if the caller fills in `ratios`, a `CHUNK` at a time."""
    memory: Floats
    counters: Ints
    ratios: Floats
    """A column for each observation. The last row is -inf where no regime can give it."""


@leaf
def watch(own: Watch, x: Floats, trace: Floats) -> int:
    """Take rows of x up to a verdict, but not a bad one; return how many were taken.

    Unless it is empty, `trace` gets the belief after each.
    """
    counters, size = own.counters, own.memory.shape[1]
    pi, possible = own.memory[PI], own.ratios[size]
    counters[VERDICT] = 0
    for first in range(0, len(x), CHUNK):
        count = min(CHUNK, len(x) - first)
        if len(own.laws.kernel):
            weigh(own.laws, x[first:], count, own.ratios[:size], possible)
        for k in range(count):
            missing = infinite = False
            for value in x[first + k]:
                missing, infinite = missing | (value != value), infinite | (abs(value) == np.inf)
            if infinite or not (missing or possible[k] > -np.inf):
                counters[VERDICT] = IMPOSSIBLE
                return first + k
            if missing:
                for i in range(size):
                    own.ratios[i, k] = 1.0
            held = counters[HELD] > 0
            # With no evidence there is no recovery.
            paused = missing and (held or own.hold.pauses)
            if not (
                paused or (_observe_held(own, k) if held else _observe(own, k, counters[STEP] + 1))
            ):
                counters[VERDICT] = RULED_OUT
                return first + k
            counters[STEP] += 1
            if len(trace):
                for i in range(size):
                    trace[first + k, i] = pi[i]
            if held:
                counters[VERDICT] = _review_hold(own)
            elif counters[ARMED]:
                stage = stage_at(own.rule, 0, counters[STEP] - counters[ORIGIN])
                counters[VERDICT] = decide(own.rule, 0, stage, pi)
            if counters[VERDICT]:
                return first + k + 1
    return len(x)


@inline
def _observe(own: Watch, k: int, step: int) -> bool:
    """Update the belief by column k of the ratios, and the change times by Viterbi's recursion."""
    memory, arrivals, size = own.memory, own.arrivals, own.memory.shape[1]
    for i in range(own.states_before, size):
        now, earlier, when = 0.0, 0.0, memory[WHEN, i]
        for entry in range(arrivals.first[i], arrivals.first[i + 1]):
            source, chance = arrivals.column[entry], arrivals.value[entry]
            if source < own.states_before:
                now += memory[PI, source] * chance
            else:
                staying = memory[BEST, source] * chance
                when = memory[WHEN, source] if staying >= earlier else when
                earlier = max(earlier, staying)
        memory[SAVED + WHEN, i] = step if now > earlier else when
        memory[SAVED + BEST, i] = max(now, earlier) * own.ratios[i, k]
    predict(size, arrivals, (memory, 0, 1), memory[SAVED + PI], ONE)
    # It is enough that state 0 can give the observation, as it usually can.
    possible = memory[SAVED + PI, 0] * own.ratios[0, k] > 1e-305
    for i in range(0 if possible else size):
        possible |= memory[SAVED + PI, i] * own.ratios[i, k] > 1e-305
    if not possible:
        return False
    f, after = (own.ratios, k, CHUNK), (memory, 0, 1)
    scale = 1 / total(update(size, memory[SAVED + PI], f, after, FLOOR, ONE))
    for i in range(own.states_before, size):
        memory[BEST, i], memory[WHEN, i] = memory[SAVED + BEST, i] * scale, memory[SAVED + WHEN, i]
    return True


@inline
def _observe_held(own: Watch, k: int) -> bool:
    """Update the belief by column k of the ratios, under the chain in which a change can end."""
    memory, size = own.memory, own.memory.shape[1]
    predicted, changed, chance = memory[SAVED + PI], 0.0, 0.0
    predict(size, own.hold.arrivals, (memory, 0, 1), predicted, ONE)
    for i in range(own.states_before, size):
        changed += predicted[i]
        predicted[i] *= 1 - 2 * ENDING
        if memory[PI, i] < ENDING:
            memory[WHEN, i] = own.counters[STEP] + 1
    for i in range(size):
        predicted[i] += ENDING * changed * own.hold.entries[i]
        chance += predicted[i] * own.ratios[i, k]
    if not chance > 1e-305:
        return False
    update(size, predicted, (own.ratios, k, CHUNK), (memory, 0, 1), FLOOR, ONE)
    return True


@inline
def _review_hold(own: Watch) -> int:
    """The verdict. Another regime takes over the hold once it is all but certain."""
    pi, ends, before = own.memory[PI], own.hold.ends, own.counters[HELD]
    healthy = held = 0.0
    for regime in range(len(ends) - 1):
        share = 0.0
        for i in range(ends[regime], ends[regime + 1]):
            share += pi[i]
        if regime == 0:
            healthy = share
        elif regime == own.counters[HELD] or share > 1 - ENDING:
            own.counters[HELD], held = regime, share
    if own.hold.announces and own.counters[HELD] != before:
        return int(own.counters[HELD])
    return RECOVERED if healthy > 0.5 and held < ENDING * healthy else 0

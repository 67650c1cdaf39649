"""A batch of paths that advance together, a step at a time.

Each quantity is an array over the paths, so the posterior recursion runs in vector lanes and no
path waits on its own arithmetic. A finished path gives its place to the last one.
"""

import math
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import REGISTER, as_bits, call_back, fma, full, load, store, where
from cpid._model.kernels.belief import predict, update
from cpid._model.kernels.likelihood import FLOOR, Laws, draw, weigh
from cpid._model.kernels.random import bits, scramble, uniform
from cpid._types import Floats, Ints, Sparse, Unsigned

NEVER = 2**62
# Four registers at a time spread the cost of looping over states. No result depends on the width.
LANES = (0,) * (4 * REGISTER)
# Observations come from a table, from the families' kernels, or from SciPy.
TABLE, COMPILED, SCIPY = range(3)


class Table(NamedTuple):
    """Walker's alias tables for a power of two of values, the states one after another."""

    shift: int
    """The bits to drop from a random word to get a slot."""
    keep: Ints
    """A word below this picks its slot's own value."""
    alias: Ints
    values: Floats
    ratios: Floats
    """A row of likelihood ratios for each value."""
    cuts: Ints
    """By value and state, the distribution function in 53 bits; empty for a long table."""


class Jumps(NamedTuple):
    """The hidden chain, drawn a jump at a time so that a long wait costs no more than a short."""

    start: Floats
    """The distribution function of the first state."""
    stay: Floats
    """For each state, the factor from the log of a uniform draw to the steps spent there."""
    targets: Sparse
    """For each state, the distribution function of the next one."""
    repeated: bool
    """Whether a path can jump more than once. In the paper's model it cannot."""


class Source(NamedTuple):
    """All that kernels need to make paths."""

    key: int
    jumps: Jumps
    start: Floats
    arrivals: Sparse
    changed: Floats
    """1 for each state after the change, and 0 for the others."""
    kind: int
    table: Table
    samplers: Laws
    densities: Laws
    callback: int
    """The address of a function that fills in observations which only SciPy can draw."""


class Paths(NamedTuple):
    """Arrays over the places in a batch. All but `number` and `x` are padded to whole vectors."""

    first: int
    """The position of path number 0 among all of a seed's paths."""
    number: Ints
    key: Ints
    theta: Ints
    """The step of the change, or NEVER while it has not been drawn."""
    jump: Ints
    before: Ints
    after: Ints
    """The hidden state is `before` until step `jump`, and then `after`."""
    pi: Floats
    """A row for each state."""
    waited: Floats
    """The sum, over the steps before this one, of the probability that the change had come."""
    ratios: Floats
    x: Floats
    """The latest observation; kept for a table's values only if `keep_x`."""
    keep_x: bool
    # The rest is room to work in.
    state: Ints
    word: Ints
    total: Floats
    predicted: Floats
    belief: Floats


@leaf
def begin(source: Source, paths: Paths) -> None:
    """Draw each path's first state and its first jump."""
    count, drawn = len(paths.number), paths.total
    unchanged = 0.0
    for i in range(len(source.start)):
        unchanged = unchanged if source.changed[i] else source.jumps.start[i]
    for n in range(count):
        key = paths.key[n] = bits(source.key, paths.first + n)
        # The draw that picks mu here picks it at a later change too, so p0 does not alter it.
        first, second = uniform(bits(key, -2)), uniform(bits(key, -3))
        drawn[n] = first if first < unchanged else unchanged + (1 - unchanged) * second
    for i in range(len(source.start)):
        passed = source.jumps.start[i]
        for n in range(count):
            paths.pi[i, n] = source.start[i]
            paths.after[n] += drawn[n] > passed
    for n in range(count):
        paths.theta[n] = 0 if drawn[n] > unchanged else NEVER
    _next_jumps(source, paths, 0, count)


@leaf
def begin_from(source: Source, paths: Paths, starts: Floats) -> None:
    """Begin the first paths again, each from a belief of its own."""
    for n in range(len(starts)):
        left, state = uniform(bits(paths.key[n], -2)), 0
        for i in range(starts.shape[1]):
            paths.pi[i, n] = starts[n, i]
            state = i if left > 0 and starts[n, i] > 0 else state
            left -= starts[n, i]
        paths.after[n], paths.jump[n] = state, 0
        paths.theta[n] = 0 if source.changed[state] else NEVER
    _next_jumps(source, paths, 0, len(starts))


@leaf
def _next_jumps(source: Source, paths: Paths, first: int, stop: int) -> None:
    """Draw when and where some paths go, from the states that they last jumped to.

    Observations take the positive positions of a path's random stream, and jumps the negative.
    """
    places, targets = range(np.uint64(first), np.uint64(stop)), source.jumps.targets
    # Apart from the rest, the first loop runs in vector lanes, and the logs overlap.
    for n in places:
        paths.total[n] = uniform(bits(paths.key[n], -1 - 4 * paths.jump[n]))
        paths.word[n] = bits(paths.key[n], -3 - 4 * paths.jump[n] - (paths.theta[n] < NEVER))
    for n in places:
        paths.total[n] = math.log(paths.total[n])
    for n in places:
        state, drawn = np.uint64(paths.after[n]), uniform(paths.word[n])
        entry = np.uint64(targets.first[state])
        for other in range(entry, np.uint64(targets.first[state + np.uint64(1)] - 1)):
            entry += np.uint64(drawn > targets.value[other])
        paths.before[n], paths.after[n] = state, targets.column[entry]
        paths.jump[n] += 1 + int(min(paths.total[n] * source.jumps.stay[state], NEVER))
        if source.changed[targets.column[entry]]:
            paths.theta[n] = min(paths.theta[n], paths.jump[n])


@inline
def state_at(paths: Paths, n: int, step: int) -> int:
    """The hidden state of the path at place n, at the step that it has reached."""
    before, after = paths.before[n], paths.after[n]
    return int(after if paths.jump[n] <= step else before)


@leaf
def advance_all(source: Source, paths: Paths, count: int, step: int) -> bool:
    """Observe X_step on the first `count` paths and update their beliefs; False on failure."""
    if source.jumps.repeated:
        for n in range(count):
            if paths.jump[n] < step:
                _next_jumps(source, paths, n, n + 1)
    if source.kind == TABLE and len(source.table.cuts):
        _compare(source, paths, count, step)
    elif not _observe(source, paths, count, step):
        return False
    if source.kind == TABLE and paths.keep_x:
        for n in range(count):
            paths.x[n, 0] = source.table.values[paths.word[n]]
    _update_all(source, paths, count)
    return True


@inline
def _compare(source: Source, paths: Paths, count: int, step: int) -> None:
    """Draw from a short table, leaving the values' numbers in `word`."""
    cuts, ratios, row = source.table.cuts, source.table.ratios, paths.pi.shape[1] // len(LANES)
    for block in range(-(-count // len(LANES))):
        word, value = scramble(load(paths.key, block, LANES), step) >> 11, full(0, LANES)
        jumped = load(paths.jump, block, LANES) <= step
        state = where(jumped, load(paths.after, block, LANES), load(paths.before, block, LANES))
        for k in range(len(cuts) - 1):
            cut = full(cuts[k, 0], LANES)
            for i in range(1, cuts.shape[1]):
                cut = where(state == i, cuts[k, i], cut)
            value = where(cut <= word, k + 1, value)
        store(paths.word, block, value)
        for i in range(len(paths.ratios)):
            ratio = full(ratios[0, i], LANES)
            for k in range(1, len(cuts)):
                ratio = where(value == k, ratios[k, i], ratio)
            store(paths.ratios, i * row + block, ratio)


@inline
def _observe(source: Source, paths: Paths, count: int, step: int) -> bool:
    for n in range(count):
        paths.word[n] = bits(paths.key[n], step)
    for n in range(count):
        paths.state[n] = state_at(paths, n, step)
    if source.kind == TABLE:
        _look_up(source, paths, count)
    elif source.kind == COMPILED:
        draw(source.samplers, paths.state, paths.word, count, paths.x)
        weigh(source.densities, paths.x, count, paths.ratios, paths.total)
    else:
        for n in range(count):
            paths.x[n, 0] = uniform(paths.word[n])
        return bool(call_back(source.callback, count))
    return True


@inline
def _look_up(source: Source, paths: Paths, count: int) -> None:
    table, words = source.table, paths.word
    shift = np.uint64(table.shift)
    ratios, third = paths.ratios, min(2, len(paths.ratios) - 1)
    for n in range(count):
        slot = words[n] >> shift
        entry = np.uint64(paths.state[n]) << (np.uint64(64) - shift) | slot
        other = table.alias[entry]
        words[n] = value = other ^ ((slot ^ other) * np.uint64(words[n] < table.keep[entry]))
        ratios[0, n], ratios[1, n] = table.ratios[value, 0], table.ratios[value, 1]
        ratios[third, n] = table.ratios[value, third]
    for i in range(3, len(ratios)):
        for n in range(count):
            ratios[i, n] = table.ratios[words[n], i]


@inline
def _update_all(source: Source, paths: Paths, count: int) -> None:
    size, row = len(paths.pi), paths.pi.shape[1] // len(LANES)
    for k in range(-(-count // len(LANES))):
        pi, ratios, waited = (
            (paths.pi, k, row),
            (paths.ratios, k, row),
            load(paths.waited, k, LANES),
        )
        for i in range(1, size):
            waited = fma(source.changed[i], load(paths.pi, i * row + k, LANES), waited)
        store(paths.waited, k, waited)
        predict(source.arrivals, pi, paths.predicted, LANES)
        ruled_out = update(size, paths.predicted, ratios, pi, FLOOR, LANES) == 0.0
        if as_bits(ruled_out):
            # Only another truth can give what the belief has ruled out. It counts as no evidence.
            for i in range(size):
                at, unmoved = i * row + k, load(paths.predicted, i, LANES)
                store(paths.ratios, at, where(ruled_out, 1.0, load(paths.ratios, at, LANES)))
                store(paths.pi, at, where(ruled_out, unmoved, load(paths.pi, at, LANES)))


@inline
def load_belief(paths: Paths, place: int) -> None:
    """Copy one path's belief to `paths.belief`."""
    for i in range(len(paths.belief)):
        paths.belief[i] = paths.pi[i, place]


@inline
def retire(paths: Paths, place: Unsigned, last: Unsigned) -> None:
    """End the path at `place`. Callers go down through the places, so `last` has had its turn."""
    paths.number[place], paths.key[place] = paths.number[last], paths.key[last]
    paths.theta[place], paths.jump[place] = paths.theta[last], paths.jump[last]
    paths.before[place], paths.after[place] = paths.before[last], paths.after[last]
    paths.waited[place] = paths.waited[last]
    for i in range(len(paths.pi)):
        paths.pi[i, place] = paths.pi[i, last]


@leaf
def pair_up(share: Floats, alias: Ints, short: Ints, tall: Ints) -> None:
    """Top up each slot whose share is below 1 from one above, which becomes its `alias`."""
    takers, donors = len(short), len(tall)
    while takers and donors:
        taker, donor = short[takers - 1], tall[donors - 1]
        alias[taker] = donor
        share[donor] -= 1 - share[taker]
        if share[donor] < 1:
            short[takers - 1], donors = donor, donors - 1
        else:
            takers -= 1

"""A batch of paths that advance together, a step at a time.

Each quantity is an array over the paths, so the posterior recursion runs in vector lanes and no
path waits on its own arithmetic. A finished path gives its place to the last one.
"""

import math
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import REGISTER, as_bits, ask, fma, full, load, pick, store, where
from cpid._model.kernels.belief import predict, update
from cpid._model.kernels.likelihood import FLOOR, Laws
from cpid._model.kernels.random import bits, scramble, uniform
from cpid._types import Floats, Ints, Sparse, Unsigned

NEVER = 2**62
# Four registers at a time spread the cost of looping over states. No result depends on the width.
LANES = 4 * REGISTER
# So many blocks are drawn and then updated: two short loops wait less than one long one.
_PIECE = 256 // len(LANES)
# Observations come from a short table or a long one, from the families' kernels, or from SciPy.
SHORT, TABLE, COMPILED, SCIPY = range(4)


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
    """Of a short table: by value and state, the distribution function in 53 bits."""
    by_state: Floats
    """Of a short table: `ratios` transposed. These two have rows of whole registers."""


class Jumps(NamedTuple):
    """The hidden chain, drawn a jump at a time so that a long wait costs no more than a short."""

    start: Floats
    """The distribution function of the first state."""
    stay: Floats
    """For each state, the factor from the log of a uniform draw to the steps spent there."""
    targets: Sparse
    """For each state, the distribution function of the next one; last, that at `change_time`."""
    regime: Ints
    """Of each state. These are the true states, which need not be those that beliefs weigh."""
    change_time: int
    """The step at which a change is forced, unless one has come."""
    repeated: bool
    """Whether a path can jump more than once. In the paper's model it cannot."""


class Source(NamedTuple):
    """All that kernels need to make paths."""

    key: int
    jumps: Jumps
    start: Floats
    arrivals: Sparse
    running: Floats
    """Each state's cost of delay, as a share of the largest."""
    kind: int
    table: Table
    samplers: Laws
    densities: Laws
    observe: int
    """The address of the kernel in `observing` for this kind."""
    callback: int
    """The address of a function that fills in observations which only SciPy can draw."""


class Paths(NamedTuple):
    """Arrays over the places in a batch. All but `number` and `x` are padded to whole vectors."""

    size: Sized
    """Its length is the number of states."""
    regime: Ints
    """As in `Jumps`."""
    number: Ints
    key: Ints
    """Names the path's random stream. Until `begin`, it is the path's position among a seed's."""
    theta: Ints
    """The step of the change, or NEVER while it has not been drawn."""
    jump: Ints
    before: Ints
    after: Ints
    """The hidden state is `before` until step `jump`, and then `after`."""
    pi: Floats
    """A row for each state."""
    waited: Floats
    """The sum of pi . running over the steps before this one."""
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
    for i in range(len(paths.regime)):
        unchanged = unchanged if paths.regime[i] else source.jumps.start[i]
    for n in range(count):
        key = paths.key[n] = bits(source.key, paths.key[n])
        # The draw that picks mu here picks it at a later change too, so p0 does not alter it.
        first, second = uniform(bits(key, -2)), uniform(bits(key, -3))
        drawn[n] = first if first < unchanged else unchanged + (1 - unchanged) * second
    for i in range(len(source.start)):
        for n in range(count):
            paths.pi[i, n] = source.start[i]
    for i in range(len(paths.regime)):
        passed = source.jumps.start[i]
        for n in range(count):
            paths.after[n] += drawn[n] > passed
    for n in range(count):
        paths.theta[n] = 0 if drawn[n] > unchanged else NEVER
    _next_jumps(source, paths, 0, count)


@leaf
def draws_of_mu(key: int, first: int, out: Floats) -> None:
    """The uniform draws by which paths in a row pick mu, where each regime is one state."""
    for n in range(len(out)):
        out[n] = uniform(bits(bits(key, first + n), -3))


@leaf
def jump_to_change(source: Source, paths: Paths, until: Ints) -> None:
    """Draw a new batch's jumps until each path's next is the change, or is past `until`."""
    for n in range(len(until)):
        while paths.theta[n] == NEVER and paths.jump[n] <= until[n]:
            _next_jumps(source, paths, n, n + 1)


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
        paths.theta[n] = 0 if paths.regime[state] else NEVER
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
        jump = paths.jump[n] + 1 + int(min(paths.total[n] * source.jumps.stay[state], NEVER))
        row = state
        if jump >= source.jumps.change_time and not paths.regime[state]:
            jump, row = source.jumps.change_time, np.uint64(len(paths.regime))
        entry = np.uint64(targets.first[row])
        for other in range(entry, np.uint64(targets.first[row + np.uint64(1)] - 1)):
            entry += np.uint64(drawn > targets.value[other])
        paths.before[n], paths.after[n], paths.jump[n] = state, targets.column[entry], jump
        if paths.regime[targets.column[entry]]:
            paths.theta[n] = min(paths.theta[n], jump)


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
    if source.kind != SHORT and not ask(source.observe, (source, paths, count, step)):
        return False
    blocks = -(-count // len(LANES))
    for first in range(0, blocks, _PIECE):
        piece = range(first, min(first + _PIECE, blocks))
        if source.kind == SHORT:
            for block in piece:
                _compare(source.table, paths, block, step)
        for block in piece:
            _update(source, paths, block)
    if source.kind <= TABLE and paths.keep_x:
        for n in range(count):
            paths.x[n, 0] = source.table.values[paths.word[n]]
    return True


@inline
def _compare(table: Table, paths: Paths, block: int, step: int) -> None:
    """Draw from a short table, leaving the values' numbers in `word`."""
    word, value = scramble(load(paths.key, block, LANES), step) >> 11, full(0, LANES)
    jumped = load(paths.jump, block, LANES) <= step
    state = where(jumped, load(paths.after, block, LANES), load(paths.before, block, LANES))
    for k in range(len(table.cuts)):
        value = where(_entries(table.cuts, k, state, len(paths.size)) > word, value, value + 1)
    if paths.keep_x:
        store(paths.word, block, value)
    row = paths.pi.shape[1] // len(LANES)
    for i in range(len(paths.size)):
        store(paths.ratios, i * row + block, _entries(table.by_state, i, value, len(table.values)))


@inline
def _entries(table: np.ndarray, row: int, columns: Any, length: int) -> Any:
    """table[row, columns], where rows of this length are padded to whole registers."""
    registers = -(-length // len(REGISTER))
    found = pick(table, row * registers, columns, REGISTER)
    for k in range(1, registers):
        further = pick(table, row * registers + k, columns, REGISTER)
        found = where(columns < k * len(REGISTER), found, further)
    return found


@inline
def _update(source: Source, paths: Paths, block: int) -> None:
    size, row = len(paths.size), paths.pi.shape[1] // len(LANES)
    pi, ratios = (paths.pi, block, row), (paths.ratios, block, row)
    waited = load(paths.waited, block, LANES)
    for i in range(1, size):
        waited = fma(source.running[i], load(paths.pi, i * row + block, LANES), waited)
    store(paths.waited, block, waited)
    predict(size, source.arrivals, pi, paths.predicted, LANES)
    D = update(size, paths.predicted, ratios, pi, FLOOR, LANES)
    if as_bits(D == 0.0):
        # Only another truth can give what the belief has ruled out. It counts as no evidence.
        for i in range(size):
            at, unmoved = i * row + block, load(paths.predicted, i, LANES)
            store(paths.ratios, at, where(D == 0.0, 1.0, load(paths.ratios, at, LANES)))
            store(paths.pi, at, where(D == 0.0, unmoved, load(paths.pi, at, LANES)))


@inline
def load_belief(paths: Paths, place: int) -> None:
    """Copy one path's belief to `paths.belief`."""
    for i in range(len(paths.size)):
        paths.belief[i] = paths.pi[i, place]


@inline
def retire(paths: Paths, place: Unsigned, last: Unsigned) -> None:
    """End the path at `place`. Callers go down through the places, so `last` has had its turn."""
    paths.number[place], paths.key[place] = paths.number[last], paths.key[last]
    paths.theta[place], paths.jump[place] = paths.theta[last], paths.jump[last]
    paths.before[place], paths.after[place] = paths.before[last], paths.after[last]
    paths.waited[place] = paths.waited[last]
    for i in range(len(paths.size)):
        paths.pi[i, place] = paths.pi[i, last]

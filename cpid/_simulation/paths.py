"""A batch of paths that advance together, a step at a time.

Each quantity is an array over the paths, so the posterior recursion runs in vector lanes and no
path waits on its own arithmetic. A finished path gives its place to the last one.
"""

import math
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import aligned, call_back, full, load, maximum, minimum, store, where
from cpid._model.laws import FLOOR, weigh
from cpid._simulation.draws import bits, draw_all, scramble, uniform
from cpid._simulation.source import COMPILED, PRIOR, TABLE, Sampler, Source
from cpid._types import Floats, Ints, Unsigned

NEVER = 2**62
LANES = (0,) * 16


class Paths(NamedTuple):
    """Arrays over the places in a batch. All but `number` and `x` are padded to whole vectors."""

    first: int
    """The position of path number 0 among all of a seed's paths."""
    number: Ints
    key: Ints
    theta: Ints
    mu: Ints
    pi: Floats
    """A row for each regime."""
    waited: Floats
    """The sum of 1 - pi_0 over the steps before this one."""
    ratios: Floats
    x: Floats
    """The latest observation; kept for discrete laws only if `keep_x`."""
    keep_x: bool
    regime: Ints
    word: Ints
    total: Floats
    belief: Floats
    """Room for one belief."""


def new_paths(sampler: Sampler, first: int, count: int, *, keep_x: bool = False) -> Paths:
    size = sampler.problem.M + 1
    # Rows a multiple of 4 kB apart would compete in the cache.
    padded = count // 64 * 64 + 64 + len(LANES)
    block = aligned(6 + 2 * size, padded)
    block[:6], block[6:] = 0, 1
    waited, pi, ratios = block[0], block[6 : 6 + size], block[6 + size :]
    (theta, mu, regime), (key, word) = block[1:4].view(np.int64), block[4:6].view(np.uint64)
    x = np.empty((count, sampler.problem._space.dimension))
    number, spare = np.arange(count), (np.empty(count), np.empty(size))
    paths = Paths(
        first, number, key, theta, mu, pi, waited, ratios, x, keep_x, regime, word, *spare
    )
    _begin(sampler.source, paths)
    return paths


@leaf
def _begin(source: Source, paths: Paths) -> None:
    """Draw each path's theta and mu, in loops so simple that all but the logs are vectorised."""
    count, per_step, drawn = len(paths.number), 1 / math.log1p(-source.p), paths.total
    for n in range(count):
        paths.key[n] = bits(source.key, paths.first + n)
    for i in range(len(source.start)):
        for n in range(count):
            paths.pi[i, n] = source.start[i]
    if source.regime != PRIOR:
        for n in range(count):
            paths.theta[n], paths.mu[n] = (0, source.regime) if source.regime else (NEVER, 1)
        return
    for n in range(count):
        drawn[n] = uniform(bits(paths.key[n], -1))
    for n in range(count):
        drawn[n] = math.log(drawn[n])
    unchanged = source.start[0]
    for n in range(count):
        theta = int(min(1 + drawn[n] * per_step, NEVER))
        paths.theta[n] = theta * (uniform(bits(paths.key[n], -2)) < unchanged)
    for n in range(count):
        paths.mu[n], drawn[n] = 1, uniform(bits(paths.key[n], -3))
    passed = 0.0
    for i in range(len(source.nu) - 1):
        passed += source.nu[i]
        for n in range(count):
            paths.mu[n] += drawn[n] > passed


@leaf
def advance_all(source: Source, paths: Paths, count: int, step: int) -> bool:
    """Observe X_step on the first `count` paths and update their beliefs; False on failure."""
    if source.kind == TABLE and len(source.table.cuts):
        _compare(source, paths, count, step)
    elif not _observe(source, paths, count, step):
        return False
    if source.kind == TABLE and paths.keep_x:
        for n in range(count):
            paths.x[n, 0] = source.table.values[paths.word[n]]
    if source.other_truth:
        _forgive(source, paths, count)
    _filter(source.leave, paths, count)
    return True


@inline
def _compare(source: Source, paths: Paths, count: int, step: int) -> None:
    """Draw from a short table, leaving the values' numbers in `word`."""
    cuts, ratios, row = source.table.cuts, source.table.ratios, paths.pi.shape[1] // len(LANES)
    for block in range(-(-count // len(LANES))):
        word, value = scramble(load(paths.key, block, LANES), step) >> 11, full(0, LANES)
        regime = where(load(paths.theta, block, LANES) <= step, load(paths.mu, block, LANES), 0)
        for k in range(len(cuts) - 1):
            cut = full(cuts[k, 0], LANES)
            for i in range(1, cuts.shape[1]):
                cut = where(regime == i, cuts[k, i], cut)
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
        paths.regime[n] = paths.mu[n] * (paths.theta[n] <= step)
    if source.kind == TABLE:
        _look_up(source, paths, count)
    elif source.kind == COMPILED:
        draw_all(source.true_laws, paths.regime, paths.word, count, paths.x)
        weigh(source.assumed_laws, paths.x, count, paths.ratios, paths.total)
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
        entry = np.uint64(paths.regime[n]) << (np.uint64(64) - shift) | slot
        other = table.alias[entry]
        words[n] = value = other ^ ((slot ^ other) * np.uint64(words[n] < table.keep[entry]))
        ratios[0, n], ratios[1, n] = table.ratios[value, 0], table.ratios[value, 1]
        ratios[third, n] = table.ratios[value, third]
    for i in range(3, len(ratios)):
        for n in range(count):
            ratios[i, n] = table.ratios[words[n], i]


@inline
def _forgive(source: Source, paths: Paths, count: int) -> None:
    """Take what a belief has ruled out as no evidence. Only another truth can show such a thing."""
    for n in range(count):
        total = 0.0
        for i in range(len(source.leave)):
            total += (paths.pi[i, n] + paths.pi[0, n] * source.leave[i]) * paths.ratios[i, n]
        if not total:
            for i in range(len(source.leave)):
                paths.ratios[i, n] = 1.0


@inline
def _filter(leave: Floats, paths: Paths, count: int) -> None:
    """`laws.advance` on a vector of paths at a time, with the same arithmetic in the same order."""
    pi, ratios, row = paths.pi, paths.ratios, paths.pi.shape[1] // len(LANES)
    for k in range(-(-count // len(LANES))):
        unchanged, waited = load(pi, k, LANES), load(paths.waited, k, LANES)
        total = leave[0] * unchanged * load(ratios, k, LANES)
        store(pi, k, total)
        for i in range(1, len(leave)):
            before = load(pi, i * row + k, LANES)
            joint = (before + leave[i] * unchanged) * load(ratios, i * row + k, LANES)
            store(pi, i * row + k, joint)
            total, waited = total + joint, waited + before
        store(paths.waited, k, waited)
        scale = 1.0 / total
        for i in range(len(leave)):
            after = load(pi, i * row + k, LANES) * scale
            # This is `floored`: the second term is 0 where the posterior is, and otherwise large.
            store(pi, i * row + k, minimum(maximum(after, FLOOR), 1e300 * after))


@inline
def load_belief(paths: Paths, place: int) -> None:
    """Copy one path's belief to `paths.belief`."""
    for i in range(len(paths.belief)):
        paths.belief[i] = paths.pi[i, place]


@inline
def retire(paths: Paths, place: Unsigned, last: Unsigned) -> None:
    """End the path at `place`. Callers go down through the places, so `last` has had its turn."""
    paths.number[place], paths.key[place] = paths.number[last], paths.key[last]
    paths.theta[place], paths.mu[place] = paths.theta[last], paths.mu[last]
    paths.waited[place] = paths.waited[last]
    for i in range(len(paths.pi)):
        paths.pi[i, place] = paths.pi[i, last]

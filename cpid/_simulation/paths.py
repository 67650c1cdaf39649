"""A batch of paths that advance together, a step at a time.

Each quantity is an array over the paths, so the posterior recursion runs in vector lanes and no
path waits on its own arithmetic. A finished path gives its place to the last one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from cpid._jit import inline, leaf
from cpid._model.laws import FLOOR, weigh
from cpid._simd import intrinsic, load, maximum, minimum, store, zeros
from cpid._simulation.draws import bits, draw_all, uniform
from cpid._simulation.source import COMPILED, PRIOR, TABLE, Sampler, Source
from cpid._types import Floats, Ints

NEVER = 2**62
_LANES = (0,) * 8


class Paths(NamedTuple):
    """Arrays over the places in a batch, except where they are said to be by number."""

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
    drawn: Ints
    """By number: theta and mu."""


def new_paths(sampler: Sampler, first: int, count: int, *, keep_x: bool = False) -> Paths:
    size = sampler.problem.M + 1
    number, theta, mu, regime = np.empty((4, count), np.int64)
    key, word = np.empty((2, count), np.uint64)
    # Whole vectors, and a few more: rows a multiple of 4 kB apart would compete in the cache.
    padded = (count // len(_LANES) + 3) * len(_LANES)
    pi, ratios = np.ones((2, size, padded))
    x = np.empty((count, sampler.problem._space.dimension))
    spare = np.empty(count), np.empty(size), np.empty((count, 2), np.int64)
    paths = Paths(
        first, number, key, theta, mu, pi, np.zeros(padded), ratios, x, keep_x, regime, word, *spare
    )
    _begin(sampler.source, paths)
    return paths


@leaf
def _begin(source: Source, paths: Paths) -> None:
    """Draw each path's theta and mu."""
    per_step = math.log1p(-source.p)
    for n in range(len(paths.key)):
        key = bits(source.key, paths.first + n)
        theta = int(min(1 + math.log(uniform(bits(key, -1))) / per_step, NEVER))
        theta *= uniform(bits(key, -2)) < source.start[0]
        mu, left = 1, uniform(bits(key, -3))
        for i in range(len(source.nu) - 1):
            left -= source.nu[i]
            mu += left > 0
        if source.regime != PRIOR:
            theta, mu = (0, source.regime) if source.regime else (NEVER, 1)
        paths.number[n], paths.key[n], paths.theta[n], paths.mu[n] = n, key, theta, mu
        paths.drawn[n, 0], paths.drawn[n, 1] = theta, mu
        for i in range(len(source.start)):
            paths.pi[i, n] = source.start[i]


@leaf
def advance_all(source: Source, paths: Paths, count: int, step: int) -> bool:
    """Observe X_step on the first `count` paths and update their beliefs; False on failure."""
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
        if not _call(source.callback, count):
            return False
    if source.other_truth:
        _forgive(source, paths, count)
    _filter(source.leave, paths, count)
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
    if paths.keep_x:
        for n in range(count):
            paths.x[n, 0] = table.values[words[n]]


@inline
def _forgive(source: Source, paths: Paths, count: int) -> None:
    """Take what a belief has ruled out as no evidence. Only another truth can show such a thing."""
    for n in range(count):
        total = 0.0
        for i in range(len(source.leave)):
            total += (paths.pi[i, n] + paths.pi[0, n] * source.leave[i]) * paths.ratios[i, n]
        for i in range(0 if total else len(source.leave)):
            paths.ratios[i, n] = 1.0


@inline
def _filter(leave: Floats, paths: Paths, count: int) -> None:
    """`laws.advance` on a vector of paths at a time, with the same arithmetic in the same order."""
    pi, ratios, row = paths.pi, paths.ratios, paths.pi.shape[1] // len(_LANES)
    for k in range(-(-count // len(_LANES))):
        unchanged, waited = load(pi, k, _LANES), load(paths.waited, k, _LANES)
        total = leave[0] * unchanged * load(ratios, k, _LANES)
        store(pi, k, total)
        for i in range(1, len(leave)):
            before = load(pi, i * row + k, _LANES)
            joint = (before + leave[i] * unchanged) * load(ratios, i * row + k, _LANES)
            store(pi, i * row + k, joint)
            total, waited = total + joint, waited + before
        store(paths.waited, k, waited)
        scale = 1.0 / total
        for i in range(len(leave)):
            after = load(pi, i * row + k, _LANES) * scale
            # This is `floored`: the second term is 0 where the posterior is, and otherwise large.
            store(pi, i * row + k, minimum(maximum(after, FLOOR + zeros(_LANES)), 1e300 * after))


@inline
def load_belief(paths: Paths, place: int) -> None:
    """Copy one path's belief to `paths.belief`."""
    for i in range(len(paths.belief)):
        paths.belief[i] = paths.pi[i, place]


@inline
def retire(paths: Paths, place: int, last: int) -> None:
    """End the path at `place`. Callers go down through the places, so `last` has had its turn."""
    paths.number[place], paths.key[place] = paths.number[last], paths.key[last]
    paths.theta[place], paths.mu[place] = paths.theta[last], paths.mu[last]
    paths.waited[place] = paths.waited[last]
    for i in range(len(paths.pi)):
        paths.pi[i, place] = paths.pi[i, last]


@intrinsic
def _call(_: Any, address: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), [args[1]])

    return types.int64(types.int64, types.int64), generate

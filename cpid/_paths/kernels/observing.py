"""The ways to draw and weigh a batch's observations, other than from a short table.

`advance_all` calls one of them by its address, so only those that a problem needs are compiled.
"""

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import call_back
from cpid._model.kernels.likelihood import draw, weigh
from cpid._model.kernels.random import bits, uniform
from cpid._paths.kernels.batch import Paths, Source, state_at
from cpid._types import Floats, Ints


@inline
def _prepare(paths: Paths, count: int, step: int) -> None:
    for n in range(count):
        paths.word[n] = bits(paths.key[n], step)
    for n in range(count):
        paths.state[n] = state_at(paths, n, step)


@leaf
def from_kernels(source: Source, paths: Paths, count: int, step: int) -> bool:
    _prepare(paths, count, step)
    draw(source.samplers, paths.state, paths.word, count, paths.x)
    weigh(source.densities, paths.x, count, paths.ratios, paths.total)
    return True


@leaf
def from_scipy(source: Source, paths: Paths, count: int, step: int) -> bool:
    _prepare(paths, count, step)
    for n in range(count):
        paths.x[n, 0] = uniform(paths.word[n])
    return bool(call_back(source.callback, count))


@leaf
def from_table(source: Source, paths: Paths, count: int, step: int) -> bool:
    """The values' numbers are left in `word`."""
    _prepare(paths, count, step)
    table, words = source.table, paths.word
    shift = np.uint64(table.shift)
    for n in range(count):
        slot = words[n] >> shift
        entry = np.uint64(paths.state[n]) << (np.uint64(64) - shift) | slot
        other = table.alias[entry]
        words[n] = value = other ^ ((slot ^ other) * np.uint64(words[n] < table.keep[entry]))
        for i in range(min(len(paths.size), 4)):
            paths.ratios[i, n] = table.ratios[value, i]
    for i in range(4, len(paths.size)):
        for n in range(count):
            paths.ratios[i, n] = table.ratios[words[n], i]
    return True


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

"""Where simulated observations come from, and how the assumed model weighs them."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpid._jit import kernel
from cpid._model.problem import Problem
from cpid._model.space import Space
from cpid._types import Floats, Ints

if TYPE_CHECKING:
    from cpid._simulation.paths import Paths

TABLE, COMPILED, SCIPY = range(3)
PRIOR = -1
"""In place of a regime that holds from the start: draw theta and mu from their priors."""
# Up to this many probabilities, comparing with all of them in vector lanes beats looking one up.
_SHORT = 32


class Table(NamedTuple):
    """Walker's alias tables for a power of two of values, the regimes one after another."""

    shift: int
    """The bits to drop from a random word to get a slot."""
    keep: Ints
    """A word below this picks its slot's own value."""
    alias: Ints
    values: Floats
    ratios: Floats
    """A row of likelihood ratios for each value."""
    cuts: Ints
    """By value and regime, the distribution function in 53 bits; empty for a long table."""


class Source(NamedTuple):
    """All that kernels need to make paths."""

    key: int
    start: Floats
    leave: Floats
    nu: Floats
    p: float
    regime: int
    other_truth: bool
    kind: int
    table: Table
    true_laws: Floats
    assumed_laws: Floats
    callback: int
    """The address of a function that fills in observations which only SciPy can draw."""


class Sampler:
    """A problem's paths for one seed, drawn from the `truth` if that differs from its laws."""

    def __init__(
        self,
        problem: Problem,
        seed: int,
        truth: Space | None = None,
        *,
        stream: int = 0,
        regime: int = PRIOR,
    ) -> None:
        """Each `stream` has its own paths. A `regime`, if given, holds from the start."""
        self.problem, self._assumed, self._true = problem, problem._space, truth or problem._space
        nothing = np.empty((0, 0))
        true_laws, assumed_laws = self._true.packed, self._assumed.packed
        if self._true.discrete:
            kind, table = TABLE, _table(self._true, self._assumed)
        else:
            kind = SCIPY if true_laws is None or assumed_laws is None else COMPILED
            table = tabulate(np.zeros(1), np.ones((1, 1)), np.ones((1, 1)))
        self.source = Source(
            key=int(np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0]) >> 1,
            start=np.array(problem.start),
            leave=np.array(problem._leave),
            nu=np.array(problem.nu),
            p=problem.p,
            regime=regime,
            other_truth=truth is not None,
            kind=kind,
            table=table,
            true_laws=nothing if true_laws is None else true_laws,
            assumed_laws=nothing if assumed_laws is None else assumed_laws,
            callback=0,
        )
        # Few enough to stay in the cache; but each of SciPy's calls should have plenty to do.
        self.batch = 16_384 if kind == SCIPY else 4096

    @contextmanager
    def feeding(self, paths: "Paths") -> Iterator[Source]:
        """The source, ready to serve a kernel that advances these paths."""
        if self.source.kind != SCIPY:
            yield self.source
            return
        failures: list[BaseException] = []

        def fill(count: int) -> int:
            try:
                self._fill(paths, count)
            except BaseException as failure:  # nothing can be raised through compiled code
                failures.append(failure)
            return not failures

        callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(fill)
        yield self.source._replace(callback=ctypes.cast(callback, ctypes.c_void_p).value or 0)
        if failures:
            raise failures[0]

    def _fill(self, paths: "Paths", count: int) -> None:
        """Turn the uniforms in `paths.x` into observations, and weigh them."""
        x = paths.x[:count, 0]
        for i, law in enumerate(self._true.frozen):
            if (chosen := paths.regime[:count] == i).any():
                x[chosen] = law.ppf(x[chosen])
        paths.ratios[:, :count] = self._assumed.ratios(x)[0]


@lru_cache(maxsize=4)
def _table(true: Space, assumed: Space) -> Table:
    values, f, _ = true.alphabet
    if true.symbols is not None:
        values = assumed.encode([true.symbols[int(value)] for value in values])[:, 0]
    return tabulate(values, f, assumed.ratios(values)[0].T)


def tabulate(values: Floats, f: Floats, ratios: Floats) -> Table:
    """A table from which to draw `values` by each column of f."""
    slots = 1 << max(1, (len(values) - 1).bit_length())
    shares = np.zeros((f.shape[1], slots))
    shares[:, : len(values)] = (f * (slots / f.sum(0))).T
    alias = _pair_up(shares)
    shift = 65 - slots.bit_length()
    # The slot is a word's top bits, so comparing whole words compares the rest.
    own = np.minimum((shares.clip(0, 1) * 2.0**shift).astype(np.uint64), np.uint64(2**shift - 1))
    keep = (np.arange(slots, dtype=np.uint64) << np.uint64(shift)) + own
    sums = f.cumsum(0)
    cuts = (sums / sums[-1] * 2.0**53).astype(np.uint64, order="C")[: len(f) * (f.size <= _SHORT)]
    return Table(shift, keep.ravel(), alias.ravel(), values, np.ascontiguousarray(ratios), cuts)


@kernel
def _pair_up(shares: Floats) -> Ints:
    """Top up each slot whose share is below 1 from one above; return the donors."""
    count, slots = shares.shape
    alias = np.empty((count, slots), np.uint64)
    for i in range(count):
        share = shares[i]
        short = [slot for slot in range(slots) if share[slot] < 1]
        tall = [slot for slot in range(slots) if share[slot] >= 1]
        for slot in range(slots):
            alias[i, slot] = slot
        while short and tall:
            taker, donor = short.pop(), tall[-1]
            alias[i, taker] = donor
            share[donor] -= 1 - share[taker]
            if share[donor] < 1:
                short.append(tall.pop())
    return alias

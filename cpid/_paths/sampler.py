"""Where simulated paths come from. They use the laws themselves, never the solver's bins."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from cpid._jit import address_of, static_size
from cpid._jit.simd import REGISTER, aligned
from cpid._model.counts import cached_listing
from cpid._model.kernels.likelihood import NO_LAWS
from cpid._model.model import Model
from cpid._model.space import Space
from cpid._paths.kernels.batch import (
    COMPILED,
    LANES,
    NEVER,
    SCIPY,
    SHORT,
    TABLE,
    Jumps,
    Paths,
    Source,
    Table,
    begin,
    begin_from,
    jump_to_change,
)
from cpid._paths.kernels.observing import from_kernels, from_scipy, from_table, pair_up
from cpid._paths.stock import Stock
from cpid._types import Floats, Ints, Sparse

# Up to this many probabilities, comparing with all of them in vector lanes beats looking one up.
_SHORT = 32
# A table may leave out this much of a law, which is too little for any simulation to draw.
_UNLISTED = 1e-14
_OBSERVERS = {TABLE: from_table, COMPILED: from_kernels, SCIPY: from_scipy}


class Sampler:
    """A model's paths for one seed. A `truth` has the laws, or the model, that they follow."""

    def __init__(
        self,
        model: Model,
        seed: int,
        truth: Space | Model | None = None,
        *,
        stream: int = 0,
        change_time: int | None = None,
        regime: int | None = None,
        chain: Model | None = None,
    ) -> None:
        """Each `stream` has its own paths. A `regime`, if given, holds from the start."""
        true = truth if isinstance(truth, Model) else chain or model
        self.model, self._assumed = model, model.space
        self._true = truth if isinstance(truth, Space) else true.space
        if regime is not None:
            change_time = 0 if regime else NEVER
        samplers = densities = None
        if table := _table(self._true, self._assumed):
            kind = SHORT if len(table.by_state) else TABLE
        else:
            samplers, densities = self._true.samplers, self._assumed.densities
            kind, table = COMPILED if samplers and densities else SCIPY, _no_table()
        self.source = Source(
            key=int(np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0]) >> 1,
            jumps=_jumps(true, change_time, regime),
            start=model.start,
            arrivals=model.hidden.arrivals,
            running=model.running / model.running.max(),
            kind=kind,
            table=table,
            samplers=samplers or NO_LAWS,
            densities=densities or NO_LAWS,
            observe=0,
            callback=0,
        )
        # Few enough to stay in the cache; but each of SciPy's calls should have plenty to do.
        self.batch = 16_384 if kind == SCIPY else 8192 if model.size <= 3 else 4096

    def paths(
        self, first: int, count: int, *, keep_x: bool = False, starts: Floats | None = None
    ) -> Paths:
        """A batch at step 0. Its first paths begin from the rows of `starts`, if there are any."""
        return self.paths_at(np.arange(first, first + count), keep_x=keep_x, starts=starts)

    def paths_at(
        self, positions: Ints, *, keep_x: bool = False, starts: Floats | None = None
    ) -> Paths:
        """The same for any of the seed's paths, which may be asked for more than once."""
        size, count = self.model.size, len(positions)
        # Rows a multiple of 4 kB apart would compete in the cache.
        block = aligned(8 + 2 * size, count // 64 * 64 + 64 + len(LANES))
        block[:8], block[8:, count:] = 0, 1
        theta, jump, before, after, state = block[:5].view(np.int64)
        key, word = block[5:7].view(np.uint64)
        key[:count] = positions
        paths = Paths(
            size=static_size(size),
            regime=self.source.jumps.regime,
            number=np.arange(count),
            key=key,
            theta=theta,
            jump=jump,
            before=before,
            after=after,
            pi=block[8 : 8 + size],
            waited=block[7],
            ratios=block[8 + size :],
            x=np.empty((count, self._assumed.dimension)),
            keep_x=keep_x,
            state=state,
            word=word,
            total=np.empty(count),
            predicted=aligned(size, len(LANES)),
            belief=np.empty(size),
        )
        if self.source.kind != SHORT and not self.source.observe:
            observe = address_of(_OBSERVERS[self.source.kind], self.source, paths, 0, 0)
            self.source = self.source._replace(observe=observe)
        begin(self.source, paths)
        if starts is not None:
            begin_from(self.source, paths, starts)
        return paths

    def changes(self, first: int, until: Ints) -> tuple[Ints, Ints]:
        """Theta and mu of paths in a row. A change after a path's `until` may be NEVER, to 0."""
        paths = self.paths(first, len(until))
        jump_to_change(self.source, paths, until)
        return paths.theta[: len(until)].copy(), paths.regime[paths.after[: len(until)]]

    @contextmanager
    def feeding(self, paths: Paths, stock: Stock | None = None) -> Iterator[Source]:
        """The source, ready to serve a kernel that advances these paths.

        Observations that only SciPy can draw come from the `stock`, if there is one.
        """
        if self.source.kind != SCIPY:
            yield self.source
            return
        failures: list[BaseException] = []

        def fill(count: int) -> int:
            try:
                (stock.fill if stock else self._fill)(paths, count)
            except BaseException as failure:  # nothing can be raised through compiled code
                failures.append(failure)
            return not failures

        callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(fill)
        yield self.source._replace(callback=ctypes.cast(callback, ctypes.c_void_p).value or 0)
        if failures:
            raise failures[0]

    def _fill(self, paths: Paths, count: int) -> None:
        """Turn the uniforms in `paths.x` into observations, and weigh them."""
        x = paths.x[:count, 0]
        for i, law in enumerate(self._true.laws):
            if (chosen := paths.state[:count] == i).any():
                x[chosen] = law.quantile(x[chosen])
        paths.ratios[:, :count] = self._assumed.ratios(x)[0]


def _jumps(model: Model, change_time: int | None, alternative: int | None) -> Jumps:
    start, jumps, unchanged = model.start, model.hidden.jumps, model.hidden.unchanged
    entry = unchanged @ jumps * (model.regime == alternative if alternative else 1 - unchanged)
    if change_time is not None:
        # Until then the states follow one another as they do when there is no change.
        inside = model.regime == model.regime[:, None]
        kept = (model.transitions * inside).sum(1, keepdims=True)
        jumps = jumps * inside / np.where(kept > 0, kept, 1)
        start = unchanged * (start if start @ unchanged else 1.0) if change_time else entry
    leaving = jumps.sum(1).clip(max=1)
    # A state that is never left has itself as its target, after an endless stay.
    targets = np.vstack([jumps + np.diag(leaving == 0), entry])
    sums, cdf = targets.cumsum(1), start.cumsum()
    with np.errstate(divide="ignore"):
        stay = 1 / np.log1p(-leaving)
    return Jumps(
        start=cdf / cdf[-1],
        stay=stay,
        targets=Sparse.of((targets > 0) * sums / sums[:, -1:]),
        regime=model.regime,
        change_time=NEVER if change_time is None else change_time,
        repeated=bool(jumps[jumps.any(0) | (entry > 0)].any()),
    )


@lru_cache(maxsize=4)
def _table(true: Space, assumed: Space) -> Table | None:
    """None unless the true laws are discrete, and each can be listed whole."""
    if not true.discrete:
        return None
    listings = [cached_listing(law) for law in true.laws]
    if any(listed.below + listed.above > _UNLISTED for listed in listings):
        return None
    values = np.unique(np.concatenate([listed.values for listed in listings]))
    f = np.zeros((len(values), len(listings)))
    for i, listed in enumerate(listings):
        f[values.searchsorted(listed.values), i] = np.diff(listed.cdf, prepend=0).clip(0)
    return _tabulate(values, f, assumed.ratios(values)[0].T)


@lru_cache(maxsize=1)
def _no_table() -> Table:
    words = np.empty(0, np.uint64)
    rows = np.empty((0, 0))
    return Table(0, words, words, np.empty(0), rows, words.reshape(0, 0), rows)


def _tabulate(values: Floats, f: Floats, ratios: Floats) -> Table:
    """A table from which to draw `values` by each column of f."""
    if f.size <= _SHORT and f.shape == ratios.shape:
        sums = f.cumsum(0)
        cuts = (sums[:-1] / sums[-1] * 2.0**53).astype(np.uint64)
        return _no_table()._replace(values=values, cuts=_padded(cuts), by_state=_padded(ratios.T))
    slots = 1 << max(1, (len(values) - 1).bit_length())
    shares = np.zeros((f.shape[1], slots))
    shares[:, : len(values)] = (f * (slots / f.sum(0))).T
    alias = np.tile(np.arange(slots, dtype=np.uint64), (len(shares), 1))
    for share, donors in zip(shares, alias, strict=True):
        pair_up(share, donors, np.flatnonzero(share < 1), np.flatnonzero(share >= 1))
    shift = 65 - slots.bit_length()
    # The slot is a word's top bits, so comparing whole words compares the rest.
    own = np.minimum((shares.clip(0, 1) * 2.0**shift).astype(np.uint64), np.uint64(2**shift - 1))
    keep = (np.arange(slots, dtype=np.uint64) << np.uint64(shift)) + own
    return _no_table()._replace(
        shift=shift,
        keep=keep.ravel(),
        alias=alias.ravel(),
        values=values,
        ratios=np.ascontiguousarray(ratios),
    )


def _padded(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(rows, ((0, 0), (0, -rows.shape[1] % len(REGISTER)))))

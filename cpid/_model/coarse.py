"""An observation reduced to a few symbols, by merging outcomes with similar likelihood vectors."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpid._model.bins import bins, intervals
from cpid._model.families import Normal
from cpid._model.space import Space
from cpid._types import Floats, Ints

_SYMBOLS = 32
_DETAIL = 256


class Partition(NamedTuple):
    """A function from observations to symbols whose laws are known exactly."""

    direction: Floats
    """Observations of several variables are first projected on this."""
    edges: Floats
    """Interval k is (edges[k - 1], edges[k]]."""
    symbol: Ints
    """Of each interval."""
    laws: Floats
    """By symbol and regime."""
    whole: bool
    """Whether the symbols are the observations themselves."""


@lru_cache(maxsize=2)
def coarse_laws(space: Space) -> Floats:
    """The symbols' laws, by symbol and regime; those of several variables are estimates."""
    return _merge(bins(space, _DETAIL).poorer)[1]


@lru_cache(maxsize=4)
def partition(space: Space) -> Partition:
    direction = np.ones(1)
    if space.dimension > 1:
        # Fisher's direction: that along which the means differ most.
        laws = space.frozen
        root = np.linalg.cholesky(np.mean([law.cov for law in laws], axis=0))
        apart = np.linalg.solve(root, np.array([law.mean - laws[0].mean for law in laws]).T)
        direction = np.linalg.solve(root.T, np.linalg.svd(apart)[0][:, 0])
        moments = [(law.mean @ direction, direction @ law.cov @ direction) for law in laws]
        space = Space([Normal(mean=mean, sd=variance**0.5) for mean, variance in moments])
    if space.discrete:
        ends, f, _ = space.alphabet
    else:
        edges, f = intervals(space, _DETAIL)
        ends = edges[1:]
    symbol, merged = _merge(f / f.sum(0))
    changes = np.flatnonzero(np.diff(symbol))
    return Partition(
        direction, ends[changes], symbol[np.append(changes, -1)], merged, merged.shape == f.shape
    )


def _merge(f: Floats) -> tuple[Ints, Floats]:
    """Weighted k-means in Hellinger's metric: each outcome's symbol, and the symbols' laws."""
    if len(f) <= _SYMBOLS:
        return np.arange(len(f)), f
    mass = f.sum(1)
    roots = np.sqrt(f / np.maximum(mass, 1e-300)[:, None])
    centres = roots[[mass.argmax()]]
    while len(centres) < _SYMBOLS:
        distance = 1 - (roots @ centres.T).max(1)
        centres = np.vstack([centres, roots[(distance * mass**0.25).argmax()]])
    for _ in range(20):
        symbol = (roots @ centres.T).argmax(1)
        laws = np.column_stack([np.bincount(symbol, column, len(centres)) for column in f.T])
        used = laws.any(1)
        centres = np.sqrt(laws[used] / laws[used].sum(1, keepdims=True))
    return (used.cumsum() - 1).clip(0)[symbol], laws[used].astype(float)

"""An observation reduced to a few *signals*, each a group of outcomes with similar likelihoods."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cpid._model.bins import bins, intervals
from cpid._model.families.multivariate_normal import factors
from cpid._model.families.normal import Normal
from cpid._model.space import Space
from cpid._types import Floats, Ints

_SIGNALS = 32
_DETAIL = 256


class Partition(NamedTuple):
    """A function from observations to signals whose laws are known exactly."""

    direction: Floats
    """Observations of several variables are first projected on this."""
    edges: Floats
    """Interval k is (edges[k - 1], edges[k]]."""
    signal: Ints
    """Of each interval."""
    laws: Floats
    """By signal and state."""
    whole: bool
    """Whether the signals are the observations themselves."""


@lru_cache(maxsize=2)
def coarse_laws(space: Space) -> Floats:
    """The signals' laws, by signal and state; those of several variables are estimates."""
    return _merge(bins(space, _DETAIL).poorer)[1]


@lru_cache(maxsize=4)
def partition(space: Space) -> Partition:
    direction = np.ones(1)
    if space.dimension > 1:
        # Fisher's direction: that along which the means differ most.
        laws: Any = space.laws
        means, covs = np.array([law.mean for law in laws]), np.array([law.cov for law in laws])
        whiten = factors(covs.mean(0))[1]
        direction = whiten.T @ np.linalg.svd(whiten @ (means - means[0]).T)[0][:, 0]
        moments = zip(means @ direction, covs @ direction @ direction, strict=True)
        space = Space([Normal(mean=mean, sd=variance**0.5) for mean, variance in moments])
    if space.discrete:
        ends, f, _ = space.alphabet
    else:
        edges, f = intervals(space, _DETAIL)
        ends = edges[1:]
    signal, merged = _merge(f / f.sum(0))
    changes = np.flatnonzero(np.diff(signal))
    return Partition(
        direction, ends[changes], signal[np.append(changes, -1)], merged, merged.shape == f.shape
    )


def _merge(f: Floats) -> tuple[Ints, Floats]:
    """Weighted k-means in Hellinger's metric: each outcome's signal, and the signals' laws."""
    if len(f) <= _SIGNALS:
        return np.arange(len(f)), f
    mass = f.sum(1)
    roots = np.sqrt(f / np.maximum(mass, 1e-300)[:, None])
    centres = roots[[mass.argmax()]]
    while len(centres) < _SIGNALS:
        distance = 1 - (roots @ centres.T).max(1)
        centres = np.vstack([centres, roots[(distance * mass**0.25).argmax()]])
    for _ in range(20):
        signal = (roots @ centres.T).argmax(1)
        laws = np.column_stack([np.bincount(signal, column, len(centres)) for column in f.T])
        used = laws.any(1)
        centres = np.sqrt(laws[used] / laws[used].sum(1, keepdims=True))
    return (used.cumsum() - 1).clip(0)[signal], laws[used].astype(float)

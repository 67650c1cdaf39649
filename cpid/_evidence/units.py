"""The size of each column's healthy noise, by which models make their rows unitless."""

from collections.abc import Sequence

import numpy as np

from cpid._evidence.protocol import Recording
from cpid._types import Floats

# A column that never changes is given this share of its size as its standard deviation.
_LEAST_SPREAD = 1e-3


def healthy_centre(recordings: Sequence[Recording]) -> Floats:
    """Each column's healthy mean, or 0 if it has no value."""
    return mean_of(np.concatenate([rows.x[regime == 0] for rows, regime in recordings]))


def healthy_units(recordings: Sequence[Recording]) -> Floats:
    """Each column's usual standard deviation within a healthy recording; small if it has none."""
    spreads = np.array([_spread(rows.x[regime == 0]) for rows, regime in recordings])
    units = np.array([np.median(own[own > 0]) if own.any() else 0.0 for own in spreads.T])
    if units.all():
        return units
    x = np.concatenate([each.rows.x for each in recordings])
    sizes = _range(x), np.fmax.reduce(np.abs(x), initial=0)
    return np.where(units > 0, units, _LEAST_SPREAD * np.select([s > 0 for s in sizes], sizes, 1))


def mean_of(x: Floats) -> Floats:
    return np.asarray(np.nansum(x, axis=0) / np.isfinite(x).sum(0).clip(1))


def _range(x: Floats) -> Floats:
    return np.fmax(np.fmax.reduce(x, initial=-np.inf) - np.fmin.reduce(x, initial=np.inf), 0)


def _spread(x: Floats) -> Floats:
    # Dividing first keeps the squares of tiny and of huge readings in range.
    size = _range(x)
    squares = np.nansum(((x - mean_of(x)) / np.where(size > 0, size, np.inf)) ** 2, axis=0)
    return np.asarray(size * np.sqrt(squares / (np.isfinite(x).sum(0) - 1).clip(1)))

"""The size of each column's healthy noise, by which models make their rows unitless."""

from collections.abc import Iterator, Sequence

import numpy as np

from cpid._evidence.protocol import Recording
from cpid._types import Floats

# A column that never changes is given this share of its size as its standard deviation.
_LEAST_SPREAD = 1e-3


def healthy_units(recordings: Sequence[Recording]) -> Floats:
    """Each column's usual standard deviation within a healthy recording; small if it has none."""
    spreads = np.array(list(_spreads(rows.x[regime == 0] for rows, regime in recordings)))
    usual = np.ma.median(np.ma.masked_where(~(spreads > 0), spreads), axis=0)
    x = np.ma.masked_invalid(np.concatenate([each.rows.x for each in recordings]))
    span, size = np.ma.ptp(x, axis=0).filled(0), np.abs(x).max(0).filled(0)
    least = _LEAST_SPREAD * np.where(span > 0, span, np.where(size > 0, size, 1))
    return np.asarray(np.where(np.ma.getmaskarray(usual), least, usual.filled(0)))


def _spreads(samples: Iterator[Floats]) -> Iterator[Floats]:
    for sample in samples:
        x = np.ma.masked_invalid(sample)
        # Dividing first keeps the squares of tiny and of huge readings in range.
        size = np.ma.ptp(x, axis=0) if len(x) else np.ma.masked_all(x.shape[1])
        yield ((x / size).std(0, ddof=1) * size).filled(0) if len(x) > 1 else np.zeros(x.shape[1])

"""The uniform lattice of beliefs on which V and gamma are stored and drawn."""

import math

import numpy as np

from cpid._types import Floats

_DEFAULT_POINTS = 6_000


def lattice_size(m: int, resolution: int) -> int:
    return math.comb(resolution + m, m) if resolution else 0


def default_resolution(m: int) -> int:
    """The finest resolution, up to 100, whose lattice has at most 6,000 points.

    >>> [default_resolution(m) for m in (1, 2, 3, 5, 20)]
    [100, 100, 31, 11, 3]
    """
    return max(n for n in range(1, 101) if lattice_size(m, n) <= _DEFAULT_POINTS)


def lattice(m: int, resolution: int) -> Floats:
    """All beliefs with entries in steps of 1 / resolution, sorted by (pi_1, ..., pi_M).

    >>> lattice(1, 2).tolist()
    [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    """
    counts = np.zeros((1, 0), int)
    for _ in range(m):
        choices = resolution + 1 - counts.sum(1)
        last = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        counts = np.column_stack([np.repeat(counts, choices, axis=0), last])
    return np.column_stack([resolution - counts.sum(1), counts]) / resolution

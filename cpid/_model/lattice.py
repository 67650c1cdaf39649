"""The uniform lattice of beliefs on which V and gamma are stored and drawn."""

import math

import numpy as np

from cpid._types import Floats, Ints

_DEFAULT_POINTS = 6_000


def lattice_size(m: int, resolution: int) -> int:
    return math.comb(resolution + m, m) if resolution else 0


def default_resolution(m: int) -> int:
    """The finest resolution, up to 100, whose lattice has at most 6,000 points.

    Beyond 20 alternatives that would be little more than the corners, so it is 0: no lattice.

    >>> [default_resolution(m) for m in (1, 2, 3, 5, 20, 21)]
    [100, 100, 31, 11, 3, 0]
    """
    return max(n for n in range(101) if lattice_size(m, n) <= _DEFAULT_POINTS) * (m <= 20)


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


def position(counts: Ints) -> Ints:
    """Where beliefs stand in `lattice`, given as rows of whole numbers that sum to the resolution.

    >>> position(np.array([[2, 0, 0], [0, 1, 1], [0, 2, 0]])).tolist()
    [0, 4, 5]
    """
    m, resolution = counts.shape[-1] - 1, int(counts.sum(-1).max(initial=0))
    left, found = np.full(counts.shape[:-1], resolution), np.zeros(counts.shape[:-1], int)
    for i in range(1, m + 1):
        ways = np.array(
            [math.comb(total + m - i + 1, m - i + 1) for total in range(resolution + 1)]
        )
        found += ways[left] - ways[left - counts[..., i]]
        left = left - counts[..., i]
    return found


def enclosing(beliefs: Floats, resolution: int) -> tuple[Ints, Floats]:
    """For each belief, M + 1 lattice points around it and their weights: Kuhn's triangulation."""
    tails = (resolution * beliefs[:, :0:-1].cumsum(1)[:, ::-1]).clip(0, resolution)
    base = np.minimum(tails.astype(int), resolution - 1)
    order = np.argsort(base - tails, axis=1, kind="stable")
    fractions = np.take_along_axis(tails - base, order, axis=1)
    raised = order.argsort(1)[:, None, :] < np.arange(beliefs.shape[1])[:, None]
    counts = -np.diff(base[:, None, :] + raised, prepend=resolution, append=0, axis=2)
    return position(counts), -np.diff(fractions, prepend=1, append=0, axis=1)

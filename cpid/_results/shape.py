"""The shape of a stopping region, read from its values on the lattice."""

import itertools
import math

import numpy as np

from cpid._model.lattice import lattice, position
from cpid._types import Floats, Ints

# A thin spike of the continuation region breaks into islands no larger than this.
_ISLAND = 3


class RegionShape:
    """From gamma: the components of Gamma and of its complement, and each decision's share."""

    def __init__(self, m: int, resolution: int) -> None:
        self._m = m
        counts = np.rint(lattice(m, resolution) * resolution).astype(int)
        pairs = []
        for giver, taker in itertools.combinations(range(m + 1), 2):
            points = np.flatnonzero(counts[:, giver])
            step = np.eye(m + 1, dtype=int)[taker] - np.eye(m + 1, dtype=int)[giver]
            pairs.append((points, position(counts[points] + step)))
        self._ends: Ints = np.concatenate(pairs, axis=1)

    def __call__(self, gamma: Ints) -> tuple[float, float, Floats]:
        if gamma.min() < 0:
            return math.nan, math.nan, np.full(self._m, math.nan)
        sizes, (one, other) = np.bincount(gamma, minlength=self._m + 1), gamma[self._ends]
        # Each Gamma^(j) is convex, so the only question is which of them touch.
        touching = (one > 0) & (other > 0)
        groups = _components(one[touching], other[touching], self._m + 1)
        first, second = self._ends[:, (one == 0) & (other == 0)]
        pieces = _components(first, second, len(gamma))[gamma == 0]
        continuing = int((np.bincount(pieces) > _ISLAND).sum()) or min(len(pieces), 1)
        return len(set(groups[1:][sizes[1:] > 0])), continuing, sizes[1:] / len(gamma)


def _components(one: Ints, other: Ints, size: int) -> Ints:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(one)), (one, other)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1])

"""A configuration's stopping regions, in few enough numbers to put thousands in a page."""

import itertools
from typing import Any

import numpy as np

from cpid._model.lattice import lattice
from cpid._model.problem import Problem
from cpid._types import Floats, Ints

_MOST_FACES = 6
_MOST_CURVE_POINTS = 201


class Pictures:
    """V along a line where beliefs have one dimension; else polygons on the simplex's faces."""

    def __init__(self, problem: Problem, resolution: int) -> None:
        regimes = range(problem.is_hypothesis_test, problem.M + 1)
        faces = itertools.islice(itertools.combinations(regimes, min(3, len(regimes))), _MOST_FACES)
        self.faces = [list(face) for face in faces]
        counts = np.rint(lattice(problem.M, resolution) * resolution).astype(int)
        on_face = [np.flatnonzero(counts[:, face].sum(1) == resolution) for face in self.faces]
        if len(regimes) == 2:
            line = on_face[0][counts[on_face[0], regimes[1]].argsort()]
            on_face = [
                line[np.unique(np.linspace(0, resolution, _MOST_CURVE_POINTS).round().astype(int))]
            ]
        self.points = np.unique(np.concatenate(on_face))
        """The lattice points that are needed."""
        self._places = [self.points.searchsorted(points) for points in on_face]
        self._counts = [
            counts[points][:, face[1:]] for points, face in zip(on_face, self.faces, strict=True)
        ]
        self.line = (self._counts[0][:, 0] / resolution).tolist() if len(regimes) == 2 else None

    def of(self, gamma: Ints, v: Floats | None) -> Any:
        """From the values at `points`; None for a configuration that is not finished."""
        if gamma.min() < 0:
            return None
        if v is not None:
            return {
                "V": [float(f"{value:.4g}") for value in v[self._places[0]]],
                "gamma": gamma[self._places[0]].tolist(),
            }
        return [
            {int(j): _outline(counts[gamma[places] == j]) for j in np.unique(gamma[places]) if j}
            for places, counts in zip(self._places, self._counts, strict=True)
        ]


def _outline(points: Ints) -> list[int]:
    """The convex hull of lattice points that come sorted by row and column, as x, y, x, y, ..."""
    breaks = np.flatnonzero(np.diff(points[:, 0]))
    ends = points[np.unique(np.concatenate([[0, len(points) - 1], breaks, breaks + 1]))].tolist()
    hull = []
    for side in (ends, ends[::-1]):
        chain: list[list[int]] = []
        for x, y in side:
            while len(chain) > 1 and (chain[-1][0] - chain[-2][0]) * (y - chain[-2][1]) <= (
                chain[-1][1] - chain[-2][1]
            ) * (x - chain[-2][0]):
                chain.pop()
            chain.append([x, y])
        hull += chain[:-1] or chain
    return [number for point in hull for number in point]

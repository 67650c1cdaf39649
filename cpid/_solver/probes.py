"""The beliefs at which the gap between the bounds is watched: the start, then others.

The others keep V accurate where the start may never lead. They cover the simplex, or its face
pi_0 = 0, most densely near the boundary.
"""

import math
from functools import lru_cache

import numpy as np

from cpid._jit import leaf
from cpid._model.problem import Problem
from cpid._solver.mesh import Mesh, Places, Tree
from cpid._types import Floats

_FEWEST, _MOST = 600, 8192
# The root-mean-square gap allowed at the others, in units of rtol. M > 4 refines R* alone.
_ALLOWED = {1: 0.5, 2: 2.5, 3: 8.0, 4: 24.0}


class Probes:
    """On one mesh. After `read`, `low` and `high` hold the bounds."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        count = _FEWEST * (problem.M - 1) + 32 + len(mesh) // 4
        rest = others(problem.M, problem.is_hypothesis_test)[:count]
        self._mesh, self._allowed = mesh, _ALLOWED.get(problem.M, 0.0)
        self._points = np.concatenate([problem.start[None], rest])
        self.places = mesh.locate(self._points)
        self.low, self.high = np.empty((2, len(self._points)))

    def read(self, values: Floats) -> None:
        """Interpolate values that are given at the mesh's nodes."""
        self._typical, self._spread = _read(
            self._mesh.tree, values, self._points, self.places, self.low, self.high
        )

    def width_elsewhere(self, risk: float, negligible: float) -> float:
        """The gap at the others, on a scale where `rtol` is enough."""
        if not (self._allowed and self._typical > negligible):
            return 0.0
        return self._spread / (self._allowed * max(self._typical, risk))

    def weights(self, start: float, elsewhere: float) -> Floats:
        """Weights that sum to 1, by which the gaps add up in about these proportions."""
        gaps = np.maximum(self.high - self.low, 1e-300)
        weights = gaps / gaps.max()
        weights *= elsewhere / max((weights * gaps)[1:].sum(), 1e-300)
        weights[0] = start / gaps[0]
        return np.asarray(weights / weights.sum())


@leaf
def _read(
    tree: Tree, values: Floats, points: Floats, places: Places, low: Floats, high: Floats
) -> tuple[float, float]:
    """Return, over the others, the upper bound's mean and the root-mean-square gap."""
    size, count = len(tree.size), max(len(points) - 1, 1)
    for n in range(len(points)):
        below = above = 0.0
        for k in range(size):
            node, height = tree.corners[places.cell[n], k], 0.0
            for i in range(size):
                height += values[node, i] * points[n, i]
            below += places.weight[n, k] * values[node, size]
            above += places.weight[n, k] * height
        low[n], high[n] = below, above
    typical, squares = 1e-300, 0.0
    for n in range(1, len(points)):
        typical += high[n] / count
    for n in range(1, len(points)):
        squares += ((high[n] - low[n]) * (1 / typical)) ** 2
    return typical, typical * math.sqrt(squares / count)


@lru_cache(maxsize=4)
def others(m: int, changed: bool) -> Floats:
    points = np.random.default_rng(0).gamma(0.6, size=(_MOST if m in _ALLOWED else 0, m + 1))
    points[:, 0] *= not changed
    return np.asarray(points / points.sum(1, keepdims=True))

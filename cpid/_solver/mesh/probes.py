"""The beliefs at which the gap between the bounds is watched: the start, then others.

The others keep V accurate where the start may never lead. They cover the simplex, or its face
pi_0 = 0, most densely near the boundary.
"""

from functools import lru_cache

import numpy as np

from cpid._model.model import Model
from cpid._solver import constants
from cpid._solver.kernels.bisection import (
    read_probes,
)
from cpid._solver.mesh.cells import Mesh
from cpid._types import Floats


class Probes:
    """On one mesh. After `read`, `low` and `high` hold the bounds."""

    def __init__(self, model: Model, changed: bool, mesh: Mesh) -> None:
        count = constants.PROBES_A_DIMENSION * (model.size - 2) + 32 + len(mesh) // 4
        rest = others(model.size, changed)[:count]
        self._mesh, self._allowed = mesh, constants.GAP_ELSEWHERE.get(model.size, 0.0)
        self._points = np.concatenate([model.start[None], rest])
        self.places = mesh.locate(self._points)
        self.low, self.high = np.empty((2, len(self._points)))

    def read(self, values: Floats) -> None:
        """Interpolate values that are given at the mesh's nodes."""
        self._typical, self._spread = read_probes(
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


@lru_cache(maxsize=4)
def others(size: int, changed: bool) -> Floats:
    count = constants.MOST_PROBES if size in constants.GAP_ELSEWHERE else 0
    points = np.random.default_rng(0).gamma(0.6, size=(count, size))
    points[:, 0] *= not changed
    return np.asarray(points / points.sum(1, keepdims=True))

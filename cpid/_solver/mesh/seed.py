"""A mesh to start from, which saves the first rounds: they cost as much as ones far larger."""

import math
from functools import lru_cache

import numpy as np

from cpid._solver import constants
from cpid._solver.kernels.bisection import Marking
from cpid._solver.mesh.cells import Mesh
from cpid._solver.mesh.error import ErrorEstimate
from cpid._solver.mesh.probes import others


def seed(size: int, changed: bool, floor: float) -> Mesh:
    """`floor` is the smallest probability that is worth telling from 0."""
    rounded, nodes = 2.0 ** round(math.log2(floor)), constants.SEED_NODES
    return _seed(size, changed, rounded, nodes).copy()


@lru_cache(maxsize=64)
def _seed(size: int, changed: bool, floor: float, nodes: int) -> Mesh:
    """Refined as if V were the sum of the square roots of pi, and met most near e_0."""
    mesh, points = Mesh(size), others(size, changed)[:2000]
    passes, marking = (
        (points[:, 0] + 0.02) ** 0.4,
        Marking(1.0, floor, constants.CLOSING),
    )
    while len(points) and len(mesh) < nodes / 1.2:
        places = mesh.locate(points)
        estimate = ErrorEstimate(
            mesh, -np.sqrt(mesh.nodes + floor), ((places, passes), (places, passes[:0]))
        )
        if not estimate.halve_worst(0.5, min(2, max(1, (nodes - 8) / len(mesh))), marking):
            break
    return mesh

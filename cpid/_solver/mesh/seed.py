"""A mesh to start from, which saves the first rounds: they cost as much as ones far larger.

It does not depend on the costs. A mesh refined for similar costs saves no more than this one, as a
mesh must follow the stopping boundary closely.
"""

import math
from functools import lru_cache

import numpy as np

from cpid._model.problem import Problem
from cpid._solver import constants
from cpid._solver.kernels.bisection import Marking
from cpid._solver.mesh.cells import Mesh
from cpid._solver.mesh.error import ErrorEstimate
from cpid._solver.mesh.probes import others


def seed(problem: Problem, floor: float) -> Mesh:
    """`floor` is the smallest probability that is worth telling from 0."""
    rounded, nodes = 2.0 ** round(math.log2(floor)), constants.SEED_NODES
    return _seed(problem._model.size, problem.is_hypothesis_test, rounded, nodes).copy()


@lru_cache(maxsize=64)
def _seed(size: int, changed: bool, floor: float, nodes: int) -> Mesh:
    """Refined as if V were the sum of the square roots of pi, and met most near e_0."""
    mesh, points = Mesh(size), others(size, changed)[:2000]
    passes, marking = (
        (points[:, 0] + 0.02) ** 0.4,
        Marking(1.0, floor, constants.CLOSING[0], constants.REUSE),
    )
    while len(mesh) < nodes / 1.2:
        places = mesh.locate(points)
        estimate = ErrorEstimate(
            mesh, -np.sqrt(mesh.nodes + floor), ((places, passes), (places, passes[:0]))
        )
        if not estimate.halve_worst(0.5, min(2, max(1, (nodes - 8) / len(mesh))), marking):
            break
    return mesh

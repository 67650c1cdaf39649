"""A mesh to start from, which saves the first rounds: they cost as much as ones far larger."""

import math
from copy import deepcopy
from functools import lru_cache

import numpy as np

from cpid._model.problem import Problem
from cpid._solver.bisection import Blame, Style
from cpid._solver.mesh import Mesh
from cpid._solver.probes import others

_NODES = 30


def seed(problem: Problem, floor: float) -> Mesh:
    """`floor` is the smallest probability that is worth telling from 0."""
    return deepcopy(_seed(problem.M, problem.is_hypothesis_test, 2.0 ** round(math.log2(floor))))


@lru_cache(maxsize=64)
def _seed(m: int, changed: bool, floor: float) -> Mesh:
    """Refined as if V were the sum of the square roots of pi, and met most near e_0."""
    mesh, points = Mesh(m + 1), others(m, changed)[:2000]
    passes, style = (points[:, 0] + 0.02) ** 0.4, Style(1.0, floor, 0.3)
    while len(mesh) < _NODES / 1.2:
        places = mesh.locate(points)
        blame = Blame(mesh, -np.sqrt(mesh.nodes + floor), ((places, passes), (places, passes[:0])))
        if not blame.halve_worst(0.5, min(2, max(1, (_NODES - 8) / len(mesh))), style):
            break
    return mesh

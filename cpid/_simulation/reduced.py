"""The risk with far less variance: Proposition 1's posterior cost, with V as a control variate.

The observations are reduced to a few signals of exactly known probability. Before each step, every
signal is given a plane alpha of V near the belief that it would lead to. Those are worked out once
for each node of the mesh that a path comes near, and interpolated. The mean of
alpha . Pi_(n+1) is then known exactly, by linearity, so subtracting its surprise adds no bias,
however poor the planes. With good ones, little is left but the solver's own error.
"""

import numpy as np

from cpid._model.coarse import partition
from cpid._paths.sampler import Sampler
from cpid._simulation.kernels.reduced import Control, Known, run_controlled
from cpid._solver.kernels.tree import Places
from cpid._solver.mesh.solution import MeshSolution
from cpid._solver.solution import Solution
from cpid._types import Floats


def reduced_costs(solution: Solution, sampler: Sampler, cap: int, first: int, count: int) -> Floats:
    """Each path's posterior cost, less the surprises along it."""
    assert isinstance(solution, MeshSolution)
    problem, mesh = solution.problem, solution._mesh
    control = Control(*partition(problem._space)[:4], mesh.tree, solution._values, problem.c, cap)
    (signals, size), nodes = control.laws.shape, len(mesh)
    known = Known(
        np.full(nodes, -1, np.int32),
        np.empty(nodes, np.int64),
        np.empty((nodes, signals + 1, size)),
        *(Places(np.empty(n, np.uint32), np.empty((n, size))) for n in (count, 16 * signals)),
    )
    paths, costs = sampler.paths(first, count, keep_x=True), np.zeros(count)
    with sampler.feeding(paths) as source:
        run_controlled(source, paths, solution._rule, control, known, costs)
    return costs

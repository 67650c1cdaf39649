"""Sharing the first compile between a machine's workers.

Each kernel is compiled by the first worker that needs it, while the others wait. They would all
begin with the solver, so all but one first run the later kernels, on a rule that needs no solve.
"""

from contextlib import suppress

import numpy as np

from cpid._jit import leads_compiling
from cpid._model.rule import make_rule
from cpid._paths.sampler import Sampler
from cpid._simulation.optimal import OptimalRules
from cpid._simulation.reduced import reduced_costs
from cpid._solver.mesh.cells import Mesh
from cpid._solver.mesh.solution import MeshSolution
from cpid._solver.method import likely_sampled
from cpid._spec.spec import Spec


def rehearse(spec: Spec) -> None:
    """Nothing that this computes is kept. If it fails, the real work will say why."""
    if spec.trained:
        return
    problem = spec.grid.first
    size = problem._model.size
    if likely_sampled(spec.solve.method, size) or leads_compiling():
        return
    with suppress(Exception):
        no_planes = np.empty((0, size))
        at_once = MeshSolution(
            problem=problem,
            rtol=1.0,
            horizon=None,
            risk_lower=0.0,
            risk_upper=np.inf,
            converged=False,
            certified=False,
            _planes_rule=make_rule(problem._model.stopping, [[no_planes] * problem.M], None),
            _planes=no_planes,
            _mesh=Mesh(size),
            _values=np.zeros((size, size)),
            _proofs=(),
        )
        at_once._value_and_gamma(np.eye(size))
        if spec.plan:
            sampler = Sampler(problem._model, 0)
            OptimalRules([at_once], [1]).tally(sampler, 0, 1)
            reduced_costs(at_once, sampler, 1, 0, 1)

"""From a refined mesh to a solution and its rule."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cpid._model.kernels.rule import Rules
from cpid._model.model import Model
from cpid._model.problem import Problem
from cpid._model.rule import make_rule, make_shared_rule
from cpid._solver import constants
from cpid._solver.bracket import Bracket
from cpid._solver.budget import Budget
from cpid._solver.mesh.refine import Refinement
from cpid._solver.mesh.solution import MeshSolution
from cpid._solver.planes.exact import enumerate_histories
from cpid._solver.planes.facets import facets
from cpid._types import Floats


def to_solution(
    problem: Problem, refinement: Refinement, bracket: Bracket, *, listed: bool
) -> MeshSolution:
    """With `listed`, R* and the rule come from listing every history, and not from the mesh."""
    model, horizon, budget = refinement.model, refinement.horizon, refinement.budget
    stages = bracket.stages() if bracket.stages and not listed else [bracket.planes]
    if listed and horizon is not None:
        lower, upper, stages = enumerate_histories(model, horizon, budget)
        planes = stages[-1] if stages else bracket.planes[:0]
        bracket = replace(bracket, lower=lower, upper=upper, planes=planes)
    build = _by_decision if model.size <= constants.MOST_FOR_HULLS or listed else _shared
    rule, kept = build(model, stages, horizon, budget)
    return MeshSolution(
        problem=problem,
        rtol=refinement.rtol,
        horizon=horizon,
        risk_lower=float(bracket.lower),
        risk_upper=float(bracket.upper),
        converged=bool(bracket.meets(refinement.rtol, model)),
        certified=bool(bracket.certified),
        _planes_rule=rule,
        _planes=bracket.planes if horizon is None else np.vstack([bracket.planes, *kept]),
        _mesh=bracket.mesh,
        _values=bracket.values,
        _proofs=(bracket.values_proof, bracket.lower_proof, bracket.upper_proof),
    )


def _by_decision(
    model: Model, stages: Iterable[Floats], horizon: int | None, budget: Budget
) -> tuple[Rules, list[Floats]]:
    """The rule from the planes for 1, 2, ... steps left, and those that its last stage keeps."""
    corners = model.hidden.first_states[1:].tolist()
    found = [[np.empty((0, model.size))] * len(corners)]
    for planes in stages:
        # A strategy that needs fewer steps is always available.
        both = [np.vstack([old, planes]) if len(old) else planes for old in found[-1]]
        budget.spend(10 * sum(map(np.size, both)))
        found.append([facets(both[j], model.stopping, j, i) for j, i in enumerate(corners)])
    return make_rule(model.stopping, found[horizon is None :], horizon), found[-1]


def _shared(
    model: Model, stages: Iterable[Floats], horizon: int | None, budget: Budget
) -> tuple[Rules, list[Floats]]:
    """The same where facets are too costly to find, so that every decision keeps every plane."""
    parts = [np.empty((0, model.size))]
    for planes in stages:
        budget.spend(100 * planes.size)
        # In random order, a few planes settle most beliefs that continue.
        parts.append(np.random.default_rng(0).permutation(np.unique(planes, axis=0)))
    counts = np.cumsum(list(map(len, parts)))[horizon is None :].tolist()
    return make_shared_rule(model.stopping, np.vstack(parts), counts, horizon), parts

"""More than four alternatives, where a mesh is too coarse to give a good rule.

The upper bound comes from planes at the beliefs that simulation reaches. The lower bound is the
mesh's or, for larger M, that of an easier problem: one is told a small group that holds mu.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpid._model.kernels.rule import Rules
from cpid._model.model import Model
from cpid._model.problem import Problem
from cpid._model.rule import make_shared_rule
from cpid._solver import constants
from cpid._solver.bracket import Bracket
from cpid._solver.budget import Budget
from cpid._solver.many.pool import Pool
from cpid._solver.many.tuning import Tuner
from cpid._solver.mesh.refine import Refinement
from cpid._solver.planes.backup import choosing_work
from cpid._solver.proof import GroupProof, told
from cpid._types import Floats, Ints


def solve_many(
    problem: Problem, rtol: float, horizon: int | None, budget: Budget
) -> tuple[Bracket, Rules, bool]:
    """The bracket, the rule, and whether that was chosen by simulation."""
    model, refinement = problem._model, Refinement(problem, rtol, horizon, budget)
    bracket = refinement.run(work=constants.FIRST_MESH_SHARE * budget.max_work)
    if not model.stopping.any():
        return bracket, make_shared_rule(model.stopping, bracket.planes[:0], [0], horizon), False
    few = len(bracket.planes) <= constants.FEW_PLANES
    if horizon is None and few and bracket.meets(min(rtol, constants.CLOSE), model):
        return bracket, _rule_of(model, bracket.planes), False
    tuner = Tuner(problem, max(bracket.upper, problem.c), budget)
    beliefs, pool = tuner.beliefs(8 * constants.MOST_BELIEFS), Pool(model, budget)
    budget.status = "backing up planes"
    if horizon is not None:
        ends = _stages(pool, beliefs[: constants.FIRST_BELIEFS], refinement)
        finer = _raise_lower(refinement, _with_planes(model, bracket, pool, pool.own), pool, 0)
        rule = make_shared_rule(model.stopping, pool.own, ends, horizon)
        return _with_planes(model, finer, pool, pool.own), rule, False
    _grow(
        pool,
        beliefs,
        bracket,
        rtol * model.hidden.hazard**0.25,
        constants.POOL_SHARE * budget.max_work,
    )
    bracket = _with_planes(model, bracket, pool, pool.planes)
    finer = _raise_lower(refinement, bracket, pool, tuner.choosing_work)
    if finer.upper < bracket.upper:
        pool.seed(finer.values_proof)
    shuffled = np.random.default_rng(0).permutation(pool.planes)
    rule = tuner.choose([shuffled] * problem.M) or _rule_of(model, shuffled)
    return _with_planes(model, finer, pool, pool.planes), rule, True


def _rule_of(model: Model, planes: Floats) -> Rules:
    return make_shared_rule(model.stopping, planes, [len(planes)], None)


def _stages(pool: Pool, beliefs: Floats, refinement: Refinement) -> list[int]:
    """The number of planes for 0, 1, ... steps left. The list may end before the horizon."""
    budget, horizon, ends = refinement.budget, refinement.horizon or 0, [0]
    until = budget.work + constants.POOL_SHARE * budget.max_work
    while len(ends) <= horizon and ends[-1] < constants.MOST_STAGED_PLANES and budget.work < until:
        # The few that gain most leave room for many stages.
        most = max(100, constants.MOST_STAGED_PLANES // horizon)
        if not (added := pool.add_stage(beliefs, most, 1e-3 * refinement.rtol)):
            break
        ends.append(ends[-1] + added)
    return ends


def _grow(pool: Pool, beliefs: Floats, bracket: Bracket, rtol: float, work: float) -> None:
    """Settle a small pool, whose passes are cheap, and double it while the work allows."""
    used = size = constants.FIRST_BELIEFS
    pool.add(beliefs[:used])
    pool.seed(bracket.values_proof)
    pool.settle(0.002 * rtol, work / 6)
    # Choosing the new beliefs, and then settling them, takes about twelve passes.
    while (
        size < constants.MOST_BELIEFS
        and used < len(beliefs)
        and 12e-9 * choosing_work(pool.f, 2 * size, 2 * size) < work
    ):
        pool.add_neediest(beliefs[used : used + 4 * size], size)
        used, size = used + 4 * size, 2 * size
        pool.settle(0.005 * rtol, max(work / 12, 7e-9 * choosing_work(pool.f, size, size)))


def _with_planes(model: Model, bracket: Bracket, pool: Pool, planes: Floats) -> Bracket:
    least = float((planes @ model.start).min(initial=np.inf)) * (1 + 1e-14)
    upper = min(least + bracket.sampling_error, float(model.h(model.start)))
    lower = min(bracket.lower, upper)
    return replace(bracket, lower=lower, upper=upper, planes=planes, upper_proof=pool.proof)


def _raise_lower(refinement: Refinement, bracket: Bracket, pool: Pool, kept: float) -> Bracket:
    """Spend all but `kept` of the budget on the lower bound. A mesh may lower the upper too."""
    problem, budget = refinement.problem, refinement.budget
    if bracket.meets(refinement.rtol, refinement.model) or budget.left <= kept:
        return bracket
    if problem.M <= constants.MOST_MESHED:
        return refinement.run(work=budget.left - kept, best=bracket)
    proof, lower = GroupProof(list(_confusable_groups(problem, pool.f)), []), 0.0
    for done, group in enumerate(proof.groups):
        budget.status = f"bounding R* from below with group {done + 1} of {len(proof.groups)}"
        work = max(budget.left - kept, 0.01) / (len(proof.groups) - done)
        part = Budget(budget.max_memory / 2, work)
        easier = told(problem, group)
        found = Refinement(easier, constants.GROUP_RTOL, refinement.horizon, part).run()
        lower += float(problem.nu[group].sum()) * found.lower * (1 - 1e-14)
        proof.proofs.append(found.lower_proof)
        budget.spend(1e9 * part.work)
    if lower <= bracket.lower:
        return bracket
    return replace(bracket, lower=min(lower, bracket.upper), lower_proof=proof)


def _confusable_groups(problem: Problem, f: Floats) -> Iterator[Ints]:
    """Split the alternatives, keeping together those that are hardest to tell apart."""
    roots = np.sqrt(f[:, 1:])
    costs = problem.misidentification + problem.misidentification.T
    hardness = (costs > 0) / (1 + 1e-9 - roots.T @ roots)
    left = list(range(problem.M))
    while left:
        group = [left.pop(int(hardness[np.ix_(left, left)].max(1).argmax()))]
        while left and len(group) < constants.GROUP:
            group.append(left.pop(int(hardness[np.ix_(left, group)].sum(1).argmax())))
        yield np.array(group)

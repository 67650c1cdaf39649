"""More than four alternatives, where a mesh is too coarse to give a good rule.

The upper bound comes from planes at the beliefs that simulation reaches. The lower bound is the
mesh's or, for larger M, that of an easier problem: one is told a small group that holds mu.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpid._model.coarse import coarse_laws
from cpid._model.problem import Problem
from cpid._model.rule import Rules, make_rule, make_shared_rule
from cpid._solver.bracket import Bracket
from cpid._solver.budget import Budget
from cpid._solver.points import Pool, staged
from cpid._solver.refine import Refinement, Report
from cpid._solver.tuning import Tuner
from cpid._types import Floats

_FIRST_BELIEFS = 1_000
_MOST_BELIEFS = 16_000
_GROUP = 3
# Beyond this M, further work on the mesh is outdone by the groups.
_MOST_MESHED = 7
# A rule whose proven bound is this close to R* has nothing to gain from tuning.
_CLOSE = 2e-3
_FEW_PLANES = 10_000


def solve_many(
    problem: Problem, rtol: float, horizon: int | None, budget: Budget, report: Report
) -> tuple[Bracket, Rules, bool]:
    """The bracket, the rule, and whether that was chosen by simulation."""
    whole = budget.max_work
    refinement = Refinement(problem, rtol, horizon, budget)
    bracket = refinement.run(report, work=0.02 * whole)
    if (
        horizon is None
        and len(bracket.planes) <= _FEW_PLANES
        and bracket.meets(min(rtol, _CLOSE), problem)
    ):
        return (
            bracket,
            make_shared_rule(problem.a, bracket.planes, [len(bracket.planes)], None),
            False,
        )
    if not problem.a.any():
        return bracket, make_shared_rule(problem.a, bracket.planes[:0], [0], horizon), False
    tuner = Tuner(problem, max(bracket.upper, problem.c))
    beliefs, pool = tuner.beliefs(8 * _MOST_BELIEFS), Pool(problem, budget)
    if horizon is None:
        _grow(pool, beliefs, bracket, rtol * problem.p**0.25, 0.45 * whole)
        planes = pool.planes
    else:
        stages = staged(problem, beliefs[:_FIRST_BELIEFS], horizon, rtol, budget, 0.4 * whole)
        planes = np.vstack([bracket.planes[:0], *stages])
    bracket = _with_planes(problem, bracket, planes)
    report(bracket.width, len(bracket.mesh))
    if problem.M > _MOST_MESHED and not bracket.meets(rtol, problem):
        lower = _told_the_group(problem, horizon, budget)
        bracket = replace(bracket, lower=min(max(bracket.lower, lower), bracket.upper))
    elif not bracket.meets(rtol, problem):
        finer = refinement.run(report, best=bracket)
        if horizon is None and finer.upper < bracket.upper:
            pool.offer(_seeds(finer, pool.beliefs))
            planes = pool.planes
        bracket = _with_planes(problem, finer, planes)
    if horizon is not None:
        ends = np.cumsum([0, *map(len, stages)]).tolist()
        return bracket, make_shared_rule(problem.a, planes, ends, horizon), False
    shuffled = [np.random.default_rng(0).permutation(planes)] * problem.M
    return bracket, tuner.choose(shuffled) or make_rule(problem.a, [shuffled], None), True


def _grow(pool: Pool, beliefs: Floats, bracket: Bracket, rtol: float, work: float) -> None:
    """Settle a small pool, whose passes are cheap, and double it while the work allows."""
    used = size = _FIRST_BELIEFS
    pool.add(beliefs[:used], _seeds(bracket, beliefs[:used]))
    pool.settle(0.002 * rtol, work / 6)
    while (
        size < _MOST_BELIEFS
        and used < len(beliefs)
        and 12e-9 * pool.pass_cost(2 * size, 2 * size) < work
    ):
        pool.add_neediest(beliefs[used : used + 4 * size], size)
        used, size = used + 4 * size, 2 * size
        pool.settle(0.005 * rtol, max(work / 12, 7e-9 * pool.pass_cost(size, size)))


def _seeds(bracket: Bracket, beliefs: Floats) -> Floats:
    """The mesh's plane for each belief."""
    return bracket.mesh.mean(bracket.mesh.locate(beliefs), bracket.values)[:, : beliefs.shape[1]]


def _with_planes(problem: Problem, bracket: Bracket, planes: Floats) -> Bracket:
    upper = float((planes @ problem.start).min(initial=np.inf)) * (1 + 1e-14) + bracket.doubt
    upper = min(upper, problem.h(problem.start))
    return replace(bracket, lower=min(bracket.lower, upper), upper=upper, planes=planes)


def _told_the_group(problem: Problem, horizon: int | None, budget: Budget) -> float:
    """A lower bound on R*: knowing the group beforehand cannot hurt."""
    groups, total = list(_confusable_groups(problem)), 0.0
    for done, group in enumerate(groups):
        rows = np.concatenate([[0], group + 1])
        # A decision outside the group is never worth taking if those inside cost no more.
        outside = np.delete(problem.a[rows], group, axis=1).min(1, keepdims=True)
        a, share = np.minimum(problem.a[rows][:, group], outside), problem.nu[group].sum()
        smaller = Problem(
            regimes=[problem.regimes[i] for i in rows],
            p0=problem.p0,
            p=problem.p,
            nu=problem.nu[group] / share,
            c=problem.c,
            false_alarm=a[0],
            misidentification=a[1:],
        )
        part = Budget(budget.max_memory / 2, max(budget.left, 0.01) / (len(groups) - done))
        total += share * Refinement(smaller, 0.02, horizon, part).run(lambda *_: None).lower
        budget.work += part.work
    return float(total * (1 - 1e-14))


def _confusable_groups(problem: Problem) -> Iterator[np.ndarray]:
    """Split the alternatives, keeping together those that are hardest to tell apart."""
    roots = np.sqrt(coarse_laws(problem._space)[:, 1:])
    costs = problem.misidentification + problem.misidentification.T
    hardness = (costs > 0) / (1 + 1e-9 - roots.T @ roots)
    left = list(range(problem.M))
    while left:
        group = [left.pop(int(hardness[np.ix_(left, left)].max(1).argmax()))]
        while left and len(group) < _GROUP:
            group.append(left.pop(int(hardness[np.ix_(left, group)].sum(1).argmax())))
        yield np.array(group)

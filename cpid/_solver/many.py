"""More than four alternatives, where a mesh is too coarse to give a good rule.

The upper bound comes from planes at the beliefs that simulation reaches. The lower bound is the
mesh's or, for larger M, that of an easier problem: one is told a small group that holds mu.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpid._model.coarse import coarse_laws
from cpid._model.problem import Problem
from cpid._model.rule import Rules, make_shared_rule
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
    refinement = Refinement(problem, rtol, horizon, budget)
    bracket = refinement.run(report, work=0.02 * budget.max_work)
    if not problem.a.any():
        return bracket, make_shared_rule(problem.a, bracket.planes[:0], [0], horizon), False
    if horizon is not None:
        return *_solve_truncated(refinement, bracket, horizon, report), False
    if len(bracket.planes) <= _FEW_PLANES and bracket.meets(min(rtol, _CLOSE), problem):
        return bracket, _rule_of(problem, bracket.planes), False
    return *_solve_endless(refinement, bracket, report), True


def _solve_endless(refinement: Refinement, first: Bracket, report: Report) -> tuple[Bracket, Rules]:
    problem, budget = refinement.problem, refinement.budget
    tuner, pool = Tuner(problem, max(first.upper, problem.c)), Pool(problem, budget)
    beliefs = tuner.beliefs(8 * _MOST_BELIEFS)
    _grow(pool, beliefs, first, refinement.rtol * problem.p**0.25, 0.45 * budget.max_work)
    bracket = _with_planes(problem, first, pool.planes)
    finer = _raise_lower(refinement, bracket, report)
    if finer.upper < bracket.upper:
        pool.offer(_seeds(finer, pool.beliefs))
    shuffled = np.random.default_rng(0).permutation(pool.planes)
    rule = tuner.choose([shuffled] * problem.M) or _rule_of(problem, shuffled)
    return _with_planes(problem, finer, pool.planes), rule


def _solve_truncated(
    refinement: Refinement, first: Bracket, horizon: int, report: Report
) -> tuple[Bracket, Rules]:
    problem, budget = refinement.problem, refinement.budget
    beliefs = Tuner(problem, max(first.upper, problem.c)).beliefs(8 * _MOST_BELIEFS)[
        :_FIRST_BELIEFS
    ]
    stages = staged(problem, beliefs, horizon, refinement.rtol, budget, 0.4 * budget.max_work)
    planes = np.vstack([first.planes[:0], *stages])
    finer = _raise_lower(refinement, _with_planes(problem, first, planes), report)
    ends = np.cumsum([0, *map(len, stages)]).tolist()
    return _with_planes(problem, finer, planes), make_shared_rule(problem.a, planes, ends, horizon)


def _rule_of(problem: Problem, planes: Floats) -> Rules:
    return make_shared_rule(problem.a, planes, [len(planes)], None)


def _raise_lower(refinement: Refinement, bracket: Bracket, report: Report) -> Bracket:
    """Spend the rest of the budget on the lower bound. A finer mesh may lower the upper too."""
    problem = refinement.problem
    report(bracket.width, len(bracket.mesh))
    if bracket.meets(refinement.rtol, problem):
        return bracket
    if problem.M <= _MOST_MESHED:
        return refinement.run(report, best=bracket)
    lower = _told_the_group(problem, refinement.horizon, refinement.budget)
    return replace(bracket, lower=min(max(bracket.lower, lower), bracket.upper))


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

"""`cpid.solve`: from a problem to bounds on R*, V and the rule."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cpid._errors import ConvergenceWarning, InputError
from cpid._model.problem import Problem
from cpid._model.rule import Rules, make_rule
from cpid._model.validation import number, whole_number
from cpid._progress import Ticker
from cpid._solver.bracket import Bracket
from cpid._solver.budget import MAX_MEMORY, MAX_WORK, Budget
from cpid._solver.exact import enumerate_histories, is_short
from cpid._solver.facets import MOST_EXACT, facets
from cpid._solver.refine import Refinement, Report
from cpid._solver.solution import Solution
from cpid._types import Floats

# If the budget leaves the bracket wider than this, simulation may find a better rule.
_WORTH_TUNING = 0.03


def solve(
    problem: Problem,
    rtol: float = 1e-3,
    horizon: int | None = None,
    *,
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
    progress: bool = True,
) -> Solution:
    """Find the Bayes-optimal rule, with a lower and an upper bound on its risk R*.

    Args:
        problem: What to solve.
        rtol: Refine until (risk_upper - risk_lower) / risk_upper is at most this.
        horizon: Solve the truncated problem V^N, which must stop after N observations.
        max_memory: The gigabytes that the solver may use.
        max_work: The billions of operations that it may spend; each billion is about a second.
        progress: Report on stderr once the work has taken a few seconds.

    If a budget runs out, the bracket is still valid; `converged` is false and a
    `ConvergenceWarning` is issued.

    >>> coins = [{"family": "bernoulli", "prob": q} for q in (0.5, 0.8)]
    >>> solution = solve(Problem.shiryaev(*coins, p=0.05, c=0.02))
    >>> round(solution.risk, 2), solution.decide([0.05, 0.95])
    (0.28, 1)
    """
    rtol, horizon, budget = check_arguments(problem, rtol, horizon, max_memory, max_work)
    solution = solve_quietly(problem, rtol, horizon, budget, progress)
    if not solution.converged:
        low, high = solution.risk_lower, solution.risk_upper
        warnings.warn(
            f"R* lies in [{low:.6g}, {high:.6g}], which is {(high - low) / high:.2g} wide where "
            f"rtol={rtol:g} was asked for; raise max_work and max_memory, or rtol",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution


def check_arguments(
    problem: object, rtol: object, horizon: object, max_memory: object, max_work: object
) -> tuple[float, int | None, Budget]:
    if not isinstance(problem, Problem):
        kind = type(problem).__name__
        raise InputError(f"problem: must be a cpid.Problem, not {kind}; see Problem.from_dict")
    steps = None if horizon is None else whole_number(horizon, "horizon", 0, 10**15)
    budget = Budget(
        number(max_memory, "max_memory", above=0), number(max_work, "max_work", above=0)
    )
    return number(rtol, "rtol", above=0, below=1), steps, budget


def solve_quietly(
    problem: Problem, rtol: float, horizon: int | None, budget: Budget, progress: bool = False
) -> Solution:
    """`solve` for arguments that are known to be good, with no warning."""
    with Ticker(progress) as ticker:

        def report(width: float, nodes: int) -> None:
            ticker.show(f"the bracket is {width:.2g} wide with {nodes:,} nodes; rtol is {rtol:g}")

        if problem.M > MOST_EXACT and (horizon is None or not is_short(problem, horizon)):
            from cpid._solver.many import solve_many

            bracket, rule, tuned = solve_many(problem, rtol, horizon, budget, report)
        elif horizon is None:
            bracket, rule, tuned = _solve_endless(problem, rtol, budget, report)
        else:
            bracket, rule, tuned = *_solve_truncated(problem, rtol, horizon, budget, report), False
    return Solution(
        problem=problem,
        rtol=rtol,
        horizon=horizon,
        risk_lower=float(bracket.lower),
        risk_upper=float(bracket.upper),
        converged=bool(bracket.meets(rtol, problem)),
        certified=bool(bracket.certified),
        tuned=tuned,
        _rule=rule,
        _planes=bracket.planes,
        _mesh=bracket.mesh,
        _values=bracket.values,
    )


def _solve_endless(
    problem: Problem, rtol: float, budget: Budget, report: Report
) -> tuple[Bracket, Rules, bool]:
    bracket = Refinement(problem, rtol, None, budget).run(report)
    planes = [facets(bracket.planes, problem.a, j) for j in range(problem.M)]
    if not bracket.meets(max(rtol, _WORTH_TUNING), problem):
        from cpid._solver.tuning import Tuner

        if rule := Tuner(problem, bracket.upper).choose(planes):
            return bracket, rule, True
    return bracket, make_rule(problem.a, [planes], None), False


def _solve_truncated(
    problem: Problem, rtol: float, horizon: int, budget: Budget, report: Report
) -> tuple[Bracket, Rules]:
    short = is_short(problem, horizon)
    # Where histories can be listed, the mesh serves only `value_lower` and the control variate.
    bracket = Refinement(problem, rtol, horizon, budget).run(report, work=0.3 if short else np.inf)
    if short:
        lower, upper, by_stage = enumerate_histories(problem, horizon)
        planes = by_stage[-1] if by_stage else bracket.planes[:0]
        bracket = replace(bracket, lower=lower, upper=upper, planes=planes)
    assert bracket.stages is not None
    stages = _nested(problem, by_stage if short else bracket.stages())
    bracket = replace(bracket, planes=np.vstack([bracket.planes, *stages[-1]]))
    return bracket, make_rule(problem.a, stages, horizon)


def _nested(problem: Problem, by_stage: Iterable[Floats]) -> list[list[Floats]]:
    """Facets for 0, 1, ... steps left. A strategy that needs fewer steps is always available."""
    stages = [[np.empty((0, problem.M + 1))] * problem.M]
    for planes in by_stage:
        fewer = enumerate(stages[-1])
        stages.append([facets(np.vstack([old, planes]), problem.a, j) for j, old in fewer])
    return stages

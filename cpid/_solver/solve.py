"""`cpid.solve`: from a problem to bounds on R*, V and the rule."""

import warnings
from dataclasses import replace

import numpy as np

from cpid._errors import ConvergenceWarning, InputError
from cpid._model.kernels.rule import Rules
from cpid._model.model import Model
from cpid._model.problem import Problem
from cpid._model.rule import make_rule
from cpid._model.validation import number, whole_number
from cpid._progress import Ticker
from cpid._solver import constants
from cpid._solver.bracket import Bracket
from cpid._solver.budget import MAX_MEMORY, MAX_WORK, Budget
from cpid._solver.mesh.refine import Refinement
from cpid._solver.planes.exact import enumerate_histories, is_short
from cpid._solver.planes.facets import facets
from cpid._solver.solution import Solution
from cpid._types import Floats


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
        max_work: The billions of operations that it may spend in all; each is about a second.
        progress: Report on stderr once the work has taken a few seconds.

    If a budget runs out, the bracket is still valid; `converged` is false and a
    `ConvergenceWarning` is issued.

    >>> coins = [{"family": "bernoulli", "prob": q} for q in (0.5, 0.8)]
    >>> solution = solve(Problem.shiryaev(*coins, p=0.05, c=0.02))
    >>> round(solution.risk, 2), solution.decide([0.05, 0.95])
    (0.28, 1)
    """
    rtol, horizon, budget = check_arguments(problem, rtol, horizon, max_memory, max_work)
    with Ticker(progress) as budget.ticker:
        solution = solve_quietly(problem, rtol, horizon, budget)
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


def solve_quietly(problem: Problem, rtol: float, horizon: int | None, budget: Budget) -> Solution:
    """`solve` for arguments that are known to be good, with no warning."""
    model = problem._model
    if model.size > constants.MOST_FOR_HULLS and (horizon is None or not is_short(model, horizon)):
        from cpid._solver.many.solve import solve_many

        bracket, rule, tuned = solve_many(problem, rtol, horizon, budget)
    elif horizon is None:
        bracket, rule, tuned = _solve_endless(problem, rtol, budget)
    else:
        bracket, rule, tuned = *_solve_truncated(problem, rtol, horizon, budget), False
    return Solution(
        problem=problem,
        rtol=rtol,
        horizon=horizon,
        risk_lower=float(bracket.lower),
        risk_upper=float(bracket.upper),
        converged=bool(bracket.meets(rtol, model)),
        certified=bool(bracket.certified),
        tuned=tuned,
        _rule=rule,
        _planes=bracket.planes,
        _mesh=bracket.mesh,
        _values=bracket.values,
        _proofs=(bracket.values_proof, bracket.lower_proof, bracket.upper_proof),
    )


def _solve_endless(problem: Problem, rtol: float, budget: Budget) -> tuple[Bracket, Rules, bool]:
    model = problem._model
    tuning = constants.TUNING_SHARE * budget.max_work >= constants.LEAST_TUNING_WORK
    bracket = Refinement(problem, rtol, None, budget).run(tuning=tuning)
    planes = _facets(model, [bracket.planes] * problem.M, budget)
    if tuning and not bracket.meets(max(rtol, constants.WORTH_TUNING), model):
        from cpid._solver.many.tuning import Tuner

        if rule := Tuner(problem, bracket.upper, budget).choose(planes):
            return bracket, rule, True
    return bracket, make_rule(model.stopping, [planes], None), False


def _solve_truncated(
    problem: Problem, rtol: float, horizon: int, budget: Budget
) -> tuple[Bracket, Rules]:
    model = problem._model
    short = is_short(model, horizon)
    # Where histories can be listed, the mesh serves only `value_lower` and the control variate.
    bracket = Refinement(problem, rtol, horizon, budget).run(work=0.3 if short else np.inf)
    if short:
        lower, upper, by_stage = enumerate_histories(model, horizon, budget)
        planes = by_stage[-1] if by_stage else bracket.planes[:0]
        bracket = replace(bracket, lower=lower, upper=upper, planes=planes)
    assert bracket.stages is not None
    # Facets for 0, 1, ... steps left. A strategy that needs fewer steps is always available.
    stages = [[np.empty((0, model.size))] * problem.M]
    for planes in by_stage if short else bracket.stages():
        stages.append(_facets(model, [np.vstack([old, planes]) for old in stages[-1]], budget))
    bracket = replace(bracket, planes=np.vstack([bracket.planes, *stages[-1]]))
    return bracket, make_rule(model.stopping, stages, horizon)


def _facets(model: Model, planes: list[Floats], budget: Budget) -> list[Floats]:
    """Of the planes for each decision, those that bound its stopping region."""
    budget.spend(10 * sum(map(np.size, planes)))
    corners = model.hidden.first_states[1:].tolist()
    return [facets(planes[j], model.stopping, j, corner) for j, corner in enumerate(corners)]

"""`cpid.solve`: from a problem to bounds on R*, V and the rule."""

import warnings

from cpid._errors import ConvergenceWarning, InputError
from cpid._model.problem import Problem
from cpid._model.validation import number, suggestion, whole_number
from cpid._progress import Ticker
from cpid._solver import constants
from cpid._solver.budget import MAX_MEMORY, MAX_WORK, Budget
from cpid._solver.mesh.refine import Refinement
from cpid._solver.mesh.solve import to_solution
from cpid._solver.method import AUTO, METHODS, MOST_SEED, Method
from cpid._solver.planes.exact import is_short
from cpid._solver.solution import Solution


def solve(
    problem: Problem,
    rtol: float = 1e-3,
    horizon: int | None = None,
    *,
    method: str = "auto",
    seed: int = 0,
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
    progress: bool = True,
) -> Solution:
    """Find the Bayes-optimal rule, with a lower and an upper bound on its risk R*.

    Args:
        problem: What to solve.
        rtol: Refine until (risk_upper - risk_lower) / risk_upper is at most this.
        horizon: The number of observations by which the rule must decide. Default: no limit.
        method: "mesh" proves its bounds, but is slow to narrow them beyond about five states.
            "sampled" takes hundreds of states, and gives a confidence bracket of about 1%.
            "auto" keeps the mesh where that reaches `rtol`, and otherwise takes the better.
        seed: Of the sampled method's paths.
        max_memory: The gigabytes that the solver may use.
        max_work: The billions of operations that it may spend in all; each is about a second.
        progress: Report on stderr once the work has taken a few seconds.

    Returns:
        The bounds, V and the rule. Its `method` is the one that was used.

    If a budget runs out, the bracket is still valid; `converged` is false and a
    `ConvergenceWarning` is issued.

    Examples:
        >>> solution = cpid.solve(problem, rtol=0.01)
        >>> round(solution.risk), solution.converged, solution.certified
        (4, True, True)
    """
    rtol, horizon, budget = check_arguments(problem, rtol, horizon, max_memory, max_work)
    with Ticker(progress) as budget.ticker:
        solution = solve_quietly(problem, rtol, horizon, budget, check_method(method, seed))
    if not solution.converged:
        low, high = solution.risk_lower, solution.risk_upper
        claim = "the confidence bracket for R* is" if solution.tuned else "R* lies in"
        budgets = "max_work" if solution.tuned else "max_work and max_memory"
        warnings.warn(
            f"{claim} [{low:.6g}, {high:.6g}], whose relative width is {1 - low / high:.2g} "
            f"where rtol={rtol:g} was asked for; raise {budgets}, or rtol",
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


def check_method(method: object, seed: object) -> Method:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method: unknown method {method!r}{suggestion(method, METHODS)}")
    return Method(method, whole_number(seed, "seed", 0, MOST_SEED))


def solve_quietly(
    problem: Problem, rtol: float, horizon: int | None, budget: Budget, method: Method = AUTO
) -> Solution:
    """`solve` for arguments that are known to be good, with no warning."""
    model, forced = problem._model, method.name == "mesh"
    method.check(model.size)

    def sampled() -> Solution:
        from cpid._solver.sampled.solve import solve_sampled

        return solve_sampled(problem, rtol, horizon, method.seed, budget)

    if method.name == "sampled" or model.size > constants.MOST_MESHED:
        return sampled()
    if horizon is not None and is_short(model, horizon):
        # Here the mesh serves only `value_lower` and the control variate.
        refinement = Refinement(model, rtol, horizon, budget, problem.is_hypothesis_test)
        return to_solution(problem, refinement, refinement.run(work=0.3), listed=True)
    few = model.size <= constants.MOST_FOR_HULLS
    if not (few or forced or _mesh_may_reach(problem, rtol, horizon, budget)):
        return sampled()
    kept = constants.KEPT_FOR_SAMPLING * budget.max_work
    kept *= not forced and kept >= constants.FIRST_STAGE
    refinement = Refinement(model, rtol, horizon, budget, problem.is_hypothesis_test)
    bracket = refinement.run(kept=kept)
    if kept and not bracket.meets(max(rtol, constants.WORTH_SAMPLING), model):
        other = sampled()
        if other.risk_upper - other.risk_lower < bracket.upper - bracket.lower:
            return other
    return to_solution(problem, refinement, bracket, listed=False)


def _mesh_may_reach(problem: Problem, rtol: float, horizon: int | None, budget: Budget) -> bool:
    """Refine a little, and see how much work `rtol` would take if the gap fell as it should."""
    model = problem._model
    trial = Budget(budget.max_memory, min(constants.TRIAL_MESH_WORK, 0.1 * budget.max_work))
    bracket = Refinement(model, rtol, horizon, trial).run()
    budget.spend(1e9 * trial.work)
    if bracket.meets(rtol, model):
        return True
    # In d dimensions, halving the gap takes 2 ** (d / 2) times the nodes.
    growth = (bracket.width / rtol) ** ((model.size - 1) / 2)
    return bracket.width < constants.HOPELESS and trial.work * growth < budget.left / 2

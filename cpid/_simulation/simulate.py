"""`cpid.simulate`: what a solution's rule does on paths drawn from the model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cpid._errors import ConvergenceWarning, InputError, ModelWarning
from cpid._model.model import Model
from cpid._model.problem import Problem
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.kernels.sums import BELIEF
from cpid._simulation.optimal import OptimalRules, equal_chances
from cpid._simulation.plan import Plan, read_truth
from cpid._simulation.reduced import controlled_risk, has_control
from cpid._simulation.screen import MOST_RULES
from cpid._simulation.tally import Tally, tally_range
from cpid._solver.solution import Solution
from cpid._types import Floats

if TYPE_CHECKING:
    import pandas as pd

Truth = Problem | Mapping[str, Any] | Sequence[Any] | None

_FEWEST, _FIRST_TRY = 32, 256
_IMPLAUSIBLE = 5  # standard errors
IDEALISED = (
    "a trained rule's figures here are those of an idealised problem of scores, not of your rows; "
    "cpid.backtest measures it on rows"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcome:
    """Means over simulated paths, each with its standard error. Get one from `cpid.simulate`."""

    paths: int
    capped: int
    """How many paths reached `max_steps`. They were made to decide there, and are counted."""
    risk: float
    """The mean cost."""
    risk_se: float
    false_alarm_rate: float
    """The chance of an alarm before the change."""
    false_alarm_rate_se: float
    misidentification_rate: float
    """The chance of an alarm after the change that names the wrong alternative."""
    misidentification_rate_se: float
    delay: float
    """The mean steps from the change to the alarm; a false alarm counts as 0."""
    delay_se: float
    conditional_delay: float
    """The mean delay on the paths with no false alarm."""
    conditional_delay_se: float
    delay_quantiles: Floats
    """Its median, 90th and 99th centiles on those paths; above 128 steps, to within 0.8%."""
    confusion: Floats
    """Chances, with a row for the regime in force at the alarm and a column for the decision."""
    confusion_se: Floats
    reduced_risk: float
    """`risk` again, and below the two rates, with less variance. NaN off the assumed model."""
    reduced_risk_se: float
    reduced_false_alarm_rate: float
    reduced_false_alarm_rate_se: float
    reduced_misidentification_rate: float
    reduced_misidentification_rate_se: float
    per_path: "pd.DataFrame | None" = None
    """If asked for, a row for each path: `change_step`, the `regime` that it changes to,
    `stop_step`, `decision` and `cost`. A false alarm is a stop before the change.
    """

    def __repr__(self) -> str:
        names = ("risk", "reduced_risk", "false_alarm_rate", "misidentification_rate", "delay")
        lines = [f"  {n:23} {getattr(self, n):.6g} ± {getattr(self, n + '_se'):.2g}" for n in names]
        capped = f", {self.capped:,} of them capped" if self.capped else ""
        return "\n".join([f"Outcome of {self.paths:,} paths{capped}", *lines])


def simulate(
    solution: Solution,
    paths: int | None = None,
    seed: int = 0,
    *,
    standard_error: float | None = None,
    reduced_standard_error: float | None = None,
    truth: Truth = None,
    change_time: int | None = None,
    per_path: bool = False,
    max_steps: int | None = None,
    progress: bool = True,
) -> Outcome:
    """Draw streams from the model, run the solution's rule on each, and add up what it cost.

    Args:
        solution: From `cpid.solve`.
        paths: How many to draw; 100,000 by default. With a standard error to reach, the most.
        seed: The same seed gives the same paths, on any number of cores.
        standard_error: Draw paths until `risk_se` is at most this.
        reduced_standard_error: Draw paths until `reduced_risk_se` is at most this.
        truth: What to draw from, in place of what the rule assumes: a `Problem`, a mapping of the
            keys that differ, or a list of laws. The costs stay the solution's.
        change_time: Make this observation the first changed one on every path; they count from 1.
        per_path: Keep what happened on each path, as `Outcome.per_path`.
        max_steps: The length at which a path is made to decide; see `Outcome.capped`.
        progress: Report on stderr once the work has taken a few seconds.

    Returns:
        The mean cost, the error rates and the delay, each with its standard error.

    Examples:
        >>> outcome = cpid.simulate(solution, paths=20_000)
        >>> round(outcome.delay), outcome.false_alarm_rate < 0.02
        (3, True)
    """
    aims = standard_error, reduced_standard_error
    plan = Plan(paths, seed, *aims, None, max_steps, change_time, per_path=bool(per_path))
    plan = check_plan(solution, plan, truth)
    with Ticker(progress) as ticker:
        (outcome,) = simulate_together([solution], plan, ticker)
    for trouble in _troubles(solution, outcome, plan):
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
    return outcome


def check_plan(solution: Any, plan: Plan, truth: Any, own_rules: Sequence[str] = ()) -> Plan:
    if not isinstance(solution, Solution):
        raise InputError(f"solution: must come from cpid.solve, not be a {type(solution).__name__}")
    if solution.problem._scoring:
        if refused := ["truth"] * (truth is not None) + [f"rules.{name}" for name in own_rules]:
            raise InputError(
                f"{refused[0]}: a trained rule's problem is one of scores, not of readings; "
                "use cpid.backtest on rows that you record or draw"
            )
        warnings.warn(IDEALISED, ModelWarning, stacklevel=3)
    return plan._replace(truth=read_truth(solution.problem, truth)).checked()


def sampler_for(problem: Problem, plan: Plan, weighted: bool = False) -> Sampler:
    """The plan's paths. See `OptimalRules` for `weighted`."""
    if plan.change_time and problem.is_hypothesis_test:
        raise InputError("change_time: a hypothesis test has no change to wait for")
    model = equal_chances(problem) if weighted else problem._model
    options: dict[str, Any] = {"change_time": plan.change_time, "chain": problem._model}
    return Sampler(model, plan.seed, plan.truth, **options)


def _troubles(solution: Solution, outcome: Outcome, plan: Plan) -> list[str]:
    found = []
    low, high = solution.risk_lower, solution.risk_upper
    slack = _IMPLAUSIBLE * outcome.reduced_risk_se + 1e-9 * high
    if outcome.capped:
        found.append(f"{outcome.capped:,} paths reached max_steps and were made to decide there")
    elif (
        not solution.tuned and max(low - outcome.reduced_risk, outcome.reduced_risk - high) > slack
    ):
        found.append(
            f"reduced_risk is {outcome.reduced_risk:.6g}, but the rule's risk lies in [{low:.6g}, "
            f"{high:.6g}]: the standard errors miss a rare, costly event; draw more paths"
        )
    for aim, reached in (
        (plan.standard_error, outcome.risk_se),
        (plan.reduced_standard_error, outcome.reduced_risk_se),
    ):
        if aim and not reached <= aim:
            found.append(f"the standard error is {reached:.2g}, not {aim:g}; allow more paths")
    return found


def simulate_together(
    solutions: Sequence[Solution], plan: Plan, ticker: Ticker | None = None
) -> list[Outcome]:
    """Simulate each solution as `simulate` would alone, sharing the paths that are the same."""
    groups: dict[tuple[Any, ...], list[int]] = {}
    for k, solution in enumerate(solutions):
        problem, model = solution.problem, solution.problem._model
        if is_weighted(solution):
            key: tuple[Any, ...] = problem.p0, problem._prior.p[0]
        else:
            arrays = model.start, model.transitions, model.running / model.running.max()
            key = tuple(array.tobytes() for array in arrays)
        # A network's rule runs alone, on the same paths; so does one whose paths are kept.
        alone = (solution.tuned or plan.per_path) and k + 1
        kind = model.regime.tobytes(), model.space, problem.is_hypothesis_test
        groups.setdefault((*key, *kind, alone), []).append(k)
    outcomes: dict[int, Outcome] = {}
    for group in groups.values():
        for part in np.array_split(group, math.ceil(len(group) / MOST_RULES)):
            found = _simulate_group([solutions[k] for k in part], plan, ticker or Ticker(False))
            outcomes.update(zip(part, found, strict=True))
    return [outcomes[k] for k in range(len(solutions))]


def is_weighted(solution: Solution) -> bool:
    """Whether its rule runs on the beliefs of `equal_chances`, alone or with others.

    Those do not give the posterior cost of its delay, so the control must reduce the variance.
    """
    return len(solution.problem.start) == solution.problem.M + 1 and has_control(solution)


def _simulate_group(solutions: list[Solution], plan: Plan, ticker: Ticker) -> list[Outcome]:
    first, weighted = solutions[0].problem, is_weighted(solutions[0])
    sampler = sampler_for(first, plan, weighted)
    own_mu = (
        not isinstance(plan.truth, Model) and len({s.problem.nu.tobytes() for s in solutions}) > 1
    )
    tallies: dict[int, Tally] = {}
    waiting, done = list(range(len(solutions))), 0
    wanted = plan.most_paths
    if plan.standard_error:
        wanted = min(wanted, 2 * sampler.batch)
    elif plan.reduced_standard_error:
        wanted = min(wanted, _FIRST_TRY)
    while waiting:
        some = [solutions[k] for k in waiting]
        rules = OptimalRules(some, [plan.cap(each) for each in some], weighted, own_mu)
        batch = partial(rules.tally, columns=BELIEF * plan.per_path)
        more = tally_range(batch, sampler, done, wanted, ticker)
        for place, k in enumerate(waiting):
            tallies[k] = tallies[k] + more[place] if done else more[place]
        if wanted == plan.most_paths:
            break
        waiting = [k for k in waiting if _needs_more(solutions[k], tallies[k], plan)]
        done, wanted = wanted, min(plan.most_paths, wanted + max(sampler.batch, wanted // 4))
    # The control follows each rule's own beliefs, whose paths depend on nu and on c's proportions.
    keys = [
        (s.problem.nu.tobytes(), (s.problem._c / s.problem._c.max()).tobytes()) for s in solutions
    ]
    own = {key: sampler_for(solutions[keys.index(key)].problem, plan) for key in set(keys)}
    return [_outcome(s, tallies[k], own[keys[k]], plan, ticker) for k, s in enumerate(solutions)]


def _needs_more(solution: Solution, tally: Tally, plan: Plan) -> bool:
    found = tally.estimates()
    reduced_aim = None if has_control(solution) else plan.reduced_standard_error
    aims = {"risk_se": plan.standard_error, "reduced_risk_se": reduced_aim}
    return any(aim and found[name] > aim for name, aim in aims.items())


def _outcome(
    solution: Solution, tally: Tally, sampler: Sampler, plan: Plan, ticker: Ticker
) -> Outcome:
    problem, found = solution.problem, tally.estimates()
    del found["run_length"], found["run_length_se"]
    aim = plan.reduced_standard_error or found["risk_se"] / 11
    void = is_weighted(solution) and any(len(set(a.tolist())) > 1 for a in (problem.nu, problem._c))
    if not plan.as_assumed:
        found |= {name: math.nan for name in found if name.startswith("reduced")}
    elif void or (has_control(solution) and found["reduced_risk_se"] > aim):
        # A step with the control costs some fifty plain ones, so by default it gets fewer paths.
        most = plan.most_paths if plan.reduced_standard_error else max(tally.paths // 25, _FEWEST)
        risk, error = controlled_risk(solution, sampler, plan.cap(solution), aim, most, ticker)
        if void or error < found["reduced_risk_se"]:
            found |= {"reduced_risk": risk, "reduced_risk_se": error}
    if plan.per_path:
        import pandas as pd

        found["per_path"] = pd.DataFrame(tally.per_path(sampler)).rename_axis("path")
    confusion = tally.confusion / tally.paths
    return Outcome(
        paths=tally.paths,
        capped=tally.capped,
        confusion=confusion,
        confusion_se=np.sqrt(confusion * (1 - confusion) / max(tally.paths - 1, 1)),
        **found,
    )

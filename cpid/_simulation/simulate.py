"""`cpid.simulate`: what a solution's rule does on paths drawn from the model."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpid._errors import ConvergenceWarning, InputError
from cpid._model.coarse import partition
from cpid._model.validation import number, whole_number
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.optimal import OptimalRules
from cpid._simulation.plan import MOST_PATHS, Plan, read_truth
from cpid._simulation.reduced import reduced_costs
from cpid._simulation.screen import MOST_RULES
from cpid._simulation.tally import Tally
from cpid._solver.method import MOST_SEED
from cpid._solver.solution import Solution
from cpid._threads import run_all, thread_count
from cpid._types import Floats

_REDUCED_BATCH = 64
_FEWEST = 32
_IMPLAUSIBLE = 5  # standard errors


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
    confusion: Floats
    """Chances, with a row for the regime in force at the alarm and a column for the decision."""
    confusion_se: Floats
    reduced_risk: float
    """`risk` again, and below the two rates, with less variance. NaN under a different `truth`."""
    reduced_risk_se: float
    reduced_false_alarm_rate: float
    reduced_false_alarm_rate_se: float
    reduced_misidentification_rate: float
    reduced_misidentification_rate_se: float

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
    truth: Sequence[Any] | None = None,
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
        truth: Laws to draw from, in place of those that the rule assumes.
        max_steps: The length at which a path is made to decide; see `Outcome.capped`.
        progress: Report on stderr once the work has taken a few seconds.

    Returns:
        The mean cost, the error rates and the delay, each with its standard error.

    Examples:
        >>> outcome = cpid.simulate(solution, paths=20_000)
        >>> round(outcome.delay), outcome.false_alarm_rate < 0.02
        (3, True)
    """
    plan = check_plan(solution, paths, seed, truth, max_steps)
    for key, aim in (
        ("standard_error", standard_error),
        ("reduced_standard_error", reduced_standard_error),
    ):
        if aim is not None:
            plan = plan._replace(**{key: number(aim, key, above=0)})  # type: ignore[arg-type]
    if plan.truth and plan.reduced_standard_error:
        raise InputError("reduced_standard_error: there is no reduced estimate under another truth")
    with Ticker(progress) as ticker:
        (outcome,) = simulate_together([solution], plan, ticker)
    for trouble in _troubles(solution, outcome, plan):
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
    return outcome


def check_plan(solution: Any, paths: Any, seed: Any, truth: Any, max_steps: Any) -> Plan:
    if not isinstance(solution, Solution):
        raise InputError(f"solution: must come from cpid.solve, not be a {type(solution).__name__}")
    return Plan(
        paths=None if paths is None else whole_number(paths, "paths", 1, MOST_PATHS),
        seed=whole_number(seed, "seed", 0, MOST_SEED),
        truth=read_truth(solution.problem, truth),
        max_steps=None if max_steps is None else whole_number(max_steps, "max_steps", 1, 2**53),
    )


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
        model = solution.problem._model
        key = (
            model.start.tobytes(),
            model.transitions.tobytes(),
            model.regime.tobytes(),
            model.space,
            solution.tuned and k + 1,  # A network's rule runs alone, on the same paths.
        )
        groups.setdefault(key, []).append(k)
    outcomes: dict[int, Outcome] = {}
    for group in groups.values():
        sampler = Sampler(solutions[group[0]].problem._model, plan.seed, plan.truth)
        for part in np.array_split(group, math.ceil(len(group) / MOST_RULES)):
            found = _simulate_group(
                [solutions[k] for k in part], sampler, plan, ticker or Ticker(False)
            )
            outcomes.update(zip(part, found, strict=True))
    return [outcomes[k] for k in range(len(solutions))]


def _simulate_group(
    solutions: list[Solution], sampler: Sampler, plan: Plan, ticker: Ticker
) -> list[Outcome]:
    tallies: dict[int, Tally] = {}
    waiting, done = list(range(len(solutions))), 0
    wanted = plan.most_paths
    if plan.standard_error:
        wanted = min(wanted, 2 * sampler.batch)
    elif plan.reduced_standard_error:
        wanted = min(wanted, 4 * _REDUCED_BATCH)
    while waiting:
        rules = OptimalRules(
            [solutions[k] for k in waiting], [plan.cap(solutions[k]) for k in waiting]
        )
        more = tally_range(rules.tally, sampler, done, wanted, ticker)
        for place, k in enumerate(waiting):
            tallies[k] = tallies[k] + more[place] if done else more[place]
        if wanted == plan.most_paths:
            break
        waiting = [k for k in waiting if _needs_more(solutions[k], tallies[k], plan)]
        done, wanted = wanted, min(plan.most_paths, wanted + max(sampler.batch, wanted // 4))
    return [_outcome(s, tallies[k], sampler, plan, ticker) for k, s in enumerate(solutions)]


def _needs_more(solution: Solution, tally: Tally, plan: Plan) -> bool:
    found = tally.estimates()
    reduced_aim = None if _has_control(solution) else plan.reduced_standard_error
    aims = {"risk_se": plan.standard_error, "reduced_risk_se": reduced_aim}
    return any(aim and found[name] > aim for name, aim in aims.items())


def tally_range(
    tally: Callable[[Sampler, int, int], Tally],
    sampler: Sampler,
    first: int,
    stop: int,
    ticker: Ticker,
) -> Tally:
    """Tally a range of paths in batches, on all cores, and add the batches up in order."""
    total = None

    def tally_batch(start: int) -> Tally:
        ticker.show(f"simulated {start:,} of {stop:,} paths")
        return tally(sampler, start, min(sampler.batch, stop - start))

    # Threads that rest between waves can be slow to wake, so waves are long.
    starts, wave = range(first, stop, sampler.batch), 64 * thread_count()
    for k in range(0, len(starts), wave):
        for part in run_all(tally_batch, starts[k : k + wave]):
            total = part if total is None else total + part
    assert total is not None
    return total


def _outcome(
    solution: Solution, tally: Tally, sampler: Sampler, plan: Plan, ticker: Ticker
) -> Outcome:
    found = tally.estimates()
    del found["run_length"], found["run_length_se"]
    aim = plan.reduced_standard_error or found["risk_se"] / 11
    if plan.truth:
        # The posterior is no longer the true conditional law.
        found |= {name: math.nan for name in found if name.startswith("reduced")}
    elif _has_control(solution) and found["reduced_risk_se"] > aim:
        # A step with the control costs some fifty plain ones, so by default it gets fewer paths.
        most = plan.most_paths if plan.reduced_standard_error else max(tally.paths // 25, _FEWEST)
        risk, error = _controlled(solution, sampler, plan.cap(solution), aim, most, ticker)
        if error < found["reduced_risk_se"]:
            found |= {"reduced_risk": risk, "reduced_risk_se": error}
    confusion = tally.confusion / tally.paths
    return Outcome(
        paths=tally.paths,
        capped=tally.capped,
        confusion=confusion,
        confusion_se=np.sqrt(confusion * (1 - confusion) / max(tally.paths - 1, 1)),
        **found,
    )


def _has_control(solution: Solution) -> bool:
    """Whether V is known well enough to be worth using as a control variate."""
    space = solution.problem._space
    # The control has mean zero only if every signal's probability is known.
    listed = not space.discrete or space.alphabet[2].max() < 1e-12
    return listed and solution.method == "mesh" and solution.risk_lower > 0.9 * solution.risk_upper


def _unseen(solution: Solution, paths: int) -> float:
    """What events too rare to be on so many paths could add to the controlled estimate."""
    problem = solution.problem
    # An observation that the signals blur could surprise by a step's cost or so.
    found = 0.0 if partition(problem._space).whole else problem.c / paths
    if solution.horizon:
        # The planes are the first step's, so they misjudge what the horizon will force.
        model = problem._model
        ahead = model.start @ np.linalg.matrix_power(model.transitions, solution.horizon)
        unchanged = float(ahead @ model.hidden.unchanged)
        found += float(problem.a[0].min()) * min(unchanged, 1 / paths)
        # With fewer stages, the horizon is too far off to matter, or else the budget ran out.
        if solution._stage(None) == solution.horizon:
            found += float(problem.a[1:].max(0).min()) / paths
    return found


def _controlled(
    solution: Solution, sampler: Sampler, cap: int, aim: float, most: int, ticker: Ticker
) -> tuple[float, float]:
    """Double the paths until the standard error is at most `aim`, or there are `most`."""
    costs, wanted = np.empty(0), min(most, _REDUCED_BATCH)
    while wanted < most and _unseen(solution, wanted) > aim:
        wanted = min(most, 2 * wanted)
    while True:
        # No path's cost depends on its batch, and a longer one meets fewer new nodes.
        step = max(_REDUCED_BATCH, min(-((len(costs) - wanted) // thread_count()), sampler.batch))
        spans = [(n, min(step, wanted - n)) for n in range(len(costs), wanted, step)]
        parts = run_all(lambda span: reduced_costs(solution, sampler, cap, *span), spans)
        costs = np.concatenate([costs, *parts])
        spread = costs.std(ddof=1) / math.sqrt(wanted) if wanted > 1 else math.inf
        error = math.hypot(spread, _unseen(solution, wanted))
        if error <= aim or wanted == most:
            return float(costs.mean()), error
        ticker.show(f"the reduced estimate's standard error is {error:.2g} after {wanted:,} paths")
        wanted = min(most, 2 * wanted)

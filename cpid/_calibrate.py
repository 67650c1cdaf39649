"""`cpid.calibrate`: from limits on the error rates to the costs that meet them.

The costs are the Lagrange multipliers of "least delay, subject to the limits": a rule that is
optimal for some costs, and whose rates equal the limits, has the least delay of all that meet them.
A rate counts every error of its kind alike, so its multiplier is one cost for them all.
Each rate falls about in inverse proportion to its cost, which makes a secant search in logs quick.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpid._errors import InputError, ModelWarning
from cpid._model.problem import Problem
from cpid._model.validation import number, whole_number
from cpid._monitor.monitor import Monitor
from cpid._progress import Ticker
from cpid._simulation.plan import DEFAULT_PATHS, MOST_PATHS, Plan
from cpid._simulation.simulate import IDEALISED, Outcome, simulate_together
from cpid._solver.budget import MAX_MEMORY, MAX_WORK, Budget
from cpid._solver.method import MOST_SEED, Method
from cpid._solver.solution import Solution
from cpid._solver.solve import check_arguments, check_method, solve_quietly
from cpid._types import Floats

_COSTS = ("false_alarm", "misidentification")
_RATES = ("false_alarm_rate", "misidentification_rate")
# Costs are searched between these multiples of the least c.
_LEAST, _MOST = math.log(1e-3), math.log(1e10)
_ROUGH_RTOL = 0.02
# Aim this many standard errors inside the limits, so that fresh paths should confirm them.
_MARGIN = 3.5
_ATTEMPTS = 3
# The search ends when the delay is within this share of the least possible.
_TOLERANCE = 0.004
ONLY_UNDER_THE_MODEL = "the limits hold only if the data follow the model; `backtest` checks that"


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """What `cpid.calibrate` found."""

    solution: Solution
    """Its `problem` has the costs."""
    outcome: Outcome
    """A simulation on paths that the search never saw."""
    confirmed: bool
    """Whether the outcome's reduced rates are within the limits, under the problem's own laws.

    It is also false if the problem came from `fit`, and its own healthy rows refute the rule.
    """
    notes: tuple[str, ...] = ()
    """What became of costs that were unequal, or whose limit did not bind; also warned of."""

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    def __repr__(self) -> str:
        verdict = "confirmed" if self.confirmed else "NOT confirmed"
        parts = (
            f"Calibration, {verdict}; {ONLY_UNDER_THE_MODEL}",
            *self.notes,
            repr(self.problem),
            repr(self.outcome),
        )
        return "\n".join(parts)


def calibrate(
    problem: Problem,
    *,
    false_alarm_rate: float | None = None,
    misidentification_rate: float | None = None,
    rtol: float = 1e-3,
    horizon: int | None = None,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    progress: bool = True,
) -> Calibration:
    """Find the costs whose optimal rule meets limits on the error rates with the least delay.

    A rate with a limit gets one cost for all its errors, as no rule with unequal costs is faster.
    Where a limit does not bind, the given costs are kept unless they add delay. Those of a rate
    with no limit are left as they are. The limits hold under the problem's own laws and priors.

    Args:
        problem: Its laws, priors and c are kept. Where c has several costs, they weigh the delay.
        false_alarm_rate: The largest allowed chance of an alarm before the change.
        misidentification_rate: The same for an alarm after it that names the wrong alternative.
        rtol: As for `cpid.solve`.
        horizon: As for `cpid.solve`.
        method: As for `cpid.solve`.
        max_memory: As for `cpid.solve`.
        max_work: As for `cpid.solve`.
        paths: As for `cpid.simulate`.
        seed: As for `cpid.simulate`. The sampled method uses it too.
        progress: Report on stderr once the work has taken a few seconds.

    Returns:
        The solution with those costs, and a simulation of it on fresh paths.

    Examples:
        >>> import cpid
        >>> coins = [{"family": "bernoulli", "prob": q} for q in (0.2, 0.7)]
        >>> problem = cpid.Problem.shiryaev(*coins, p=0.05, c=0.1)
        >>> cpid.calibrate(problem, false_alarm_rate=0.05, rtol=0.02, paths=5000).confirmed
        True
    """
    rtol, horizon, budget = check_arguments(problem, rtol, horizon, max_memory, max_work)
    if problem._scoring:
        warnings.warn(IDEALISED, ModelWarning, stacklevel=2)
    given = zip(_RATES, (false_alarm_rate, misidentification_rate), strict=True)
    limits = np.array(
        [math.nan if x is None else number(x, key, above=0, below=1) for key, x in given]
    )
    if np.isnan(limits).all():
        raise InputError(f"give a limit on {' or '.join(_RATES)}")
    paths, seed = (
        whole_number(paths, "paths", 100, MOST_PATHS),
        whole_number(seed, "seed", 0, MOST_SEED - 9),
    )
    with Ticker(progress) as ticker:
        search = _Search(problem, limits, (horizon, check_method(method, seed)), budget, ticker)
        search.run(max(rtol, _ROUGH_RTOL), Plan(max(100, paths // 10), seed), 0, 30)
        for attempt in range(1, _ATTEMPTS + 1):
            settings = rtol, Plan(paths, seed), _MARGIN * attempt
            solution, notes = search.explain(search.run(*settings, 16), *settings)
            (outcome,) = simulate_together([solution], Plan(paths, seed + attempt), ticker)
            if confirmed := not (_rates(outcome)[0] > limits).any():
                break
    for note in notes:
        warnings.warn(note, stacklevel=2)
    if refuted := _refutation(solution, outcome, problem._healthy_rows):
        warnings.warn(refuted, ModelWarning, stacklevel=2)
        confirmed, notes = False, (*notes, refuted)
    return Calibration(solution, outcome, confirmed, notes)


def false_alarms_due(solution: Solution, outcome: Outcome, rows: int) -> float:
    """About how many a restarting monitor raises in so many healthy rows that follow the model.

    A false alarm and the change race each other, so their rates are in the ratio of their chances.
    """
    rate = max(outcome.reduced_false_alarm_rate, 0.0)
    return rows * min(1.0, solution.problem._model.hidden.hazard * rate / max(1 - rate, 1e-300))


def _refutation(solution: Solution, outcome: Outcome, healthy: Floats | None) -> str | None:
    from scipy.stats import poisson

    if healthy is None or solution.horizon is not None or solution.decide(solution.problem.start):
        return None
    raised = len(Monitor(solution, restart=True, skip_impossible=True).run(healthy))
    due = false_alarms_due(solution, outcome, len(healthy))
    # Twice the number allows for its being rough.
    if poisson.sf(raised - 1, 2 * due) >= 1e-3:
        return None
    return (
        f"the limits fail on the data: the {len(healthy):,} healthy rows that were fitted raise "
        f"{raised:,} alarms, where the model expects {due:.2g}; `train` allows for what they show"
    )


def _rates(outcome: Outcome) -> Floats:
    """Rows of rates and of their standard errors."""
    return np.array(
        [[getattr(outcome, f"reduced_{r}{end}") for r in _RATES] for end in ("", "_se")]
    )


class _Trial(NamedTuple):
    logs: Floats
    """Of the two costs, as multiples of c; NaN for costs that are kept as they were given."""
    solution: Solution
    outcome: Outcome
    over: Floats
    """The log of each rate over its aim."""
    spare: float
    """The costs times the rates left unused: no rule within the aims saves more in delay."""

    @property
    def delay_cost(self) -> float:
        """The mean delay, with each step at its alternative's c."""
        return self.outcome.risk - float((self.outcome.confusion * self.solution.problem.a).sum())

    @property
    def dual(self) -> float:
        """The Lagrangian dual, which is concave in the costs and greatest at the answer."""
        c, (rates, _) = self.solution.problem._model.least_c, _rates(self.outcome)
        priced = np.where(self.over != 0, c * np.exp(self.logs) * rates, 0).sum()
        return float(self.outcome.reduced_risk - priced - self.spare)


class _Search:
    def __init__(
        self,
        problem: Problem,
        limits: Floats,
        how: tuple[int | None, Method],
        budget: Budget,
        ticker: Ticker,
    ) -> None:
        self._budget, (self._horizon, self._method) = budget, how
        self._problem, self._limits, self._ticker = problem, limits, ticker
        self._free = ~np.isnan(limits) & [problem.p0 < 1, problem.M > 1]
        self._logs = np.log(np.where(self._free, 1 / limits, 1)).clip(_LEAST, _MOST)
        self._slopes = -np.eye(2)

    def _priced(self, logs: Floats) -> Problem:
        costs = {
            key: float(f"{self._problem._model.least_c * math.exp(log):.5g}")
            for key, log, free in zip(_COSTS, logs, self._free, strict=True)
            if free and not math.isnan(log)
        }
        return self._problem.replace(**costs)

    def _try(self, logs: Floats, rtol: float, plan: Plan, margin: float) -> _Trial:
        budget = replace(self._budget, ticker=self._ticker)
        solution = solve_quietly(self._priced(logs), rtol, self._horizon, budget, self._method)
        (outcome,) = simulate_together([solution], plan, self._ticker)
        rates, errors = _rates(outcome)
        self._ticker.show(f"false alarms {rates[0]:.3g}, wrong diagnoses {rates[1]:.3g}")
        aims = self._limits * np.maximum(0.5, 1 - margin * errors / (rates + 1e-300))
        over = np.where(self._free, np.log(rates / aims + 1e-3), 0)
        costs = solution.problem._model.least_c * np.exp(logs)
        spare = float(np.where(self._free, costs * (aims - rates), 0).sum())
        return _Trial(logs, solution, outcome, over, spare)

    def run(self, rtol: float, plan: Plan, margin: float, rounds: int) -> _Trial:
        """The trial with the least delay among those tried that meet the limits."""
        here = self._try(self._logs, rtol, plan, margin)
        met, radius = [], 1.0 if margin else 2.0
        tolerance = _TOLERANCE if margin else 5 * _TOLERANCE
        trial = here
        for _ in range(rounds):
            if (trial.over <= 0).all():
                met.append(trial)
                if trial.spare <= tolerance * trial.delay_cost:
                    break
            if ((trial.over > 0) & (trial.logs >= _MOST)).any():
                break
            step = self._step(here.over + tolerance, here.logs, radius)
            if not step.any():
                break
            trial = self._try(here.logs + step, rtol, plan, margin)
            # Broyden's update of how the log rates follow the log costs.
            self._slopes += np.outer(trial.over - here.over - self._slopes @ step, step) / (
                step @ step
            )
            if trial.dual >= here.dual - trial.solution.risk * 0.1 * tolerance:
                here, radius = trial, min(2 * radius, 3.0)
            else:
                radius = np.abs(step).max() / 2
        self._logs = here.logs
        if not met and (margin or (trial.logs >= _MOST).any()):
            k = int(trial.over.argmax())
            raise InputError(
                f"{_RATES[k]}: no rule was found that meets {self._limits[k]:g}; the last one "
                "tried gave "
                f"{_rates(trial.outcome)[0, k]:.3g}. Regimes that are hard to tell apart, or a "
                "horizon, limit the rates"
            )
        return min(met or [here], key=lambda each: each.delay_cost)

    def explain(
        self, best: _Trial, rtol: float, plan: Plan, margin: float
    ) -> tuple[Solution, tuple[str, ...]]:
        """Put back the given costs of a limit that does not bind, and say what was done."""
        notes = []
        for k in np.flatnonzero(self._free).tolist():
            key, limit, mine = _COSTS[k], f"the limit on {_RATES[k]}", np.arange(2) == k
            # A rate may also be well under its limit because it jumps as its cost changes.
            least = best
            if best.logs[k] > _LEAST and best.over[k] < math.log(0.8):
                least = self._try(np.where(mine, _LEAST, best.logs), rtol, plan, margin)
            if least.logs[k] <= _LEAST and (least.over <= 0).all():
                best = min(best, least, key=lambda each: each.delay_cost)
                kept = self._try(np.where(mine, np.nan, best.logs), rtol, plan, margin)
                no_slower = kept.delay_cost <= (1 + _TOLERANCE) * best.delay_cost
                if no_slower and (kept.over <= 0).all():
                    best = kept
                    notes.append(f"{limit} does not bind, so {key} is kept as it was given")
                else:
                    cost = getattr(best.solution.problem, key).max()
                    notes.append(
                        f"{limit} does not bind, so {key} falls to {cost:g}, which is quicker; "
                        "leave that limit out to keep the given costs"
                    )
            elif np.ptp(self._given(k)):
                notes.append(
                    f"{key} is now one cost for all, as {limit} counts every such error alike; "
                    "leave that limit out to keep unequal costs"
                )
        return best.solution, tuple(notes)

    def _given(self, k: int) -> Floats:
        a = self._problem.a
        return a[1:][~np.eye(self._problem.M, dtype=bool)] if k else a[0]

    def _step(self, over: Floats, logs: Floats, radius: float) -> Floats:
        """Newton's step within the radius, by one cost at a time so that either may be held."""
        step = np.zeros(2)
        for k in np.tile(np.flatnonzero(self._free), 30):
            missed = over[k] + self._slopes[k, 1 - k] * step[1 - k]
            low, high = max(-radius, _LEAST - logs[k]), min(radius, _MOST - logs[k])
            step[k] = np.clip(missed / max(-self._slopes[k, k], 0.05), low, high)
        return step

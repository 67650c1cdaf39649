"""`cpid.compare_rules`: the optimal rule beside the usual ones, on the same paths."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cpid._errors import InputError
from cpid._model.rule import NO_HORIZON
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.optimal import OptimalRules
from cpid._simulation.plan import AGAINST_F0, DEFAULT_PATHS, OPTIMAL, USUAL_RULES, Plan, read_rules
from cpid._simulation.simulate import check_plan, tally_range
from cpid._simulation.usual import UsualRule, tune_threshold
from cpid._solver.solution import Solution
from cpid._threads import run_all
from cpid._types import Floats

if TYPE_CHECKING:
    import xarray as xr

RATES = ("risk", "false_alarm_rate", "misidentification_rate", "delay")
_TUNING, _RUN_LENGTHS = 1, 2
_MOST_TUNING_PATHS = 20_000
# Run lengths get this many steps for each path that was asked for.
_STEPS_A_PATH = 1_000
_PILOT = 32
# The error of a difference between rules comes from its spread over this many groups of paths.
_GROUPS = 64

_Rule = OptimalRules | UsualRule


def compare_rules(
    solution: Solution,
    rules: Iterable[str] | Mapping[str, float | None] | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    *,
    truth: Sequence[Any] | None = None,
    max_steps: int | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Simulate the usual rules on the same paths as the solution's own.

    Args:
        solution: From `cpid.solve`.
        rules: Any of "posterior", "shiryaev", "shiryaev_roberts" and "cusum". Each gets the
            threshold with the least Bayes risk on separate paths, unless a mapping gives it one.
            The last two weigh the alternatives against f_0, so a hypothesis test cannot have them.
            Default: all that the problem can have.
        paths: As for `cpid.simulate`.
        seed: As for `cpid.simulate`.
        truth: As for `cpid.simulate`. Thresholds are still tuned under the assumed laws.
        max_steps: As for `cpid.simulate`.
        progress: As for `cpid.simulate`.

    Returns:
        Risks and rates along `rule`, and `run_length` when each `regime` holds from the start.
        Each has a standard error, such as `risk_se`. That of a rule's difference from the optimal
        one, such as `risk_paired_se`, is often much smaller, as they share their paths.

    Examples:
        >>> found = cpid.compare_rules(solution, ["cusum"], paths=5000)
        >>> found.rule.values.tolist(), found.risk_paired_se.shape
        (['optimal', 'cusum'], (2,))
    """
    import xarray as xr

    plan = check_plan(solution, paths, seed, truth, max_steps)
    usable = [name for name in USUAL_RULES if _applies(name, solution)]
    thresholds = read_rules(usable if rules is None else rules)
    if unusable := [name for name in thresholds if name not in usable]:
        raise InputError(
            f"rules: {unusable[0]} weighs the alternatives against the law before the change, "
            "and a hypothesis test (p0 = 1) has none; use posterior"
        )
    with Ticker(progress) as ticker:
        found = compare_on_paths(solution, thresholds, plan, ticker)
    return xr.Dataset(
        {name: (("rule", "regime")[: values.ndim], values) for name, values in found.items()},
        {"rule": [OPTIMAL, *thresholds], "regime": list(solution.problem.names)},
    )


def _applies(name: str, solution: Solution) -> bool:
    return name not in AGAINST_F0 or solution.problem._model.wait_ahead > 0


def compare_on_paths(
    solution: Solution, thresholds: Mapping[str, float | None], plan: Plan, ticker: Ticker
) -> dict[str, np.ndarray]:
    """Arrays whose first axis is the optimal rule and then the named ones.

    A rule that the problem cannot have gets NaN, as a sweep may mix such problems with others.
    """
    problem, paths, cap = solution.problem, plan.most_paths, plan.cap(solution)
    horizon = NO_HORIZON if solution.horizon is None else solution.horizon
    groups: list[Floats] = []

    def measure(threshold: float, with_cap: Callable[[int], _Rule]) -> dict[str, Any]:
        sampler = Sampler(problem._model, plan.seed, plan.truth)
        tally = tally_range(with_cap(cap).tally, sampler, 0, paths, ticker)[0]
        found, regimes = tally.estimates(), range(problem.M + 1)
        lengths = np.array([_run_length(solution, with_cap, i, plan, ticker) for i in regimes])
        row: dict[str, Any] = {"threshold": threshold, "capped": tally.capped}
        row |= {name: found[name] for rate in RATES for name in (rate, f"{rate}_se")}
        groups.append(_group_means(with_cap(cap), sampler, paths, ticker))
        errors = _standard_errors(groups[-1] - groups[0])
        row |= {f"{rate}_paired_se": error for rate, error in zip(RATES, errors, strict=True)}
        return row | {"run_length": lengths[:, 0], "run_length_se": lengths[:, 1]}

    rows = [measure(math.nan, lambda cap: OptimalRules([solution], [cap]))]
    for name, threshold in thresholds.items():
        if not _applies(name, solution):
            rows.append({key: value * math.nan for key, value in rows[0].items()} | {"capped": 0})
            continue
        if threshold is None:
            sampler = Sampler(problem._model, plan.seed, stream=_TUNING)
            limits = min(paths, _MOST_TUNING_PATHS), horizon, cap, solution.risk_upper
            threshold = tune_threshold(problem, sampler, name, *limits, ticker)
        rows.append(measure(threshold, partial(UsualRule, problem, name, threshold, horizon)))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _group_means(rule: _Rule, sampler: Sampler, paths: int, ticker: Ticker) -> Floats:
    """A row of RATES for each of some nearly equal groups of the paths."""
    edges = np.linspace(0, paths, min(paths, _GROUPS) + 1).astype(int).tolist()

    def means(span: tuple[int, int]) -> list[float]:
        found = tally_range(rule.tally, sampler, *span, ticker)[0].estimates()
        return [found[rate] for rate in RATES]

    return np.array(run_all(means, itertools.pairwise(edges)))


def _standard_errors(rows: Floats) -> Floats:
    """Of each column's mean; NaN if there is only one row."""
    return np.asarray(np.sqrt(rows.var(0) / (len(rows) - 1 or math.nan)))


def _run_length(
    solution: Solution, with_cap: Callable[[int], _Rule], regime: int, plan: Plan, ticker: Ticker
) -> tuple[float, float]:
    """The mean time to the alarm and its standard error; NaN if it is too long to measure."""
    if regime == 0 and solution.problem.is_hypothesis_test:
        return math.nan, math.nan
    sampler = Sampler(
        solution.problem._model, plan.seed, plan.truth, stream=_RUN_LENGTHS, regime=regime
    )
    steps = _STEPS_A_PATH * max(plan.most_paths, 1_000)
    rule = with_cap(plan.max_steps or steps // _PILOT)
    tally = rule.tally(sampler, 0, _PILOT)[0]
    paths = min(plan.most_paths, int(steps / (1 + tally.estimates()["run_length"])))
    if paths > _PILOT and not tally.capped:
        tally += tally_range(rule.tally, sampler, _PILOT, paths, ticker)[0]
    found = tally.estimates()
    return (math.nan, math.nan) if tally.capped else (found["run_length"], found["run_length_se"])

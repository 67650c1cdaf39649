"""`cpid.compare_rules`: the optimal rule beside others, on the same paths."""

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cpid._errors import ConvergenceWarning, InputError
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.kernels.sums import BELIEF, COST, DECISION, DELAY, REGIME
from cpid._simulation.plan import (
    AGAINST_F0,
    DEFAULT_PATHS,
    OPTIMAL,
    QUANTILES,
    USUAL_RULES,
    Aim,
    Plan,
    read_rules,
)
from cpid._simulation.simulate import Truth, check_plan, sampler_for
from cpid._simulation.study import Study, is_own
from cpid._simulation.tally import Rule, Tally, mean_and_error, tally_range
from cpid._solver.solution import Solution
from cpid._threads import serial
from cpid._types import Floats

if TYPE_CHECKING:
    import xarray as xr

RATES = ("risk", "false_alarm_rate", "misidentification_rate", "delay")
_DIMENSIONS = {
    "delay_quantiles": ("rule", "quantile"),
    "run_length": ("rule", "regime"),
    "run_length_se": ("rule", "regime"),
    "change_step": ("path",),
    "change_to": ("path",),
}


def compare_rules(
    solution: Solution,
    rules: Iterable[Any] | Mapping[str, Any] | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    *,
    run_length: Aim = None,
    false_alarm_rate: Aim = None,
    truth: Truth = None,
    change_time: int | None = None,
    per_path: bool = False,
    max_steps: int | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Simulate other rules on the same paths as the solution's own.

    Args:
        solution: From `cpid.solve`.
        rules: Any of "posterior", "shiryaev", "shiryaev_roberts", "cusum", "min_cusum" and
            "matrix_cusum". Each gets the threshold with the least Bayes risk on separate paths,
            unless a mapping gives it one. A hypothesis test can have only the first two.
            Default: all that the problem can have. A mapping may also give a rule of your own a
            name; docs/comparisons.md shows one.
        paths: As for `cpid.simulate`.
        seed: As for `cpid.simulate`.
        run_length: Set those thresholds for this mean time to a false alarm instead.
            "optimal" stands for the optimal rule's own.
        false_alarm_rate: The same for the chance of an alarm before the change.
        truth: As for `cpid.simulate`. Thresholds are still set under the assumed model.
        change_time: As for `cpid.simulate`.
        per_path: Add `change_step`, `change_to`, and each rule's `stop_step`, `decision` and
            `cost`, along `path`.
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

    given = read_rules(USUAL_RULES.keys() if rules is None else rules)
    aims = run_length, false_alarm_rate
    plan = Plan(paths, seed, None, None, None, max_steps, change_time, *aims, bool(per_path))
    plan = check_plan(solution, plan, truth, [name for name in given if is_own(given[name])])
    usable = {name: rule for name, rule in given.items() if _applies(name, rule, solution)}
    if rules is not None and (unusable := [name for name in given if name not in usable]):
        raise InputError(
            f"rules: {unusable[0]} weighs the alternatives against the law before the change, "
            "and a hypothesis test (p0 = 1) has none; use posterior"
        )
    with Ticker(progress) as ticker:
        found = compare_on_paths(solution, usable, plan, ticker)
    names = [OPTIMAL, *usable]
    if max_steps is None and (capped := found["capped"]).any():
        warnings.warn(
            f"{names[capped.argmax()]} was still waiting on {capped.max():,} paths after "
            f"{plan.cap(solution):,} steps, and was made to decide there; see `capped`",
            ConvergenceWarning,
            stacklevel=2,
        )
    return xr.Dataset(
        {key: (_DIMENSIONS.get(key, ("rule", "path")[: v.ndim]), v) for key, v in found.items()},
        {"rule": names, "regime": list(solution.problem.names), "quantile": list(QUANTILES)},
    )


def _applies(name: str, rule: Any, solution: Solution) -> bool:
    return is_own(rule) or name not in AGAINST_F0 or solution.problem._model.wait_ahead > 0


def compare_on_paths(
    solution: Solution,
    rules: Mapping[str, Any],
    plan: Plan,
    ticker: Ticker,
    memo: dict[Any, Any] | None = None,
) -> dict[str, np.ndarray]:
    """Arrays whose first axis is the optimal rule and then the named ones.

    A rule that the problem cannot have gets NaN, as a sweep may mix such problems with others.
    Calls for one solution may share a `memo`, which saves work and changes no result.
    """
    study = Study(solution, plan, ticker, {} if memo is None else memo)
    rivals = {n: study.rival(n, rule) for n, rule in rules.items() if _applies(n, rule, solution)}
    sampler, rows = sampler_for(solution.problem, plan), {}
    together = partial(
        _run_together, [study.capped(None, plan.cap(solution)), *rivals.values()], plan
    )
    with serial() if any(map(is_own, rules.values())) else nullcontext():
        sums = tally_range(together, sampler, 0, plan.most_paths, ticker)
    everyone = ({OPTIMAL: None} | rivals).items()
    for (name, rival), tally, paired in zip(everyone, sums.tallies, sums.paired, strict=True):
        found = tally.estimates()
        row = {"threshold": getattr(rival, "threshold", math.nan), "capped": tally.capped}
        for rate in (*RATES, "conditional_delay"):
            row |= {rate: found[rate], f"{rate}_se": found[f"{rate}_se"]}
        for rate, total in zip(RATES, paired, strict=True):
            row[f"{rate}_paired_se"] = mean_and_error(tally.paths, *total)[1]
        regimes, was_set = range(solution.problem.M + 1), rules.get(name, 0) is None
        lengths = [study.run_length(rival, i, plan.truth, was_set) for i in regimes]
        row["run_length"], row["run_length_se"] = np.transpose(lengths)
        row["delay_quantiles"] = found["delay_quantiles"]
        rows[name] = row | (tally.per_path(sampler) if plan.per_path else {})
    missing = {key: value * math.nan for key, value in rows[OPTIMAL].items()} | {"capped": 0}
    table = {k: np.array([rows.get(n, missing)[k] for n in (OPTIMAL, *rules)]) for k in missing}
    if plan.per_path:
        table |= {
            "change_step": table["change_step"].min(0),
            "change_to": table.pop("regime").max(0),
        }
    return table


@dataclass
class _Sums:
    tallies: list[Tally]
    paired: Floats
    """By rule and rate: the sum of its differences from the first rule, and of their squares."""

    def __add__(self, other: "_Sums") -> "_Sums":
        tallies = [one + more for one, more in zip(self.tallies, other.tallies, strict=True)]
        return _Sums(tallies, self.paired + other.paired)


def _run_together(rules: list[Rule], plan: Plan, sampler: Sampler, first: int, count: int) -> _Sums:
    tallies: list[Tally] = []
    paired = np.zeros((len(rules), len(RATES), 2))
    for rule, sums in zip(rules, paired, strict=True):
        tally = rule.tally(sampler, first, count, BELIEF)[0]
        kept = (tally.kept[0] if len(tally.kept) == 1 else np.concatenate(tally.kept)).T
        early = kept[REGIME] == 0
        rates = kept[COST], early, ~early & (kept[REGIME] != kept[DECISION]), kept[DELAY]
        if not tallies:
            optimal = np.array(rates)
        for k, differences in enumerate(map(np.subtract, rates, optimal)):
            sums[k] = differences.sum(), np.square(differences).sum()
        tallies.append(tally if plan.per_path else replace(tally, kept=()))
    return _Sums(tallies, paired)

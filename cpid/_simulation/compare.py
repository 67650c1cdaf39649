"""`cpid.compare_rules`: the optimal rule beside others, on the same paths."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cpid._errors import ConvergenceWarning, InputError
from cpid._model.rule import NO_HORIZON
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.kernels.sums import BELIEF, COST, DECISION, DELAY, REGIME
from cpid._simulation.optimal import OptimalRules
from cpid._simulation.own import OwnRule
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
from cpid._simulation.tally import Rule, Tally, mean_and_error, tally_range
from cpid._simulation.usual import UsualRule
from cpid._solver.solution import Solution
from cpid._threads import serial
from cpid._types import Floats

if TYPE_CHECKING:
    import xarray as xr

RATES = ("risk", "false_alarm_rate", "misidentification_rate", "delay")
# Streams of paths apart from those that rules are compared on.
_TUNING, _RUN_LENGTHS, _SETTING = 1, 2, 3
# A run length gets this many steps for each path that was asked for, and at least so many in all.
_STEPS_A_PATH, _FEWEST_STEPS = 1_000, 4 * 10**6
_PILOT = 32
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
    plan = check_plan(solution, plan, truth, [name for name in given if _is_own(given[name])])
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


def _is_own(rule: Any) -> bool:
    return hasattr(rule, "step")


def _applies(name: str, rule: Any, solution: Solution) -> bool:
    return _is_own(rule) or name not in AGAINST_F0 or solution.problem._model.wait_ahead > 0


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
    study = _Study(solution, plan, ticker, {} if memo is None else memo)
    rivals = {n: study.rival(n, rule) for n, rule in rules.items() if _applies(n, rule, solution)}
    sampler, rows = sampler_for(solution.problem, plan), {}
    together = partial(
        _run_together, [study.capped(None, plan.cap(solution)), *rivals.values()], plan
    )
    with serial() if any(map(_is_own, rules.values())) else nullcontext():
        sums = tally_range(together, sampler, 0, plan.most_paths, ticker)
    everyone = ({OPTIMAL: None} | rivals).items()
    for (name, rival), tally, paired in zip(everyone, sums.tallies, sums.paired, strict=True):
        found = tally.estimates()
        row = {"threshold": getattr(rival, "threshold", math.nan), "capped": tally.capped}
        for rate in (*RATES, "conditional_delay"):
            row |= {rate: found[rate], f"{rate}_se": found[f"{rate}_se"]}
        for rate, total in zip(RATES, paired, strict=True):
            row[f"{rate}_paired_se"] = mean_and_error(tally.paths, *total)[1]
        lengths = [study.run_length(rival, i, plan.truth) for i in range(solution.problem.M + 1)]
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
    tallies = [rule.tally(sampler, first, count, BELIEF)[0] for rule in rules]
    kept = np.array([np.concatenate(tally.kept).T for tally in tallies])
    early = kept[:, REGIME] == 0
    wrong = ~early & (kept[:, REGIME] != kept[:, DECISION])
    rates = np.stack([kept[:, COST], early, wrong, kept[:, DELAY]], 1)
    rates = rates - rates[0]
    tallies = tallies if plan.per_path else [replace(tally, kept=()) for tally in tallies]
    return _Sums(tallies, np.stack([rates.sum(2), (rates**2).sum(2)], 2))


_Rival = UsualRule | OwnRule


@dataclass
class _Study:
    """The work on other paths: setting thresholds, and measuring run lengths."""

    solution: Solution
    plan: Plan
    ticker: Ticker
    memo: dict[Any, Any]

    def _once(self, work: Callable[[], Any], *key: Any) -> Any:
        if (
            key := (*key, self.plan.seed, self.plan.most_paths, self.plan.max_steps)
        ) not in self.memo:
            self.memo[key] = work()
        return self.memo[key]

    @property
    def _fewer(self) -> int:
        """A rival's paths for this work, so few that it takes less time than the optimal rule."""
        return max(self.plan.most_paths // 5, min(self.plan.most_paths, 4_000))

    def _sampler(self, stream: int, truth: Any = None, regime: int | None = None) -> Sampler:
        model = self.solution.problem._model
        return Sampler(model, self.plan.seed, truth, stream=stream, regime=regime)

    def capped(self, rival: _Rival | None, cap: int) -> Rule:
        """None stands for the optimal rule."""
        return OptimalRules([self.solution], [cap]) if rival is None else replace(rival, cap=cap)

    def rival(self, name: str, given: Any) -> _Rival:
        solution, plan = self.solution, self.plan
        horizon = NO_HORIZON if solution.horizon is None else solution.horizon
        if _is_own(given):
            return OwnRule(solution.problem, name, horizon, plan.cap(solution), given)
        rule = UsualRule(solution.problem, name, horizon, plan.cap(solution))
        if given is not None:
            return rule.at(given)
        # Both CuSums stop alike, so they have the same false alarms.
        alike = name.removeprefix("min_") if plan.run_length or plan.false_alarm_rate else name
        work = partial(self._level, replace(rule, cap=Plan(max_steps=plan.max_steps).cap(solution)))
        return replace(rule, level=self._once(work, alike, plan.run_length, plan.false_alarm_rate))

    def _level(self, rule: UsualRule) -> float:
        length, rate, paths = self.plan.run_length, self.plan.false_alarm_rate, self._fewer
        if (length or rate) and not rule.problem._model.wait_ahead:
            key = "run_length" if length else "false_alarm_rate"
            raise InputError(f"{key}: a hypothesis test (p0 = 1) has no false alarms")
        if length == OPTIMAL and math.isnan(length := self.run_length(None, 0, None)[0]):
            raise InputError(
                "run_length: the optimal rule's is too long to measure; allow more paths"
            )
        if length is not None:
            return rule.lasting(float(length), self._sampler(_SETTING, regime=0), self.ticker).level
        sampler = self._sampler(_TUNING)
        if rate == OPTIMAL:
            batch = self.capped(None, rule.cap).tally
            tally = self._once(partial(tally_range, batch, sampler, 0, paths, self.ticker), OPTIMAL)
            rate = tally[0].estimates()["reduced_false_alarm_rate"]
        aim = None if rate is None else float(rate)
        return rule.tuned(aim, self.solution.risk_upper, sampler, paths, self.ticker).level

    def run_length(self, rival: _Rival | None, regime: int, truth: Any) -> tuple[float, float]:
        """The mean time to the alarm and its standard error; NaN if it is too long to measure."""
        if regime == 0 and self.solution.problem.is_hypothesis_test:
            return math.nan, math.nan
        aim = self.plan.run_length if rival and self.plan.run_length != OPTIMAL else 0
        fewest = max(_FEWEST_STEPS, _STEPS_A_PATH * int(aim or 0))
        each, most = max(1, _STEPS_A_PATH // getattr(rival, "slowness", 1)), self.plan.most_paths
        paths = most if rival is None else self._fewer
        limits = paths, max(each * paths, fewest), max(each * most, fewest) // _PILOT
        work = partial(self._measure, rival, self._sampler(_RUN_LENGTHS, truth, regime), *limits)
        if isinstance(rival, OwnRule):
            with serial():
                return work()
        which = rival and (rival.name.removeprefix("min_"), rival.level)
        return self._once(work, which, regime, truth, limits)

    def _measure(
        self, rival: _Rival | None, sampler: Sampler, paths: int, steps: int, cap: int
    ) -> tuple[float, float]:
        rule = self.capped(rival, self.plan.max_steps or cap)
        tally = rule.tally(sampler, 0, _PILOT)[0]
        paths = min(paths, int(steps / (1 + tally.estimates()["run_length"])))
        if paths > _PILOT and not tally.capped:
            tally += tally_range(rule.tally, sampler, _PILOT, paths, self.ticker)[0]
        found = tally.estimates()
        return (math.nan,) * 2 if tally.capped else (found["run_length"], found["run_length_se"])

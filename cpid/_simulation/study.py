"""The work that a comparison does on other paths: setting thresholds, and measuring run lengths."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cpid._errors import InputError
from cpid._model.rule import NO_HORIZON
from cpid._paths.kernels.batch import SCIPY
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.optimal import OptimalRules
from cpid._simulation.own import OwnRule
from cpid._simulation.plan import (
    OPTIMAL,
    Plan,
)
from cpid._simulation.tally import Rule, tally_range
from cpid._simulation.usual import UsualRule
from cpid._solver.solution import Solution
from cpid._threads import serial

# Streams of paths apart from those that rules are compared on.
_TUNING, _RUN_LENGTHS, _SETTING = 1, 2, 3
# A run length gets this many steps for each path that was asked for, and at least so many in all.
_STEPS_A_PATH, _FEWEST_STEPS = 1_000, 4 * 10**6
_PILOT = 32
Rival = UsualRule | OwnRule


def is_own(rule: Any) -> bool:
    return hasattr(rule, "step")


@dataclass
class Study:
    """What is found for a solution is kept in `memo`, under all that it depends on."""

    solution: Solution
    plan: Plan
    ticker: Ticker
    memo: dict[Any, Any]

    def _once(self, work: Callable[[], Any], *key: Any) -> Any:
        key += self.plan.seed, self.plan.most_paths, self.plan.max_steps
        if key not in self.memo:
            self.memo[key] = work()
        return self.memo[key]

    @property
    def _fewer(self) -> int:
        """The paths for setting a threshold: so few that a rival is no slower than the optimum."""
        return max(self.plan.most_paths // 5, min(self.plan.most_paths, 4_000))

    def _sampler(self, stream: int, truth: Any = None, regime: int | None = None) -> Sampler:
        model = self.solution.problem._model
        return Sampler(model, self.plan.seed, truth, stream=stream, regime=regime)

    def capped(self, rival: Rival | None, cap: int) -> Rule:
        """None stands for the optimal rule."""
        return OptimalRules([self.solution], [cap]) if rival is None else replace(rival, cap=cap)

    def rival(self, name: str, given: Any) -> Rival:
        solution, plan = self.solution, self.plan
        horizon = NO_HORIZON if solution.horizon is None else solution.horizon
        if is_own(given):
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
            return rule.lasting(
                max(float(length), 1), self._sampler(_SETTING, regime=0), self.ticker
            ).level
        sampler = self._sampler(_TUNING)
        if rate == OPTIMAL:
            batch = self.capped(None, rule.cap).tally
            tally = self._once(partial(tally_range, batch, sampler, 0, paths, self.ticker), OPTIMAL)
            rate = tally[0].estimates()["reduced_false_alarm_rate"]
        aim = None if rate is None else float(rate)
        return rule.tuned(aim, self.solution.risk_upper, sampler, paths, self.ticker).level

    def run_length(
        self, rival: Rival | None, regime: int, truth: Any, was_set: bool = False
    ) -> tuple[float, float]:
        """The mean time to the alarm and its standard error; NaN if it is too long to measure.

        A threshold that `was_set` is known no better than its paths allow, so it gets no more.
        """
        if regime == 0 and self.solution.problem.is_hypothesis_test:
            return math.nan, math.nan
        aim = self.plan.run_length if rival and self.plan.run_length != OPTIMAL else 0
        fewest = max(_FEWEST_STEPS, _STEPS_A_PATH * int(aim or 0))
        each, most = max(1, _STEPS_A_PATH // getattr(rival, "slowness", 1)), self.plan.most_paths
        paths = self._fewer if was_set else most
        steps = each * min(paths, most // 2 if rival else most)
        sampler = self._sampler(_RUN_LENGTHS, truth, regime)
        # The pilot's few paths pay in full for each call of SciPy.
        patience = min(each, _STEPS_A_PATH // 10) if sampler.source.kind == SCIPY else each
        limits = paths, max(steps, fewest), max(patience * most, fewest) // _PILOT
        work = partial(self._measure, rival, sampler, *limits)
        if isinstance(rival, OwnRule):
            with serial():
                return work()
        which = rival and (rival.name.removeprefix("min_"), rival.level)
        return self._once(work, which, regime, truth, limits)

    def _measure(
        self, rival: Rival | None, sampler: Sampler, paths: int, steps: int, cap: int
    ) -> tuple[float, float]:
        rule = self.capped(rival, self.plan.max_steps or cap)
        tally = rule.tally(sampler, 0, _PILOT)[0]
        paths = min(paths, int(steps / (1 + tally.estimates()["run_length"])))
        if paths > _PILOT and not tally.capped:
            tally += tally_range(rule.tally, sampler, _PILOT, paths, self.ticker)[0]
        found = tally.estimates()
        return (math.nan,) * 2 if tally.capped else (found["run_length"], found["run_length_se"])

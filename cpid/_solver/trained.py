"""A trained rule as a `Solution`, and the solving of its scores for stated costs."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cpid._archive import write_archive
from cpid._evidence.detector import METHOD, Detector
from cpid._evidence.thresholds import decide_on
from cpid._model.kernels.rule import Rules
from cpid._model.problem import Problem
from cpid._model.scoring.table import TrainedScoring
from cpid._solver.solution import Solution
from cpid._types import Floats, Ints


def _of_the_solve(name: str) -> Any:
    return property(lambda self: getattr(self._solved, name))


class TrainedRule(Solution):
    """Its decision is thresholds on the belief, so nothing is solved in order to run it.

    Its `problem`, risks and V are those of its scores, at costs that come near its thresholds.
    They are found when they are first asked for.
    """

    method = METHOD
    risk_lower, risk_upper, converged = map(
        _of_the_solve, ("risk_lower", "risk_upper", "converged")
    )
    _value_and_gamma, _value_lower = map(_of_the_solve, ("_value_and_gamma", "_value_lower"))

    def __init__(self, detector: Detector, training: str | None) -> None:
        vars(self).update(_own=detector, training=training, horizon=None, certified=False)
        vars(self)["rtol"] = solve_settings(len(detector.names))["rtol"]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._detector, self.training)

    @property
    def _detector(self) -> Detector:
        return vars(self)["_own"]

    @cached_property
    def problem(self) -> Problem:
        return _problem(self._detector, near_costs(self._detector))

    @cached_property
    def _solved(self) -> Solution:
        return solve_scores(self._detector, near_costs(self._detector))

    @property
    def _rule(self) -> Rules:
        return self._solved._rule

    @property
    def _last_stage(self) -> int:
        return 0

    @property
    def _memory(self) -> int:
        return len(self._detector.content)

    def _decide(self, rows: Floats, steps_left: int | None) -> Ints:
        self._stage(steps_left)
        own = self._detector
        odds = rows[:, own.regimes] / rows[:, :1].clip(1e-150) / own.shares.sum(0)[own.regimes]
        return np.append(0, own.regimes)[decide_on(own.packed, odds)]

    def _thresholds(self) -> tuple[float, ...]:
        own = self._detector
        odds = (np.exp(own.thresholds.log_threshold)[:, None] * own.shares).max(0)[1:]
        return tuple((odds / (1 + odds)).tolist())

    def _flaw(self) -> str:
        return "it was trained"

    def _parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return self._detector.parts()

    def _to_bytes(self) -> bytes:
        own, arrays = self._parts()
        return write_archive({"method": METHOD, "rule": own, "training": self.training}, arrays)

    def __repr__(self) -> str:
        return self.training or f"Solution(trained, for {', '.join(self._detector.names[1:])})"


def by_thresholds(solution: Solution) -> bool:
    """Whether a monitor is to run the thresholds: also for a spec with the costs `train` wrote."""
    if isinstance(solution, TrainedRule):
        return True
    own = solution._detector
    return bool(
        own and solution.horizon is None and solution.problem == _problem(own, near_costs(own))
    )


def solve_settings(regimes: int) -> dict[str, Any]:
    """The ``[solve]`` table. The risk is flat near the best rule, so a rough bracket will do."""
    if regimes == 2:
        return {"rtol": 1e-3}
    return {"rtol": 0.05, "method": "sampled", "max_work": round(6 + regimes / 4)}


def near_costs(detector: Detector) -> dict[str, Any]:
    """Those under which the solved rule stops at about the odds at which the thresholds do."""
    threshold = np.exp(np.median(detector.thresholds.log_threshold).clip(0, 25))
    # One more row is worth waiting for as long as it would clear this share of false alarms.
    cleared = -np.expm1(-(np.square(detector.strengths) / 2 + detector.p) / 1.5)
    cost = threshold * detector.p / len(cleared) / np.exp(np.log(cleared).mean())
    return {
        "p": detector.p,
        "c": 1,
        "false_alarm": float(f"{max(cost, 2.0):.3g}"),
        "misidentification": float(detector.thresholds.isolation.max()),
    }


def solve_scores(
    detector: Detector, costs: dict[str, Any], training: str | None = None
) -> Solution:
    """(sigma, d*) on the detector's evidence. `costs` are keys of `Problem`."""
    import warnings

    from cpid._errors import ConvergenceWarning
    from cpid._solver.solve import solve

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `converged` says so.
        plain = Problem(regimes=_regimes(detector), **costs)
        solution = solve(plain, progress=False, **solve_settings(len(detector.names)))
    return replace(solution, problem=_problem(detector, costs), training=training)


def _regimes(detector: Detector) -> list[dict[str, Any]]:
    shared = {"family": "scores", "count": len(detector.strengths)}
    laws = [{}, *({"shifted": k + 1, "strength": d} for k, d in enumerate(detector.strengths))]
    return [{"name": name} | shared | law for name, law in zip(detector.names, laws, strict=True)]


def _problem(detector: Detector, costs: dict[str, Any]) -> Problem:
    scoring: Any = TrainedScoring(detector)
    return Problem(regimes=_regimes(detector), columns=detector.columns, scoring=scoring, **costs)

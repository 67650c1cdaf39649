"""The stored variables, declared once. To store something new, add it here."""

import base64
import math
from collections.abc import Callable
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from cpid._solver.slices import stop_boundary, value_slices
from cpid._types import Floats, Ints

if TYPE_CHECKING:
    from cpid._simulation.simulate import Outcome
    from cpid._solver.solution import Solution

PENDING, DONE, FAILED = range(3)
Row = dict[str, Any]
"""One configuration's values by variable. Those left out keep their fill value."""


class Found(NamedTuple):
    """What was computed for one configuration."""

    solution: "Solution"
    V: Floats | None
    gamma: Ints | None
    outcome: "Outcome | None"
    rules: dict[str, np.ndarray]


class Variable(NamedTuple):
    long_name: str
    value: Callable[[Found], Any]
    needs: Literal["", "lattice", "slices", "outcome", "rules"] = ""
    dims: tuple[str, ...] = ()
    dtype: Any = np.float64
    fill: Any = math.nan
    optional: bool = False
    """Whether an older store that lacks it may be reused. The rows from there get `fill`."""


def _solved(key: str, long_name: str, **more: Any) -> Variable:
    return Variable(long_name, attrgetter(f"solution.{key}"), **more)


def _simulated(
    name: str, key: str, long_name: str, dims: tuple[str, ...] = ()
) -> dict[str, Variable]:
    return {
        name: Variable(long_name, attrgetter(f"outcome.{key}"), "outcome", dims),
        f"{name}_se": Variable(
            f"standard error of {name}", attrgetter(f"outcome.{key}_se"), "outcome", dims
        ),
    }


def _of_rules(key: str, long_name: str, *dims: str, **more: Any) -> Variable:
    return Variable(long_name, lambda found: found.rules[key], "rules", ("rule", *dims), **more)


def _compared(key: str, long_name: str, *dims: str) -> dict[str, Variable]:
    error = _of_rules(f"{key}_se", f"standard error of rule_{key}", *dims)
    return {
        f"rule_{key}": _of_rules(key, f"{long_name} of each rule", *dims),
        f"rule_{key}_se": error,
    }


def _paired(key: str) -> dict[str, Variable]:
    long_name = f"standard error of the difference in rule_{key} from the optimal rule"
    return {f"rule_{key}_paired_se": _of_rules(f"{key}_paired_se", long_name, optional=True)}


def _saved_rule(found: Found) -> str:
    """A mesh is large and quickly made again. A network is neither."""
    return base64.b64encode(found.solution._to_bytes()).decode() if found.solution.tuned else ""


_FLAG: dict[str, Any] = {"dtype": np.bool_, "fill": False}
_COUNT: dict[str, Any] = {"dtype": np.int64, "fill": -1}

VARIABLES: dict[str, Variable] = {
    "V": Variable("value function", attrgetter("V"), "lattice", ("point",)),
    "gamma": Variable(
        "0 continue, j stop and announce j, -1 not computed",
        attrgetter("gamma"),
        "lattice",
        ("point",),
        np.int8,
        -1,
    ),
    "risk": _solved("risk", "Bayes risk R*"),
    "risk_lower": _solved("risk_lower", "lower bound on R*"),
    "risk_upper": _solved("risk_upper", "upper bound on R*"),
    "converged": _solved("converged", "the bracket met rtol", **_FLAG),
    "certified": _solved("certified", "the bounds are proofs", **_FLAG),
    "sampled": _solved("tuned", "the bounds are a confidence bracket", optional=True, **_FLAG),
    "saved_rule": Variable(
        "a sampled rule's file, in base64", _saved_rule, dtype=str, fill="", optional=True
    ),
    "threshold": _solved(
        "thresholds", "posterior from which the decision is certain", dims=("decision",)
    ),
    "stop_boundary": Variable(
        "posterior from which the decision is taken",
        lambda found: stop_boundary(found.solution),
        "slices",
        ("decision", "rival_share"),
        optional=True,
    ),
    "V_slice": Variable(
        "value function between no change and each alternative",
        lambda found: value_slices(found.solution),
        "slices",
        ("decision", "posterior"),
        optional=True,
    ),
    **_simulated("empirical_risk", "risk", "mean realised cost"),
    **_simulated("false_alarm_rate", "false_alarm_rate", "false-alarm rate"),
    **_simulated("misidentification_rate", "misidentification_rate", "misidentification rate"),
    **_simulated("delay", "delay", "mean delay"),
    **_simulated(
        "confusion",
        "confusion",
        "P(regime in force at the alarm, decision)",
        ("regime", "decision"),
    ),
    **_simulated("reduced_risk", "reduced_risk", "risk, variance-reduced"),
    **_simulated(
        "reduced_false_alarm_rate", "reduced_false_alarm_rate", "false-alarm rate, variance-reduced"
    ),
    **_simulated(
        "reduced_misidentification_rate",
        "reduced_misidentification_rate",
        "misidentification rate, variance-reduced",
    ),
    "paths": Variable("simulated paths", attrgetter("outcome.paths"), "outcome", **_COUNT),
    "capped": Variable(
        "paths that reached max_steps", attrgetter("outcome.capped"), "outcome", **_COUNT
    ),
    "rule_threshold": _of_rules("threshold", "threshold of each rule"),
    **_compared("risk", "mean realised cost"),
    **_compared("false_alarm_rate", "false-alarm rate"),
    **_compared("misidentification_rate", "misidentification rate"),
    **_compared("delay", "mean delay"),
    **_paired("risk"),
    **_paired("false_alarm_rate"),
    **_paired("misidentification_rate"),
    **_paired("delay"),
    **_compared("run_length", "mean steps to the alarm, with a regime from the start,", "regime"),
    "rule_capped": _of_rules("capped", "paths of each rule that reached max_steps", **_COUNT),
    "error": Variable("why the configuration failed", lambda _: "", dtype=str, fill=""),
    # Last, since a block is written in this order and its status vouches for the rest.
    "status": Variable("0 pending, 1 done, 2 failed", lambda _: DONE, dtype=np.int8, fill=PENDING),
}
FURTHER = ("point", "regime", "decision", "rival_share", "posterior", "rule")
"""The dimensions that are not swept."""
RESERVED_NAMES = (*VARIABLES, *FURTHER, "pi", "run", "seed")


def failure(reason: str) -> Row:
    return {"status": FAILED, "error": reason}

"""The stored variables, declared once. To store something new, add it here."""

import base64
import math
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._simulation.slices import stop_boundary, value_slices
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
    V: Floats | None = None
    gamma: Ints | None = None
    outcome: "Outcome | None" = None
    rules: Mapping[str, np.ndarray] = {}
    recorded: Mapping[str, Any] = {}
    findings: Any = None
    """Of a trained rule."""


Part = Literal["", "solution", "lattice", "slices", "training", "outcome", "rules", "recorded"]


class Variable(NamedTuple):
    long_name: str
    value: Callable[[Found], Any]
    needs: Part = "solution"
    """The part of the work that it comes from."""
    dims: tuple[str, ...] = ()
    dtype: Any = np.float64
    fill: Any = math.nan
    optional: bool = False
    """Whether an older store that lacks it may be reused. The rows from there get `fill`."""


def _solved(key: str, long_name: str, **more: Any) -> Variable:
    return Variable(long_name, attrgetter(f"solution.{key}"), **more)


def _simulated(name: str, key: str, long_name: str, *dims: str, **more: Any) -> dict[str, Variable]:
    mean, error = attrgetter(f"outcome.{key}"), attrgetter(f"outcome.{key}_se")
    return {
        name: Variable(long_name, mean, "outcome", dims, **more),
        f"{name}_se": Variable(f"standard error of {name}", error, "outcome", dims, **more),
    }


def _of_rules(key: str, long_name: str, *dims: str, **more: Any) -> Variable:
    return Variable(long_name, lambda found: found.rules[key], "rules", ("rule", *dims), **more)


def _compared(key: str, long_name: str, *dims: str, **more: Any) -> dict[str, Variable]:
    error = _of_rules(f"{key}_se", f"standard error of rule_{key}", *dims, **more)
    return {
        f"rule_{key}": _of_rules(key, f"{long_name} of each rule", *dims, **more),
        f"rule_{key}_se": error,
    }


def _replayed(name: str, long_name: str, *dims: str, **more: Any) -> dict[str, Variable]:
    return {name: Variable(long_name, lambda found: found.recorded[name], "recorded", dims, **more)}


def _recorded(key: str, long_name: str, *errors: str) -> dict[str, Variable]:
    """A figure of all the recordings, with its errors, and of each recording."""
    found = _replayed(total := f"recorded_{key}", f"{long_name} in the recordings")
    for error in errors:
        meaning = "standard error" if error == "se" else f"{error} end of the 95% interval"
        found |= _replayed(f"{total}_{error}", f"{meaning} of {total}")
    return found | _replayed(f"recording_{key}", f"{long_name} in each recording", "recording")


def _paired(key: str) -> dict[str, Variable]:
    long_name = f"standard error of the difference in rule_{key} from the optimal rule"
    return {f"rule_{key}_paired_se": _of_rules(f"{key}_paired_se", long_name, optional=True)}


def _saved_rule(found: Found) -> str:
    """A mesh is large and quickly made again. A network is neither, and nor is a trained rule."""
    if not (found.findings or found.solution.tuned):
        return ""
    try:
        return base64.b64encode(found.solution._to_bytes()).decode()
    except InputError:  # No file can hold this model of the user's, but its figures still count.
        return ""


def _chosen_model(found: Found) -> str:
    return "; ".join(dict.fromkeys(model.description for model in found.findings.models))


_FLAG: dict[str, Any] = {"dtype": np.bool_, "fill": False}
_TEXT: dict[str, Any] = {"dtype": str, "fill": ""}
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
        "a sampled or trained rule's file, in base64", _saved_rule, "", optional=True, **_TEXT
    ),
    "chosen_model": Variable("the model of the evidence", _chosen_model, "training", **_TEXT),
    "training_problems": Variable(
        "faults that training cannot find, and limits that it does not meet",
        lambda found: "; ".join(found.findings.problems),
        "training",
        **_TEXT,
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
        "conditional_delay", "conditional_delay", "mean delay given no false alarm", optional=True
    ),
    "delay_quantiles": Variable(
        "quantile of the delay given no false alarm",
        attrgetter("outcome.delay_quantiles"),
        "outcome",
        ("quantile",),
        optional=True,
    ),
    **_simulated(
        "confusion",
        "confusion",
        "P(regime in force at the alarm, decision)",
        "regime",
        "decision",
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
    **_compared("conditional_delay", "mean delay, given no false alarm,", optional=True),
    "rule_delay_quantiles": _of_rules(
        "delay_quantiles",
        "quantile of each rule's delay given no false alarm",
        "quantile",
        optional=True,
    ),
    **_paired("risk"),
    **_paired("false_alarm_rate"),
    **_paired("misidentification_rate"),
    **_paired("delay"),
    **_compared("run_length", "mean steps to the alarm, with a regime from the start,", "regime"),
    "rule_capped": _of_rules("capped", "paths of each rule that reached max_steps", **_COUNT),
    **_recorded("healthy_rows", "healthy rows"),
    **_recorded("false_alarms", "false alarms", "lower", "upper"),
    **_recorded("time_in_alarm", "share of the healthy rows spent in alarm"),
    **_recorded("changes", "changes"),
    **_recorded("found", "changes found", "lower", "upper"),
    **_recorded("right", "changes named rightly", "lower", "upper"),
    **_recorded("delay", "mean delay of the changes found", "se"),
    **_recorded("risk", "mean cost of the first alarm", "se"),
    **_replayed("recorded_missed", "changes missed in the recordings"),
    **_replayed("recorded_false_alarm_rate", "false alarms for each healthy row"),
    **_replayed("recorded_miss_rate", "share of the changes that were missed"),
    **_replayed("recorded_misidentification_rate", "share of the changes that were misnamed"),
    **_replayed("recording_rows", "rows in each recording", "recording"),
    **_replayed("recording_events", "alarms and changes, as JSON", "recording", **_TEXT),
    "error": Variable("why the configuration failed", lambda _: "", "", **_TEXT),
    # Last, since a block is written in this order and its status vouches for the rest.
    "status": Variable(
        "0 pending, 1 done, 2 failed", lambda _: DONE, "", dtype=np.int8, fill=PENDING
    ),
}
FURTHER = (
    "point",
    "regime",
    "decision",
    "rival_share",
    "posterior",
    "rule",
    "quantile",
    "recording",
)
"""The dimensions that are not swept."""
RESERVED_NAMES = (*VARIABLES, *FURTHER, "pi", "run", "seed")


def failure(reason: str) -> Row:
    return {"status": FAILED, "error": reason}

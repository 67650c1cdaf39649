"""The quantities that a sweep can vary, and how each changes a [problem] table."""

import re
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._model.regimes import state_tables
from cpid._model.validation import number, suggestion

WHOLE_KEYS = ("c", "p", "p0", "false_alarm", "misidentification")
_OTHER_KEYS = ("nu", "regimes", "hypotheses")
_COST = re.compile(r"a_(0|[1-9]\d{0,2})_([1-9]\d{0,2})")
_DELAY_COST = re.compile(r"c_([1-9]\d{0,2})")
_WEIGHT = re.compile(r"nu_([1-9]\d{0,2})")
# A regime, perhaps one of its states, and a key.
_PARAMETER = re.compile(r"f(0|[1-9]\d{0,2})_(?:s(0|[1-9]\d{0,2})_)?(\w+)")

TRUTH = "truth_"
SIMULATION_AXES = ("seed", "change_time", "run_length")
WHOLE_NUMBER_AXES = ("seed", "change_time", "horizon")
COST_KEYS = ("c", "false_alarm", "misidentification")
DECISION_KEYS = ("run_length", "misidentification_rate", *COST_KEYS, "p", "nu")
"""The keys of [train] that play no part in fitting the evidence."""
_EVIDENCE_KEYS = ("model", "shift", "scale", "unknown", "family", "given", "exclude")


class Shares(IntEnum):
    """The work that configurations have in common if they differ along this axis alone."""

    NOTHING = 0
    PATHS = 1
    """Each has its own solve, but they are simulated together."""
    BASIS = 2
    """One solve serves them all, or one fit of the evidence."""


class Axes(NamedTuple):
    """The axes that one spec may have."""

    trained: bool
    of_rules: Collection[str] = ()
    """Those that set a rule's threshold, or an argument of the user's own rule."""

    def shares(self, key: str, *, in_case: bool = False) -> Shares:
        """Raises if there is no such axis. A case may also set keys that are not numbers."""
        if self.trained:
            known: tuple[str, ...] = (*_EVIDENCE_KEYS, *DECISION_KEYS)
            if not in_case and key in ("nu", *_EVIDENCE_KEYS[3:]):
                raise InputError("is not a single number; vary it with [[cases]]")
            if key in known or _is_part(key):
                return Shares.NOTHING if key in _EVIDENCE_KEYS else Shares.BASIS
            raise InputError(f"is not an axis of a spec with [train]{suggestion(key, known)}")
        if key in (*SIMULATION_AXES, *self.of_rules):
            return Shares.BASIS
        if key in ("horizon", *COST_KEYS) or _is_part(key) or (in_case and key == "nu"):
            return Shares.PATHS
        own = key.removeprefix(TRUTH)
        laws_or_priors = ("p", "p0", *(_OTHER_KEYS if in_case else ()))
        if own in laws_or_priors or is_weight(own) or _PARAMETER.fullmatch(own):
            return Shares.NOTHING if own == key else Shares.BASIS
        examples = "a_0_1", "c_1", "nu_1", "f1_mean", "truth_p", "truth_f1_mean", "horizon"
        known = (*COST_KEYS, *laws_or_priors, *examples, *SIMULATION_AXES, *self.of_rules)
        if key in (*_EVIDENCE_KEYS, *DECISION_KEYS) and key != "nu":
            raise InputError("is an axis only of a spec with [train]")
        raise InputError(f"unknown key{suggestion(key, known)}")


def changes_laws(key: str) -> bool:
    return key in ("regimes", "hypotheses") or bool(_PARAMETER.fullmatch(key))


def _is_part(key: str) -> bool:
    return any(form.fullmatch(key) for form in (_COST, _DELAY_COST, _WEIGHT))


def configure(base: Mapping[str, Any], settings: Mapping[str, Any]) -> Problem:
    """The problem with these settings: whole keys first, then the parts of them."""
    whole = {key: value for key, value in settings.items() if key in (*WHOLE_KEYS, *_OTHER_KEYS)}
    table = {**base, **whole}
    # A regime's parameters come before those of its single states.
    parameters = filter(None, map(_PARAMETER.fullmatch, settings))
    for match in sorted(parameters, key=lambda match: match[2] is not None):
        _set_parameter(table, match, settings[match[0]])
    problem = Problem.from_dict(table)
    changes = with_parts(problem, settings)
    return Problem.from_dict(table | changes) if changes else problem


def parts_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of single costs and weights."""
    return {key: value for key, value in settings.items() if _is_part(key)}


def with_parts(problem: Problem, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The whole keys that settings of single costs and weights change."""
    a, c, weights = np.array(problem.a), np.array(problem._c), {}
    changes: dict[str, Any] = {}
    for key, value in parts_of(settings).items():
        places = [int(place) for place in key.split("_")[1:]]
        if max(places) > problem.M:
            raise InputError(f"{key}: there are only {problem.M} alternatives")
        if is_weight(key):
            weights[places[0]] = number(value, key, above=0, below=1)
        elif len(places) == 1:
            c[places[0] - 1] = number(value, key, above=0)
            changes["c"] = c.tolist()
        else:
            a[places[0], places[1] - 1] = number(value, key)
            changes |= {"false_alarm": a[0].tolist(), "misidentification": a[1:].tolist()}
    return changes | ({"nu": _with_weights(problem, weights)} if weights else {})


def _set_parameter(table: dict[str, Any], key: re.Match[str], value: Any) -> None:
    laws_key = "hypotheses" if "hypotheses" in table else "regimes"
    laws, i = table.get(laws_key), int(key[1]) - (laws_key == "hypotheses")
    if not isinstance(laws, list | tuple) or not all(isinstance(law, Mapping) for law in laws):
        return  # the problem itself will be refused, with a better message
    if not 0 <= i < len(laws):
        raise InputError(f"{key[0]}: there is no such regime")
    regime, name = dict(laws[i]), key[3]
    states = state_tables(regime["states"], f"{laws_key}[{i}]") if "states" in regime else []
    if key[2] is not None and int(key[2]) >= len(states):
        raise InputError(f"{key[0]}: there is no such state; they are numbered from 0")
    if not states or (key[2] is None and name in ("advance", "stay")):
        regime[name] = value
    else:
        regime["states"] = [
            {**state, name: value}
            if key[2] in (None, str(k)) and isinstance(state, Mapping)
            else state
            for k, state in enumerate(states)
        ]
    table[laws_key] = [*laws[:i], regime, *laws[i + 1 :]]


def _with_weights(problem: Problem, weights: Mapping[int, float]) -> list[float]:
    keys = ", ".join(f"nu_{i}" for i in weights)
    others = [i for i in range(1, problem.M + 1) if i not in weights]
    left = 1 - sum(weights.values())
    if others and left <= 0:
        raise InputError(f"{keys}: their sum must be below 1, to leave the others some weight")
    scale = left / sum(problem.nu[i - 1] for i in others) if others else 0
    return [weights.get(i, float(scale * problem.nu[i - 1])) for i in range(1, problem.M + 1)]


def is_weight(key: str) -> bool:
    return bool(_WEIGHT.fullmatch(key))


def value_in(problem: Problem, key: str) -> float | None:
    """The value that an axis has in a problem, if it has just one."""
    values: Any = None
    if key == "misidentification":
        values = problem.misidentification[~np.eye(problem.M, dtype=bool)]
    elif key in WHOLE_KEYS:
        values = getattr(problem, key)
    elif (found := _COST.fullmatch(key)) and max(map(int, found.groups())) <= problem.M:
        values = problem.a[int(found[1]), int(found[2]) - 1]
    elif (found := _DELAY_COST.fullmatch(key)) and int(found[1]) <= problem.M:
        values = problem._c[int(found[1]) - 1]
    elif (found := _WEIGHT.fullmatch(key)) and int(found[1]) <= problem.M:
        values = rounded(problem.nu[int(found[1]) - 1])
    elif (found := _PARAMETER.fullmatch(key)) and int(found[1]) <= problem.M:
        values = _parameter(problem.regimes[int(found[1])].to_dict(), found[2], found[3])
    distinct = set(np.ravel(values).tolist())
    return (
        float(distinct.pop()) if len(distinct) == 1 and not isinstance(values, str | None) else None
    )


def _parameter(regime: Mapping[str, Any], state: str | None, name: str) -> Any:
    if "states" not in regime or name in regime:
        return regime.get(name)
    values = [each.get(name) for k, each in enumerate(regime["states"]) if state in (None, str(k))]
    return values if all(isinstance(value, int | float) for value in values) else None


def rounded(value: float) -> float:
    """To 12 significant digits, so that 0.1 + 0.2 is the 0.3 that a user would type."""
    return float(f"{value:.12g}")

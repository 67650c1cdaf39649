"""The quantities that a sweep can vary, and how each changes a [problem] table."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._model.regimes import state_tables
from cpid._model.validation import number, suggestion

WHOLE_KEYS = ("c", "p", "p0", "false_alarm", "misidentification")
_OTHER_KEYS = ("nu", "regimes", "hypotheses")
_COST = re.compile(r"a_(0|[1-9]\d{0,2})_([1-9]\d{0,2})")
_WEIGHT = re.compile(r"nu_([1-9]\d{0,2})")
# A regime, perhaps one of its states, and a key.
_PARAMETER = re.compile(r"f(0|[1-9]\d{0,2})_(?:s(0|[1-9]\d{0,2})_)?(\w+)")


def check_key(key: str, *, in_case: bool = False) -> None:
    known = (*WHOLE_KEYS, *(_OTHER_KEYS if in_case else ()))
    if key not in known and not any(form.fullmatch(key) for form in (_COST, _WEIGHT, _PARAMETER)):
        raise InputError(f"unknown key{suggestion(key, (*known, 'a_0_1', 'nu_1', 'f1_mean'))}")


def configure(base: Mapping[str, Any], settings: Mapping[str, Any]) -> Problem:
    """The problem with these settings: whole keys first, then the parts of them."""
    whole = {key: value for key, value in settings.items() if key in (*WHOLE_KEYS, *_OTHER_KEYS)}
    table, costs, weights = {**base, **whole}, {}, {}
    # A regime's parameters come before those of its single states.
    parameters = filter(None, map(_PARAMETER.fullmatch, settings))
    for match in sorted(parameters, key=lambda match: match[2] is not None):
        _set_parameter(table, match, settings[match[0]])
    for key, value in settings.items():
        if found := _COST.fullmatch(key):
            costs[int(found[1]), int(found[2])] = number(value, key)
        elif found := _WEIGHT.fullmatch(key):
            weights[int(found[1])] = number(value, key, above=0, below=1)
    problem = Problem.from_dict(table)
    if costs:
        table |= _with_costs(problem, costs)
    if weights:
        table["nu"] = _with_weights(problem, weights)
    return Problem.from_dict(table) if costs or weights else problem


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


def _with_costs(problem: Problem, costs: Mapping[tuple[int, int], float]) -> dict[str, Any]:
    a = np.array(problem.a)
    for (i, j), cost in costs.items():
        if max(i, j) > problem.M:
            raise InputError(f"a_{i}_{j}: there are only {problem.M} alternatives")
        a[i, j - 1] = cost
    return {"false_alarm": a[0].tolist(), "misidentification": a[1:].tolist()}


def _with_weights(problem: Problem, weights: Mapping[int, float]) -> list[float]:
    keys = ", ".join(f"nu_{i}" for i in weights)
    if max(weights) > problem.M:
        raise InputError(f"nu_{max(weights)}: there are only {problem.M} alternatives")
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

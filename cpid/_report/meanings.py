"""The model and its axes in words, for a reader who has not seen the spec."""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from cpid._model.problem import Problem
from cpid._model.regimes import states_of

LONGEST_NAME = 200
_MOST_STATES = 40
_MOST_MOVES = 3
_COSTS = {
    "c": "the cost of each step of delay",
    "false_alarm": "the cost of an alarm before the change",
    "misidentification": "the cost of naming the wrong alternative",
}
_OF_THE_RULE = {
    "horizon": "the step by which the rule must stop",
    "run_length": "the mean number of healthy rows that there must be between false alarms",
    "misidentification_rate": "the limit on the share of changes that are named wrongly",
    "shift": "the size of the change that is looked for, in standard deviations",
    "scale": "the change of spread that is looked for, as a factor",
    "model": "the kind of model that is trained",
}
_OF_THE_MODEL = {
    "p": "the chance of the change at each step",
    "p0": "the chance that the change came before the first step",
}
_OF_THE_PATHS = {
    "change_time": "the step at which each simulated path changes",
    "seed": "the seed of the simulated paths",
}
_CUSUM = "an alternative's log-likelihood ratio, summed from its best starting step, against"
_RULES = {
    "posterior": "the largest posterior of an alternative",
    "shiryaev": "the posterior of any change",
    "shiryaev_roberts": "an alternative's likelihood ratio against no change, summed over the "
    "steps at which it could have begun",
    "cusum": f"{_CUSUM} no change",
    "min_cusum": f"min-CuSum: {_CUSUM} no change. It announces that alternative",
    "matrix_cusum": f"the matrix CuSum of Oskiper and Poor: {_CUSUM} whichever other regime makes "
    "that least. It announces that alternative",
}


class Meaning(NamedTuple):
    changes: Literal["rule", "model", "paths", "rival"]
    """What an axis changes. A model is both what the rule assumes and what is simulated."""
    text: str
    is_cost: bool = False


def rule_meaning(name: str) -> str:
    return _RULES.get(name, "a rule of your own, which stops and announces as its code says")


def meaning(key: str, names: Sequence[str], rivals: Sequence[str] = ()) -> Meaning:
    """What an axis stands for.

    >>> meaning("a_0_1", ["healthy", "leak"]).text
    'the cost of announcing leak before the change'
    >>> meaning("truth_f1_mean", ["healthy", "leak"])[:2]
    ('paths', 'the parameter mean of leak, in the simulated paths only')
    """

    def name(number: str) -> str:
        return names[int(number)] if int(number) < len(names) else f"alternative {number}"

    if key.startswith("truth_"):
        return Meaning("paths", f"{meaning(key[6:], names).text}, in the simulated paths only")
    if key in _COSTS:
        return Meaning("rule", _COSTS[key], True)
    if found := re.fullmatch(r"c_(\d+)", key):
        return Meaning("rule", f"{_COSTS['c']} when it is {name(found[1])}", True)
    if found := re.fullmatch(r"a_(\d+)_(\d+)", key):
        when = "before the change" if found[1] == "0" else f"when it is {name(found[1])}"
        return Meaning("rule", f"the cost of announcing {name(found[2])} {when}", True)
    if found := re.fullmatch(r"nu_(\d+)", key):
        return Meaning("model", f"the chance that the change is to {name(found[1])}")
    if found := re.fullmatch(r"f(\d+)_(?:s(\d+)_)?(\w+)", key):
        state = f"state {found[2]} of " if found[2] else ""
        return Meaning("model", f"the parameter {found[3]} of {state}{name(found[1])}")
    if rivals and key == "run_length":
        return Meaning("rival", "the run length that the usual rules' thresholds are set for")
    if key in _OF_THE_RULE:
        return Meaning("rule", _OF_THE_RULE[key])
    if key in _OF_THE_PATHS:
        return Meaning("paths", _OF_THE_PATHS[key])
    if rival := max((r for r in rivals if key.startswith(f"{r}_")), key=len, default=None):
        return Meaning("rival", f"the {key[len(rival) + 1 :]} of the rule {rival}")
    return Meaning("model", _OF_THE_MODEL.get(key, key))


def regime_rows(problem: Problem, names: list[str]) -> list[dict[str, Any]]:
    """Each regime's law; for one with hidden states, a row for each state."""
    model, rows = problem._model, []
    for i in range(problem.is_hypothesis_test, problem.M + 1):
        laws = states_of(problem.regimes[i])
        own = np.flatnonzero(model.regime == i)
        moves = model.transitions[np.ix_(own, own)]
        states = [
            [str(k), _brief(repr(law)), _moves(moves[k], k)]
            for k, law in enumerate(laws[:_MOST_STATES])
        ]
        rows.append({"name": names[i], "states": states, "count": len(laws)})
    return rows


def _brief(law: str) -> str:
    """
    >>> _brief("normal(mean=0.123456789, sd=1.0)")
    'normal(mean=0.1235, sd=1)'
    """
    text = re.sub(r"\d+\.\d+", lambda found: f"{float(found[0]):.4g}", law[: 10 * LONGEST_NAME])
    return text[:LONGEST_NAME] + "..." * (len(text) > LONGEST_NAME)


def _moves(chances: np.ndarray, state: int) -> str:
    """
    >>> _moves(np.array([0.7, 0.2]), 0)
    'to state 1: 0.2; the change: 0.1'
    """
    targets = [k for k in np.argsort(-chances, kind="stable") if k != state and chances[k]]
    parts = [f"to state {k}: {chances[k]:.3g}" for k in targets[:_MOST_MOVES]]
    parts += ["..."] * (len(targets) > _MOST_MOVES)
    if (leaving := 1 - chances.sum()) > 1e-12:
        parts.append(f"the change: {leaving:.3g}")
    return "; ".join(parts) or "none"

"""The model and its axes in words, for a reader who has not seen the spec."""

import re
from typing import Any

import numpy as np

from cpid._model.problem import Problem
from cpid._model.regimes import states_of

LONGEST_NAME = 200
_MOST_STATES = 40
_MOST_MOVES = 3
_MEANINGS = {
    "c": "the cost of each step of delay",
    "p": "the chance of the change at each step",
    "p0": "the chance that the change came before the first step",
    "false_alarm": "the cost of an alarm before the change",
    "misidentification": "the cost of naming the wrong alternative",
}


def is_cost(key: str) -> bool:
    """Whether an axis changes only the rule, and leaves the stream as it is."""
    return key in ("c", "false_alarm", "misidentification") or key.startswith("a_")


def meaning(key: str, names: list[str]) -> str:
    """What an axis stands for.

    >>> meaning("a_0_1", ["healthy", "leak"])
    'the cost of announcing leak before the change'
    """
    if found := re.fullmatch(r"a_(\d+)_(\d+)", key):
        true, announced = map(int, found.groups())
        when = f"when it is {names[true]}" if true else "before the change"
        return f"the cost of announcing {names[announced]} {when}"
    if found := re.fullmatch(r"nu_(\d+)", key):
        return f"the chance that the change is to {names[int(found[1])]}"
    if found := re.fullmatch(r"f(\d+)_(?:s(\d+)_)?(\w+)", key):
        state = f"state {found[2]} of " if found[2] else ""
        return f"the parameter {found[3]} of {state}{names[int(found[1])]}"
    return _MEANINGS.get(key, "")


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

"""A regime whose observations come from a hidden Markov chain of states, each with its own law."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, StrictStr

from cpid._errors import InputError
from cpid._model.families import Law, to_regime
from cpid._model.families.law import stats
from cpid._model.model import InnerChain
from cpid._model.validation import Distribution, Probability, Table, validate
from cpid._types import Floats

MOST_ALTERNATIVES = 250
MOST_STATES = 600
"""In all the regimes of a problem."""


class _Chain(Table):
    name: Annotated[StrictStr, Field(min_length=1)] | None = None
    start: Distribution | None = None
    transitions: tuple[Distribution, ...] | None = None
    advance: Probability | None = None
    stay: Probability | None = None


class _Hazard(Table):
    p: Probability | None = None


@dataclass(frozen=True, repr=False)
class HiddenRegime:
    """As it was written. docs/spec.md explains the keys."""

    states: tuple[Law, ...]
    p: tuple[float | None, ...]
    """Each state's own chance of the change, if it has one."""
    chain: _Chain

    @property
    def name(self) -> str | None:
        return self.chain.name

    @property
    def start(self) -> Floats:
        size, chain = len(self.states), self.chain
        default = np.ones(size) if chain.advance is None else np.eye(size)[0]
        start = default if chain.start is None else np.array(chain.start)
        return np.asarray(start / start.sum())

    @property
    def transitions(self) -> Floats:
        size, chain = len(self.states), self.chain
        moves = np.eye(size)
        if chain.transitions is not None:
            moves = np.array(chain.transitions)
        elif chain.advance is not None:
            moves[:-1] = ((1 - chain.advance) * moves + chain.advance * np.eye(size, k=1))[:-1]
        elif chain.stay is not None and size > 1:
            moves = np.where(moves, chain.stay, (1 - chain.stay) / (size - 1))
        return np.asarray(moves / moves.sum(1, keepdims=True))

    def to_dict(self) -> dict[str, Any]:
        states = []
        for law, p in zip(self.states, self.p, strict=True):
            table = law.to_dict()
            states.append(
                table if p is None else ({"law": table} if "p" in table else table) | {"p": p}
            )
        return self.chain.model_dump(mode="json", exclude_none=True) | {"states": states}

    def __repr__(self) -> str:
        shown = [repr(law) for law in self.states[:6]] + ["..."] * (len(self.states) > 6)
        return f"{len(self.states)} states: {', '.join(shown)}"


Regime = Law | HiddenRegime
_ONE_STATE = InnerChain(np.ones(1), np.ones((1, 1)))


def states_of(regime: Regime) -> tuple[Law, ...]:
    return regime.states if isinstance(regime, HiddenRegime) else (regime,)


def state_places(regimes: Sequence[Regime], key: str) -> list[str]:
    """Where each state was written."""
    return [
        f"{key}[{i}]" + f".states[{k}]" * isinstance(regime, HiddenRegime)
        for i, regime in enumerate(regimes)
        for k in range(len(states_of(regime)))
    ]


def inner_chain(regime: Regime) -> InnerChain:
    """One law is a chain of one state."""
    if isinstance(regime, HiddenRegime):
        return InnerChain(regime.start, regime.transitions)
    return _ONE_STATE


def hazards(regime: Regime, p: float | None) -> Floats:
    """Each state's chance of the change, which is `p` unless it has its own."""
    own = regime.p if isinstance(regime, HiddenRegime) else (None,)
    if p is None and None in own:
        raise InputError("p: is required")
    found = np.array([p if chance is None else chance for chance in own], float)
    if not found.all():
        doomed, moves = found > 0, inner_chain(regime).transitions > 0
        while (more := moves[:, doomed].any(1) & ~doomed).any():
            doomed |= more
        if not doomed.all():
            raise InputError(
                f"regimes[0].states[{doomed.argmin()}]: the change could never come from this "
                "state; give it a `p` above 0, or a transition that leads to one"
            )
    return found


def read_regime(given: Any, place: str) -> Regime:
    """Read a law, or a table with `states`. That table's other keys are shared by its states."""
    if isinstance(given, HiddenRegime):
        return given
    if not isinstance(given, Mapping) or "states" not in given:
        for key in set(_Chain.model_fields) - {"name"} if isinstance(given, Mapping) else ():
            if key in given:
                raise InputError(f"{place}.{key}: needs `states` beside it")
        return to_regime(given, place)
    own = {key: _listed(value) for key, value in given.items() if key in _Chain.model_fields}
    shared = {key: value for key, value in given.items() if key not in (*own, "states")}
    for key in shared:
        # Otherwise a slip in one of the chain's keys would be blamed on the first state's law.
        if close := difflib.get_close_matches(str(key), _Chain.model_fields, 1, 0.8):
            raise InputError(f"{place}.{key}: unknown key; did you mean {close[0]!r}?")
    rows, chain = state_tables(given["states"], place), validate(_Chain, own, place)
    pairs = [_read_state(row, shared, f"{place}.states[{k}]") for k, row in enumerate(rows)]
    size = len(pairs)
    if (
        len(
            moves := [key for key in ("transitions", "advance", "stay") if own.get(key) is not None]
        )
        > 1
    ):
        raise InputError(f"{place}: give `{moves[0]}` or `{moves[1]}`, not both")
    if chain.start is not None and len(chain.start) != size:
        raise InputError(f"{place}.start: must have {size} entries, one for each state")
    if chain.transitions is not None and {len(chain.transitions), *map(len, chain.transitions)} != {
        size
    }:
        raise InputError(f"{place}.transitions: must be {size} rows of {size}, one for each state")
    return HiddenRegime(tuple(law for law, _ in pairs), tuple(p for _, p in pairs), chain)


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def state_tables(states: Any, place: str) -> list[Any]:
    """An entry for each state, from a list of them or a table of lists such as {mean = [1, 2]}."""
    if isinstance(states, Mapping):
        columns = {key: _listed(values) for key, values in states.items()}
        lengths = {len(v) if isinstance(v, list | tuple) else -1 for v in columns.values()}
        if len(lengths) != 1 or -1 in lengths:
            raise InputError(f"{place}.states: must hold lists of one length, as in mean = [1, 2]")
        states = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    if not isinstance(states, list | tuple) or not states:
        raise InputError(f"{place}.states: must list at least one law")
    if len(states) > MOST_STATES:
        raise InputError(f"{place}.states: there are {len(states):,}; the limit is {MOST_STATES}")
    return list(states)


def _read_state(given: Any, shared: Mapping[str, Any], place: str) -> tuple[Law, float | None]:
    if isinstance(given, Law):
        given = given.to_dict()
    keys = {**shared, **(given if isinstance(given, Mapping) else {"law": given})}
    if "states" in keys:
        raise InputError(f"{place}: a state has one law, and no states of its own")
    p = None if _law_has_p(keys) else validate(_Hazard, {"p": keys.pop("p", None)}, place).p
    if isinstance(keys.get("law"), Mapping):
        keys = {**keys.pop("law"), **keys}
    return to_regime(keys, place), p


def _law_has_p(keys: Mapping[str, Any]) -> bool:
    """Some of SciPy's laws call a parameter `p`. Such a state is written {law = {...}, p = ...}."""
    if keys.get("family") != "scipy" or "law" in keys:
        return False
    shapes = getattr(getattr(stats(), str(keys.get("distribution")), None), "shapes", None)
    return "p" in str(shapes).split(", ")

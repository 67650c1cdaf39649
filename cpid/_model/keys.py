"""Checking the keys of a `Problem`, or of a spec's [problem] table."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, StrictStr

from cpid._errors import InputError
from cpid._model.families import Law
from cpid._model.model import Prior
from cpid._model.regimes import (
    MOST_ALTERNATIVES,
    MOST_STATES,
    HiddenRegime,
    Regime,
    hazards,
    read_regime,
    state_places,
    states_of,
)
from cpid._model.space import Space
from cpid._model.validation import (
    Distribution,
    Number,
    Probability,
    Table,
    key_path,
    to_number,
    validate,
)
from cpid._types import Floats

_TO_SWEEP = "to sweep several values, put them under [grid]"
_LARGEST_COST = 1e100


class ProblemTable(Table):
    p0: Probability | None = None
    p: Annotated[Number, Field(gt=0, lt=1)] | None = None
    nu: Distribution | None = None
    c: Any
    false_alarm: Any = None
    misidentification: Any = None
    regimes: tuple[Any, ...] | None = None
    hypotheses: tuple[Any, ...] | None = None
    columns: tuple[StrictStr, ...] | None = None
    scoring: Any = None


def read_table(keys: Any) -> ProblemTable:
    for key in ("p", "p0") if isinstance(keys, Mapping) else ():
        if isinstance(keys.get(key), list | Mapping):
            raise InputError(f"{key}: must be a number under [problem]; {_TO_SWEEP}")
    return validate(ProblemTable, keys)


def read_regimes(table: ProblemTable) -> tuple[tuple[Regime, ...], Space]:
    if table.regimes is not None and table.hypotheses is not None:
        raise InputError("regimes: give either `regimes` or `hypotheses`, not both")
    key = "regimes" if table.hypotheses is None else "hypotheses"
    if (given := getattr(table, key)) is None:
        raise InputError("regimes: is required")
    most = MOST_ALTERNATIVES + (key == "regimes")
    if not 2 <= len(given) <= most:
        raise InputError(f"{key}: must list from 2 to {most} laws, not {len(given)}")
    regimes: list[Regime] = []
    laws: list[Law] = []
    for i, each in enumerate(given):
        regimes.append(regime := read_regime(each, f"{key}[{i}]"))
        laws += states_of(regime)
        if len(laws) > MOST_STATES:
            raise InputError(
                f"{key}: have more than {MOST_STATES} states in all, which is the limit"
            )
        own = regime.p if isinstance(regime, HiddenRegime) and (i or key == "hypotheses") else ()
        if given_p := [k for k, p in enumerate(own) if p is not None]:
            raise InputError(
                f"{key}[{i}].states[{given_p[0]}].p: only a state before the change can have one"
            )
    if key == "hypotheses" or len(laws) > len(regimes):
        Space(laws, key, state_places(regimes, key))  # refuse a bad mix in the user's own numbering
    if key == "hypotheses":
        regimes.insert(0, laws[0].model_copy(update={"name": None}))
    return tuple(regimes), _shared_space(tuple(law for r in regimes for law in states_of(r)))


@lru_cache(maxsize=16)
def _shared_space(regimes: tuple[Law, ...]) -> Space:
    """Problems with equal laws share one space, and with it all that is derived from them."""
    return Space(regimes)


def read_names(table: ProblemTable, regimes: tuple[Regime, ...]) -> tuple[str, ...]:
    names = tuple(regime.name or f"f{i}" for i, regime in enumerate(regimes))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"{'hypotheses' if table.hypotheses else 'regimes'}: two are named {twice!r}"
        )
    return names


def read_prior(table: ProblemTable, regimes: tuple[Regime, ...]) -> Prior:
    if table.hypotheses and table.p0 not in (None, 1):
        raise InputError("p0: is always 1 with `hypotheses`; leave it out")
    p0, m = 1.0 if table.hypotheses else table.p0 or 0.0, len(regimes) - 1
    p = hazards(regimes[0], table.p or (0.5 if p0 == 1 else None))
    nu = np.ones(m) if table.nu is None else np.array(table.nu)
    if len(nu) != m:
        raise InputError(f"nu: must have {m} entries, one for each alternative, not {len(nu)}")
    if not nu.all():
        raise InputError("nu: every entry must be above 0; leave out a regime that cannot be")
    return Prior(p0, p, nu / nu.sum())


def read_costs(table: ProblemTable, prior: Prior) -> tuple[Floats, Floats]:
    """Each alternative's cost of delay, and the terminal costs a."""
    if prior.p0 < 1 and table.false_alarm is None:
        raise InputError("false_alarm: is required")
    m = len(prior.nu)
    a = _false_alarm(table.false_alarm, m), _misnaming(table.misidentification, m)
    return _delay(table.c, m), np.vstack(a)


def _costs(given: Any, place: str, positive: bool = False) -> Any:
    """A cost, or nested lists of costs."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple):
        return [_costs(item, key_path(place, [k]), positive) for k, item in enumerate(given)]
    try:
        cost = to_number(given)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    if positive and cost <= 0:
        raise InputError(f"{place}: must be greater than 0, not {given}")
    if not 0 <= cost <= _LARGEST_COST:
        raise InputError(f"{place}: must be from 0 to {_LARGEST_COST:g}, not {given}")
    return cost


def _is_row(costs: Any, m: int) -> bool:
    return isinstance(costs, list) and len(costs) == m and all(isinstance(x, float) for x in costs)


def _delay(given: Any, m: int) -> Floats:
    costs = None if isinstance(given, Mapping) else _costs(given, "c", positive=True)
    if not (isinstance(costs, float) or _is_row(costs, m)):
        raise InputError(f"c: must be one number, or {m}: one for each alternative; {_TO_SWEEP}")
    return np.full(m, costs)


def _false_alarm(given: Any, m: int) -> Floats:
    costs = _costs(0 if given is None else given, "false_alarm")
    if not (isinstance(costs, float) or _is_row(costs, m)):
        raise InputError(f"false_alarm: must be one number, or {m}: one for each alternative")
    return np.full(m, costs)


def _misnaming(given: Any, m: int) -> Floats:
    if given is None and m > 1:
        raise InputError("misidentification: is required")
    costs = _costs(0 if given is None else given, "misidentification")
    if isinstance(costs, float):
        return np.asarray(costs * (1 - np.eye(m)))
    if len(costs) != m or not all(_is_row(row, m) for row in costs):
        raise InputError(f"misidentification: must be one number, or {m} rows of {m}")
    for i in range(m):
        if costs[i][i]:
            raise InputError(
                f"misidentification[{i}][{i}]: must be 0, not {costs[i][i]:g}, "
                "as naming the true alternative costs nothing"
            )
    return np.array(costs)

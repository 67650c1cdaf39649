"""Number types for pydantic models, and one plain message for whatever they refuse."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from cpid._errors import InputError

T = TypeVar("T", bound="Table")

_SUM_TOLERANCE = 1e-6


class Table(BaseModel):
    """A table of a spec: immutable, and with no key that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def to_number(value: Any) -> float:
    """Read a finite number, which may be typed as a fraction such as "1/3" or "2%"."""
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        if isinstance(value, str) and value.endswith("%"):
            number = float(value[:-1]) / 100
        elif isinstance(value, str) and "/" in value:
            top, bottom = value.split("/")
            number = float(top) / float(bottom)
        else:
            number = float(value)
    except (TypeError, ValueError, ArithmeticError):
        raise ValueError(f"must be a number, not {_shown(value)}") from None
    if not math.isfinite(number):
        raise ValueError(f"must be finite, not {value}")
    return number


def _to_whole(value: Any) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    if not (number := to_number(value)).is_integer():
        raise ValueError(f"must be a whole number, not {value}")
    return int(number)


def _sums_to_one(probs: tuple[float, ...]) -> tuple[float, ...]:
    if abs((total := math.fsum(probs)) - 1) > _SUM_TOLERANCE:
        raise ValueError(f'must sum to 1, not {total:.8g} (fractions such as "1/3" are allowed)')
    return probs


Number = Annotated[float, BeforeValidator(to_number)]
Whole = Annotated[int, BeforeValidator(_to_whole)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Distribution = Annotated[tuple[Probability, ...], AfterValidator(_sums_to_one)]


def validate(model: type[T], table: Any, place: str = "") -> T:
    """Check `table` against `model`; on failure raise an `InputError` that names the key."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        # A misspelt key also leaves one missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        known = model.model_fields if len(first["loc"]) == 1 else ()
        raise InputError(at(key_path(place, first["loc"]), _reason(first, known))) from None


def number(given: Any, name: str, *, above: float = -math.inf, below: float = math.inf) -> float:
    """Check an argument that must lie strictly between two limits."""
    try:
        value = to_number(given)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if not above < value < below:
        limit = f"greater than {above:g}" if value <= above else f"less than {below:g}"
        raise InputError(f"{name}: must be {limit}, not {given}")
    return value


def whole_number(given: Any, name: str, least: int, most: int) -> int:
    """Check an argument that must be an integer in a range."""
    try:
        value = _to_whole(given)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if not least <= value <= most:
        raise InputError(f"{name}: must be from {least:,} to {most:,}, not {value:,}")
    return value


def key_path(place: str, steps: Sequence[str | int]) -> str:
    """Join keys and indices as a user would write them.

    >>> key_path("problem", ["regimes", 1, "probs"])
    'problem.regimes[1].probs'
    """
    tail = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    return (place + tail).lstrip(".")


def at(place: str, reason: str) -> str:
    return f"{place}: {reason}" if place else reason


def suggestion(word: object, known: Iterable[str]) -> str:
    """A hint to append to a message about an unknown word."""
    options = list(known)
    if close := difflib.get_close_matches(str(word).lower(), options, n=1):
        return f"; did you mean {close[0]!r}?"
    return f"; choose from {', '.join(options)}" if options else ""


def _reason(error: Mapping[str, Any], known: Iterable[str]) -> str:
    match error["type"]:
        case "extra_forbidden":
            return "unknown key" + suggestion(error["loc"][-1], known)
        case "missing":
            return "is required"
        case "value_error":
            return str(error["ctx"]["error"])
        case "tuple_type" | "list_type":
            return f"must be a list, not {_shown(error['input'])}"
        case "model_type" | "dict_type":
            return f"must be a table, not {_shown(error['input'])}"
    return f"{error['msg'].replace('Input should', 'must')}, not {_shown(error['input'])}"


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."

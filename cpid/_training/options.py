"""`train`'s arguments: those that decide the evidence, and those that only set the decision."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from cpid._errors import InputError
from cpid._evidence.protocol import Evidence
from cpid._model.validation import Number, Positive, Table, number, suggestion
from cpid._spans import read_span

MODELS = ("auto", "trees", "linear", "gaussian")
FAMILIES = ("normal", "poisson", "negative_binomial", "binomial", "bernoulli", "categorical")
COSTS = ("c", "false_alarm", "misidentification", "p", "nu")
_LEAST_RUN_LENGTH, _MOST_RUN_LENGTH = 10, 1e9


def _frozen(value: Any) -> Any:
    """Lists as tuples, so that a table can be hashed."""
    value = value.tolist() if hasattr(value, "tolist") else value
    value = (value.start, value.stop) if isinstance(value, slice) else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _changes(given: Any, neutral: float) -> tuple[tuple[str, float], ...]:
    given = dict(given) if isinstance(given, tuple) else given
    if not isinstance(given, Mapping | None):
        raise ValueError("must name each change, as in {'up': 3}")
    least = 0 if neutral else -1e6
    found = {str(n): number(x, f"{n}", above=least, below=1e6) for n, x in (given or {}).items()}
    for name, amount in found.items():
        if abs(amount - neutral) < 1e-3:
            raise ValueError(f"{name}: {amount:g} is no change")
    return tuple(found.items())


def _model(given: Any) -> Any:
    if isinstance(given, type):
        raise ValueError(f"must be an instance, such as {given.__name__}(), and not a class")
    if isinstance(given, str) and given not in MODELS:
        raise ValueError(
            f"must be one of {', '.join(MODELS)}, not {given!r}{suggestion(given, MODELS)}"
        )
    if not (
        isinstance(given, str | Evidence) or (hasattr(given, "fit") and hasattr(given, "predict"))
    ):
        raise ValueError("must be a model's name, a scikit-learn classifier, or a cpid.Evidence")
    return given


def _family(given: Any) -> Any:
    if given not in (None, *FAMILIES):
        raise ValueError(f"train has no {given!r}{suggestion(given, FAMILIES)}")
    return given


def _several(given: Any) -> Any:
    return () if given is None else (given,) if isinstance(given, str | int) else tuple(given)


def _stretches(given: Any) -> Any:
    found = _frozen([given] if isinstance(given, slice | str) else given or ())
    found = tuple(tuple(each.split("..")) if isinstance(each, str) else each for each in found)
    if not all(isinstance(each, tuple) and len(each) == 2 for each in found):
        raise ValueError('must list pairs of a first and a last time, or texts such as "FROM..TO"')
    return found


def _run_length(given: Any) -> Any:
    try:
        span = read_span(given, "")
    except InputError as error:
        raise ValueError(str(error).removeprefix(": ")) from None
    if not span.timed and (reason := unfit_run_length(span.amount)):
        raise ValueError(reason)
    return given if span.timed else span.amount


def unfit_run_length(rows: float) -> str | None:
    if _LEAST_RUN_LENGTH < rows <= _MOST_RUN_LENGTH:
        return None
    return (
        f"must be greater than {_LEAST_RUN_LENGTH} rows, up to {_MOST_RUN_LENGTH:g}, not {rows:g}"
    )


Frozen = Annotated[Any, BeforeValidator(_frozen)]


class Modelling(Table):
    model: Annotated[Any, BeforeValidator(_model)] = "auto"
    unknown: bool = False
    shift: Annotated[Any, BeforeValidator(lambda given: _changes(given, 0))] = ()
    scale: Annotated[Any, BeforeValidator(lambda given: _changes(given, 1))] = ()
    given: Annotated[Any, BeforeValidator(_several)] = ()
    family: Annotated[Any, BeforeValidator(_family)] = None
    trials: Any = None
    before: Any = None
    exclude: Annotated[Any, BeforeValidator(_stretches)] = ()
    by: str | None = None


class Deciding(Table):
    run_length: Annotated[Any, BeforeValidator(_run_length)] = 1000.0
    misidentification_rate: Annotated[Number, Field(gt=0, lt=1)] = 0.05
    c: Frozen = None
    false_alarm: Frozen = None
    misidentification: Frozen = None
    p: Annotated[Positive, Field(lt=1)] | None = None
    nu: Frozen = None

    @property
    def costs(self) -> dict[str, Any]:
        """Those that were stated, as keys of `Problem`."""
        stated = {key: value for key in COSTS if (value := getattr(self, key)) is not None}
        # Unless it is stated, a wrong name is as bad as a false alarm.
        if isinstance(self.false_alarm, int | float):
            stated.setdefault("misidentification", self.false_alarm)
        return stated

"""A sweep's configurations: the product of its dimensions, which is never listed in full."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._model.validation import Number, Positive, Table, Whole, number, validate, whole_number
from cpid._spec.axes import (
    TRUTH,
    WHOLE_NUMBER_AXES,
    Axes,
    Shares,
    changes_laws,
    configure,
    is_weight,
)
from cpid._types import Floats

MOST_CONFIGURATIONS = 10**7
_MOST_CASES = 2_000
_MOST_DIMENSIONS = 20
CASE, SAMPLE = "case", "sample"
Index = tuple[int, ...]


class _Interval(Table):
    start: Number
    stop: Number
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _fits_scale(self) -> Self:
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise ValueError("start and stop must be above 0 on a log scale")
        return self

    def at(self, shares: Floats) -> Floats:
        """Values along the interval, to 12 digits: the 0.3 that a user types finds 0.1 + 0.2."""
        if self.scale == "log":
            values = size = np.exp(
                math.log(self.start) * (1 - shares) + math.log(self.stop) * shares
            )
        else:
            values = self.start * (1 - shares) + self.stop * shares
            size = abs(self.start) * (1 - shares) + abs(self.stop) * shares
        digits = 11 - np.floor(np.log10(np.maximum(size, 1e-280))).astype(int)
        whole = np.rint(values * 10.0**digits)
        # Dividing by an exact power of ten rounds as reading the decimal would.
        values = np.where(
            digits > 0, whole / 10.0 ** np.abs(digits), whole * 10.0 ** np.abs(digits)
        )
        for k in np.flatnonzero(np.abs(digits) > 22):
            values[k] = float(f"{whole[k]:.0f}e{-digits[k]}")
        return np.where(shares == 0, self.start, values) + 0.0


class _Range(_Interval):
    num: Annotated[Whole, Field(ge=1)] | None = None
    step: Positive | None = None

    @model_validator(mode="after")
    def _has_one_spacing(self) -> Self:
        if (self.num is None) == (self.step is None) or (self.step and self.scale == "log"):
            raise ValueError("give `num`, or on a linear scale `step`")
        return self

    def __len__(self) -> int:
        steps = abs(self.stop - self.start) / self.step if self.step else 0
        return min(self.num or int(min(steps, 1e18) + 1e-9) + 1, 10**18)

    def values(self) -> Floats:
        span = abs(self.stop - self.start)
        share = self.step / span if self.step and span else 1 / max(len(self) - 1, 1)
        return self.at(np.arange(len(self), dtype=float) * float(share))


class _Sobol(Table):
    num: Annotated[Whole, Field(ge=1)]
    seed: Annotated[Whole, Field(ge=0)] = 0


@dataclass(frozen=True)
class Dimension:
    name: str
    size: int
    shares: Shares
    axes: dict[str, np.ndarray] = field(default_factory=dict)
    """The values that each position gives to one or more axes."""
    place: str = ""
    """Where the spec declares its axes."""
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def keys(self) -> set[str]:
        return set(self.axes).union(*self.cases.values())

    def settings(self, position: int) -> dict[str, Any]:
        if self.cases:
            return list(self.cases.values())[position]
        return {key: values.item(position) for key, values in self.axes.items()}


@dataclass(frozen=True)
class Grid:
    base: Mapping[str, Any]
    """The spec's [problem], or its [train]."""
    dimensions: tuple[Dimension, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dimension.name for dimension in self.dimensions)

    @property
    def shape(self) -> Index:
        return tuple(dimension.size for dimension in self.dimensions)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def origin(self) -> Index:
        return (0,) * len(self.dimensions)

    @cached_property
    def keys(self) -> frozenset[str]:
        """All that any configuration sets."""
        return frozenset(key for dimension in self.dimensions for key in dimension.keys)

    @cached_property
    def first(self) -> Problem:
        return self.problem(self.origin)

    @cached_property
    def parsed_base(self) -> Mapping[str, Any]:
        """With its laws read once for all the configurations, if none of them changes any."""
        if "regimes" not in self.base or any(map(changes_laws, self.keys)):
            return self.base
        return {**self.base, "regimes": self.first.regimes}

    def settings(self, index: Index) -> dict[str, Any]:
        pairs = zip(self.dimensions, index, strict=True)
        return {key: value for d, k in pairs for key, value in d.settings(k).items()}

    def problem(self, index: Index) -> Problem:
        return configure(self.base, self.settings(index))

    def labels(self, index: Index) -> dict[str, Any]:
        """The coordinates of a configuration, as `Dataset.sel` takes them."""
        labels: dict[str, Any] = {}
        for dimension, k in zip(self.dimensions, index, strict=True):
            if dimension.cases:
                labels[CASE] = list(dimension.cases)[k]
            else:
                labels[dimension.name] = dimension.settings(k).get(dimension.name, int(k))
        return labels

    def describe(self, index: Index) -> str:
        return describe(self.labels(index)) or "the problem"

    def extremes(self) -> Iterator[tuple[str, Index]]:
        """The few configurations that stand for all when checking, and the key that each tests.

        What an axis may be is an interval, whatever the other axes are. The exceptions are that
        weights are limited in their sum, and that some parameters are whole numbers.
        """
        has_cases = bool(self.dimensions and self.dimensions[0].cases)
        for case in range(self.shape[0] if has_cases else 1):
            origin = [case * (has_cases and k == 0) for k in range(len(self.shape))]
            yield "", tuple(origin)
            heaviest = list(origin)
            for k, dimension in enumerate(self.dimensions):
                for key, values in dimension.axes.items():
                    for position in _telling(values):
                        yield (
                            f"{dimension.place}.{key}",
                            (*origin[:k], int(position), *origin[k + 1 :]),
                        )
                if weights := [
                    values
                    for key, values in dimension.axes.items()
                    if is_weight(key.removeprefix(TRUTH))
                ]:
                    total = np.sum(weights, axis=0)
                    heaviest[k] = int(total.argmax())
                    yield dimension.place, (*origin[:k], int(total.argmin()), *origin[k + 1 :])
            yield "", tuple(heaviest)

    def check(self, check_one: Callable[[Index], object], base: str) -> None:
        """Try the extremes. An error names the table that holds the bad value, or else `base`."""
        for place, index in self.extremes():
            try:
                check_one(index)
            except InputError as error:
                raise InputError(self._blame(place, index, str(error), base)) from None

    def _blame(self, place: str, index: Index, error: str, base: str) -> str:
        key = re.split(r"[.\[:,]", error)[0]
        for dimension, position in zip(self.dimensions, index, strict=True):
            if key in dimension.settings(position):
                return f"{f'cases[{position}]' if dimension.cases else dimension.place}.{error}"
        if place:
            return f"{place}: at {self.describe(index)}, {error}"
        if key in ("cases", "simulate", "solve"):
            return error
        changed = [key for key in self.settings(index) if re.search(r"\d", key)]
        return f"{base}.{error}" + (f" (with {', '.join(changed)} set)" if changed else "")


def _telling(values: np.ndarray) -> set[int]:
    """The positions of the least, the greatest and the least whole; or of every word."""
    if values.dtype.kind == "O":
        return set(range(len(values)))
    return {int(values.argmin()), int(values.argmax()), int((values % 1).argmax())}


def describe(labels: Mapping[str, Any]) -> str:
    """
    >>> describe({"case": "cheap", "c": 0.5})
    'cheap, c=0.5'
    """
    shown = {
        key: f"{value:g}" if isinstance(value, float) else str(value)
        for key, value in labels.items()
    }
    return ", ".join(text if key == CASE else f"{key}={text}" for key, text in shown.items())


def read_grid(
    base: Mapping[str, Any],
    known: Axes,
    cases: Sequence[Mapping[str, Any]],
    grid: Mapping[str, Any],
    zipped: Mapping[str, Mapping[str, Any]],
    sobol: Mapping[str, Any] | None,
    stored: Callable[[str], Floats] | None,
) -> Grid:
    """Sizes are checked before any values are made. `stored` has a store's own Sobol points."""
    groups = [(key, "grid", {key: values}) for key, values in grid.items()]
    groups += [(name, f"zip.{name}", dict(axes)) for name, axes in zipped.items()]
    lazy = [
        (name, place, _least_shared(known, place, axes), _read_axes(place, axes))
        for name, place, axes in groups
    ]
    sizes = [len(next(iter(axes.values()))) for *_, axes in lazy]
    count = math.prod(sizes) * max(len(cases), 1)
    if sobol is not None:
        options = validate(
            _Sobol, {k: v for k, v in sobol.items() if k in _Sobol.model_fields}, "sobol"
        )
        count *= options.num
    if count > MOST_CONFIGURATIONS:
        raise InputError(
            f"grid: has {count:,} configurations; the limit is {MOST_CONFIGURATIONS:,}"
        )
    dimensions = [_cases(cases, known)] if cases else []
    for (name, place, shares, axes), size in zip(lazy, sizes, strict=True):
        values = {key: _values(given, key, f"{place}.{key}") for key, given in axes.items()}
        if place == "grid" and _repeats(values[name]):
            raise InputError(f"grid.{name}: lists a value twice")
        dimensions.append(Dimension(name, size, shares, values, place))
    if sobol is not None:
        dimensions.append(_sample(sobol, options, known, stored))
    if len(dimensions) > _MOST_DIMENSIONS:
        raise InputError(f"grid: has {len(dimensions)} dimensions; the limit is {_MOST_DIMENSIONS}")
    _check_set_once(dimensions)
    return Grid(base, tuple(dimensions))


def _least_shared(known: Axes, place: str, keys: Iterable[str], *, in_case: bool = False) -> Shares:
    least = Shares.BASIS
    for key in keys:
        try:
            least = min(least, known.shares(key, in_case=in_case))
        except InputError as error:
            raise InputError(f"{place}.{key}: {error}") from None
    return least


def _repeats(values: np.ndarray) -> bool:
    return len(set(values) if values.dtype.kind == "O" else np.unique(values)) < len(values)


def _values(given: list[Any] | _Range, key: str, place: str) -> np.ndarray:
    """Floats; but whole numbers for the axes that count, and text for models and spans of time."""
    if isinstance(given, _Range):
        values = given.values()
        if key not in WHOLE_NUMBER_AXES:
            return values
        if (bad := (values % 1 > 0) | (values < 0) | (values > 2**53)).any():
            raise InputError(f"{place}: must be whole numbers from 0, not {values[bad][0]:g}")
        return values.astype(np.int64)
    if key == "model" or (key == "run_length" and any(str(x)[-1:].isalpha() for x in given)):
        return np.array([str(x) for x in given], object)
    read = partial(whole_number, least=0, most=2**63 - 1) if key in WHOLE_NUMBER_AXES else number
    return np.array([read(x, f"{place}[{k}]") for k, x in enumerate(given)])


def _read_axes(place: str, axes: Mapping[str, Any]) -> dict[str, list[Any] | _Range]:
    found: dict[str, list[Any] | _Range] = {}
    for key, given in axes.items():
        if isinstance(given, Mapping) and key != "model":
            found[key] = validate(_Range, given, f"{place}.{key}")
        elif not isinstance(given, list) or not given:
            raise InputError(
                f"{place}.{key}: must be a list of values, or a table of start, stop and num"
            )
        elif any(isinstance(value, list | dict) for value in given):
            raise InputError(f"{place}.{key}: must list single values; use [[cases]] for the rest")
        else:
            found[key] = given
    if len(lengths := sorted({len(values) for values in found.values()})) != 1:
        raise InputError(f"{place}: must hold axes of one length, not of {lengths}")
    return found


def _cases(cases: Sequence[Mapping[str, Any]], known: Axes) -> Dimension:
    if len(cases) > _MOST_CASES:
        raise InputError(f"cases: there are {len(cases):,}; the limit is {_MOST_CASES:,}")
    named: dict[str, dict[str, Any]] = {}
    shares = Shares.BASIS
    for k, case in enumerate(cases):
        name, settings = case.get("name"), {key: case[key] for key in case if key != "name"}
        shares = min(shares, _least_shared(known, f"cases[{k}]", settings, in_case=True))
        if not isinstance(name, str) or not name or name in named:
            raise InputError(f"cases[{k}].name: each case needs a name of its own, in quotes")
        named[name] = settings
    return Dimension(CASE, len(named), shares, place="cases", cases=named)


def _sample(
    sobol: Mapping[str, Any], options: _Sobol, known: Axes, stored: Callable[[str], Floats] | None
) -> Dimension:
    keys = sorted(set(sobol) - set(_Sobol.model_fields))
    shares = _least_shared(known, "sobol", keys)
    if listed := set(keys) & {"model", *WHOLE_NUMBER_AXES}:
        raise InputError(f"sobol.{listed.pop()}: has no values in between; put it under [grid]")
    intervals = {key: validate(_Interval, sobol[key], f"sobol.{key}") for key in keys}
    if not intervals:
        raise InputError("sobol: needs at least one axis, such as c = { start = 0.5, stop = 2 }")
    if stored is not None:
        return Dimension(SAMPLE, options.num, shares, {key: stored(key) for key in keys}, "sobol")
    from scipy.stats.qmc import Sobol

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points = Sobol(len(intervals), rng=options.seed).random(options.num)
    axes = {key: interval.at(points[:, k]) for k, (key, interval) in enumerate(intervals.items())}
    return Dimension(SAMPLE, options.num, shares, axes, "sobol")


def _check_set_once(dimensions: Sequence[Dimension]) -> None:
    seen: dict[str, str] = {}
    for dimension in dimensions:
        for key in dimension.keys:
            if key in seen:
                raise InputError(f"{dimension.place}.{key}: is also set in {seen[key]}")
            seen[key] = dimension.place

"""A continuous law as a table of its density: the form in which any law can be stored and drawn."""

import warnings
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from cpid._errors import InputError
from cpid._model.families.law import Continuous, Functions
from cpid._types import Floats

_MOST_POINTS = 20_000
# The log of a density that floats round to 0.
_NOTHING = -750.0
# An interval is halved while it may misplace this much probability.
_MISPLACED = 1e-8

_Column = Annotated[
    tuple[Annotated[float, Field(allow_inf_nan=False)], ...],
    Field(min_length=2, max_length=_MOST_POINTS),
]


class Tabulated(Continuous):
    """The log of the density is straight between the points, and the density is 0 beyond them."""

    family = "tabulated"
    points: _Column
    log_densities: _Column

    @model_validator(mode="after")
    def _is_a_density(self) -> Self:
        if len(self.points) != len(self.log_densities) or (np.diff(self.points) <= 0).any():
            raise ValueError("must have rising points, and one of log_densities for each")
        total = _masses(np.array(self.points), np.array(self.log_densities)).sum()
        if not abs(total - 1) < 1e-3:
            raise ValueError(f"its density integrates to {total:.4g}, not 1")
        return self

    def frozen(self) -> Functions:
        return _functions(self.points, self.log_densities)

    def __repr__(self) -> str:
        return f"tabulated({len(self.points):,} points)"

    __str__ = __repr__


def _masses(x: Floats, logs: Floats) -> Floats:
    from scipy.special import exprel

    with np.errstate(over="ignore", invalid="ignore"):
        peaks = np.exp(np.maximum(logs[1:], logs[:-1]))
        return np.asarray(np.diff(x) * peaks * exprel(-np.abs(np.diff(logs))))


class _Tail:
    """The probability below x, and its inverse. The mirror image gives that above x."""

    def __init__(self, x: Floats, logs: Floats) -> None:
        self.x, self.logs, self.below = x, logs, np.append(0, _masses(x, logs).cumsum())

    def cdf(self, given: Any) -> Floats:
        x = np.clip(given, self.x[0], self.x[-1])
        k = self.x.searchsorted(x).clip(1, len(self.x) - 1) - 1
        ends = np.stack([self.x[k], x], -1).ravel()
        part = _masses(ends, np.interp(ends, self.x, self.logs))[::2]
        return np.asarray(self.below[k] + part.reshape(np.shape(x))).clip(max=1)

    def ppf(self, u: Any) -> Floats:
        k = self.below.searchsorted(u).clip(1, len(self.x) - 1) - 1
        share = ((u - self.below[k]) / np.maximum(self.below[k + 1] - self.below[k], 1e-320)).clip(
            0, 1
        )
        # Each interval is entered from its denser end, so that nothing overflows.
        rise = self.logs[k + 1] - self.logs[k]
        fall = -np.abs(rise).clip(1e-100, 36)
        way = np.log1p(np.where(rise > 0, 1 - share, share) * np.expm1(fall)) / np.minimum(
            fall, -np.abs(rise)
        )
        return np.asarray(
            self.x[k] + np.where(rise > 0, 1 - way, way) * (self.x[k + 1] - self.x[k])
        )


@lru_cache(maxsize=32)
def _functions(points: tuple[float, ...], log_densities: tuple[float, ...]) -> Functions:
    x, logs = np.array(points), np.array(log_densities)
    logs -= np.log(_masses(x, logs).sum())
    lower, upper = _Tail(x, logs), _Tail(-x[::-1], logs[::-1])
    return Functions(
        support=lambda: (points[0], points[-1]),
        logpdf=lambda at: np.interp(at, x, logs, -np.inf, -np.inf),
        cdf=lower.cdf,
        sf=lambda at: upper.cdf(np.negative(at)),
        ppf=lower.ppf,
        isf=lambda u: -upper.ppf(u),
    )


def tabulate(frozen: Any, name: str | None) -> Tabulated:
    """A table that misplaces about a millionth of a continuous law's probability."""

    def log_density(at: Floats) -> Floats:
        return np.nan_to_num(frozen.logpdf(at), nan=_NOTHING, posinf=690).clip(_NOTHING)

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            x = _first_points(frozen)
        except (ValueError, RuntimeError, ArithmeticError) as error:
            raise InputError(
                f"SciPy cannot find its quantiles; is its total 1? ({error})"
            ) from None
        logs = log_density(x)
        # Keep one point of no density at each end. Far tails may hold a formula's rounding.
        inside = np.flatnonzero(logs > _NOTHING)
        kept = slice(max(inside[0] - 1, 0), inside[-1] + 2) if len(inside) else slice(None)
        x, logs = x[kept], logs[kept]
        rough = np.arange(len(x) - 1)
        while len(rough) and len(x) + len(rough) <= _MOST_POINTS:
            middle = (x[rough] + x[rough + 1]) / 2
            three = np.array([logs[rough], log_density(middle), logs[rough + 1]])
            miss = np.abs(three[1] - (three[0] + three[2]) / 2).clip(max=1)
            misplaced = miss * np.exp(three.max(0)) * (x[rough + 1] - x[rough])
            split = (misplaced > _MISPLACED) & (x[rough] < middle) & (middle < x[rough + 1])
            x, logs = (
                np.insert(a, rough[split] + 1, b[split]) for a, b in ((x, middle), (logs, three[1]))
            )
            rough = ((rough[split] + np.arange(split.sum()))[:, None] + [0, 1]).ravel()
    if len(rough) or not abs((total := _masses(x, logs).sum()) - 1) < 2e-5:
        reason = "is too rough" if len(rough) else f"integrates to {total:.6g}, not 1"
        raise InputError(f"its density cannot be tabulated, as it {reason}")
    return Tabulated(name=name, points=x.tolist(), log_densities=logs.tolist())


def _first_points(frozen: Any) -> Floats:
    """Dense among some quantiles, and ever sparser towards the ends of the support."""
    low, high = map(float, frozen.support())
    marks = frozen.ppf([1e-3, 0.02, 0.2, 0.5, 0.8, 0.98, 0.999])
    outwards = (marks[-1] - marks[0]) * np.exp(np.sinh(np.arange(-40, 45) / 10) * 4)
    middle = np.interp(np.linspace(0, 6, 200), np.arange(7), marks)
    parts = marks[0] - outwards, marks[-1] + outwards, low + outwards, high - outwards
    x = np.unique(np.concatenate([middle, *parts, np.nextafter([low, high], [high, low])]))
    return np.asarray(
        x[(low < x) & (x < high) & (np.abs(x) < 1e300) & ((x == 0) | (np.abs(x) > 1e-300))]
    )

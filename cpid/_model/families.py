"""The families of laws that a regime can have.

To add one, write a subclass with its keys and `frozen`, and list it in `FAMILIES`. That is enough
to solve, simulate, sweep and monitor it. `score` lets a continuous family's bounds be certified,
and `compiled` names a fast sampler and density in `laws`.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictStr, model_validator

from cpid._errors import InputError
from cpid._model.validation import (
    Distribution,
    Number,
    Positive,
    Probability,
    Table,
    Whole,
    at,
    number,
    suggestion,
    to_number,
    validate,
)


def _stats() -> Any:
    import scipy.stats  # takes half a second, which categorical problems need not pay

    return scipy.stats


class Regime(Table):
    """One of the laws f_0, ..., f_M."""

    family: ClassVar[str]
    name: Annotated[StrictStr, Field(min_length=1)] | None = None

    @property
    def discrete(self) -> bool:
        return hasattr(self.frozen(), "pmf")

    @property
    def dimension(self) -> int:
        return 1

    def frozen(self) -> Any:
        """This law as a frozen `scipy.stats` distribution."""
        raise NotImplementedError

    def score(self) -> tuple[float, float, float, float] | None:
        """(u, v, s, t) such that (log f)'(x) = u + v x + s / x + t / (1 - x), if there are any."""
        return None

    def compiled(self) -> tuple[str, list[float]] | None:
        """The name of this law in `laws`, and the numbers that its kernels read."""
        return None

    def to_dict(self) -> dict[str, Any]:
        return ({"name": self.name} if self.name else {}) | {"family": self.family} | self._keys()

    def _keys(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True, exclude={"name"})

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{k}={value}' for k, value in self._keys().items())})"

    __str__ = __repr__


class _Discrete(Regime):
    @property
    def discrete(self) -> bool:
        return True


class _Continuous(Regime):
    @property
    def discrete(self) -> bool:
        return False


def _to_symbol(value: Any) -> str | int | float:
    if isinstance(value, str):
        return str(value)
    found = to_number(value)
    return int(found) if found.is_integer() else found


class Categorical(_Discrete):
    family = "categorical"
    probs: Distribution
    symbols: tuple[Annotated[Any, BeforeValidator(_to_symbol)], ...] | None = None

    @model_validator(mode="after")
    def _one_symbol_each(self) -> Self:
        if self.symbols is not None:
            if len(self.symbols) != len(self.probs):
                raise ValueError(f"has {len(self.symbols)} symbols but {len(self.probs)} probs")
            if len(set(self.symbols)) != len(self.symbols):
                raise ValueError("symbols must all differ")
        return self


class Bernoulli(_Discrete):
    family = "bernoulli"
    prob: Probability

    def frozen(self) -> Any:
        return _stats().bernoulli(self.prob)

    def compiled(self) -> tuple[str, list[float]]:
        return Binomial(trials=1, prob=self.prob).compiled()


class Binomial(_Discrete):
    family = "binomial"
    trials: Annotated[Whole, Field(ge=1, le=10**9)]
    prob: Probability

    def frozen(self) -> Any:
        return _stats().binom(self.trials, self.prob)

    def compiled(self) -> tuple[str, list[float]]:
        with np.errstate(divide="ignore"):
            logs = [np.log(self.prob), np.log1p(-self.prob)]
        return "binomial", [math.lgamma(self.trials + 1), self.trials, *logs]


class Poisson(_Discrete):
    family = "poisson"
    rate: Annotated[Number, Field(ge=0, le=1e9)]

    def frozen(self) -> Any:
        return _stats().poisson(self.rate)

    def compiled(self) -> tuple[str, list[float]]:
        return "poisson", [-self.rate, math.log(self.rate) if self.rate else -math.inf]


class Normal(_Continuous):
    family = "normal"
    mean: Number
    sd: Positive

    def frozen(self) -> Any:
        return _stats().norm(self.mean, self.sd)

    def score(self) -> tuple[float, float, float, float]:
        return self.mean / self.sd**2, -1 / self.sd**2, 0, 0

    def compiled(self) -> tuple[str, list[float]]:
        constant = -math.log(self.sd) - math.log(2 * math.pi) / 2
        return "normal", [constant, self.mean, self.sd, 1 / self.sd]


class Gamma(_Continuous):
    family = "gamma"
    shape: Positive
    rate: Positive

    def frozen(self) -> Any:
        return _stats().gamma(self.shape, scale=1 / self.rate)

    def score(self) -> tuple[float, float, float, float]:
        return -self.rate, 0, self.shape - 1, 0

    def compiled(self) -> tuple[str, list[float]]:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return "gamma", [constant, self.shape, self.rate]


class Exponential(_Continuous):
    family = "exponential"
    rate: Positive

    def frozen(self) -> Any:
        return _stats().expon(scale=1 / self.rate)

    def score(self) -> tuple[float, float, float, float]:
        return -self.rate, 0, 0, 0

    def compiled(self) -> tuple[str, list[float]]:
        return Gamma(shape=1, rate=self.rate).compiled()


class Beta(_Continuous):
    family = "beta"
    a: Positive
    b: Positive

    def frozen(self) -> Any:
        return _stats().beta(self.a, self.b)

    def score(self) -> tuple[float, float, float, float]:
        return 0, 0, self.a - 1, 1 - self.b

    def compiled(self) -> tuple[str, list[float]]:
        constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        return "beta", [constant, self.a, self.b]


class MultivariateNormal(_Continuous):
    family = "multivariate_normal"
    mean: Annotated[tuple[Number, ...], Field(min_length=1, max_length=200)]
    cov: tuple[tuple[Number, ...], ...]

    @model_validator(mode="after")
    def _is_covariance(self) -> Self:
        size = len(self.mean)
        if len(self.cov) != size or any(len(row) != size for row in self.cov):
            raise ValueError(f"cov must be {size} rows of {size}, to match mean")
        cov = np.array(self.cov)
        scale = np.sqrt(np.abs(np.diag(cov)))
        if (np.abs(cov - cov.T) > 1e-9 * np.outer(scale, scale)).any():
            raise ValueError("cov must be symmetric")
        try:
            np.linalg.cholesky(cov)
        except np.linalg.LinAlgError:
            raise ValueError("cov must be positive definite") from None
        return self

    @property
    def dimension(self) -> int:
        return len(self.mean)

    def frozen(self) -> Any:
        if self.dimension == 1:
            return self._scalar().frozen()
        return _stats().multivariate_normal(self.mean, self.cov)

    def score(self) -> tuple[float, float, float, float] | None:
        return self._scalar().score() if self.dimension == 1 else None

    def compiled(self) -> tuple[str, list[float]]:
        if self.dimension == 1:
            return self._scalar().compiled()
        root = np.linalg.cholesky(self.cov)
        constant = -np.log(np.diag(root)).sum() - self.dimension * math.log(2 * math.pi) / 2
        return "multivariate_normal", [constant, *self.mean, *root.flat, *np.linalg.inv(root).flat]

    def _scalar(self) -> Normal:
        return Normal(mean=self.mean[0], sd=math.sqrt(self.cov[0][0]))


class SciPyLaw(Regime):
    """Any other distribution of one variable in `scipy.stats`, with SciPy's names for its keys."""

    family = "scipy"
    distribution: str
    parameters: tuple[tuple[str, Number], ...]

    def frozen(self) -> Any:
        return getattr(_stats(), self.distribution)(**dict(self.parameters))

    def _keys(self) -> dict[str, Any]:
        return {"distribution": self.distribution, **dict(self.parameters)}


class OwnLaw(Regime):
    """A frozen distribution of the user's own making, which no spec can hold."""

    family = "frozen"
    law: Any

    def frozen(self) -> Any:
        return self.law

    def _keys(self) -> dict[str, Any]:
        return {"law": self.law}


FAMILIES: dict[str, type[Regime]] = {
    family.family: family
    for family in (
        Categorical,
        Bernoulli,
        Binomial,
        Poisson,
        Normal,
        Exponential,
        Gamma,
        Beta,
        MultivariateNormal,
    )
}


def to_regime(given: Any, place: str) -> Regime:
    """Read a regime's table, a frozen distribution, or a table of `law` and `name`."""
    if isinstance(given, Regime):
        return given
    if not isinstance(given, Mapping):
        return _from_scipy(given, None, place)
    if "law" in given and set(given) <= {"law", "name", "family"}:
        return _from_scipy(given["law"], given.get("name"), place)
    keys = dict(given)
    family = keys.pop("family", None)
    if family == SciPyLaw.family:
        name = keys.pop("name", None)
        return _from_scipy(_freeze(keys, place), name, place)
    if not isinstance(family, str) or family not in FAMILIES:
        reason = "is required" if family is None else f"unknown family {family!r}"
        raise InputError(at(f"{place}.family", reason + suggestion(family, [*FAMILIES, "scipy"])))
    return validate(FAMILIES[family], keys, place)


def _freeze(keys: dict[str, Any], place: str) -> Any:
    name = keys.pop("distribution", None)
    dist = getattr(_stats(), str(name), None)
    if not isinstance(dist, _stats().rv_continuous | _stats().rv_discrete):
        raise InputError(
            f"{place}.distribution: scipy.stats has no law of one variable named {name!r}"
        )
    numbers = {key: number(value, f"{place}.{key}") for key, value in keys.items()}
    try:
        return dist(**numbers)
    except TypeError:
        wanted = f"{dist.shapes}, " if dist.shapes else ""
        optional = "loc and scale" if hasattr(dist, "pdf") else "loc"
        raise InputError(f"{place}: the keys of {name} are {wanted}optionally {optional}") from None


def _from_scipy(law: Any, name: str | None, place: str) -> Regime:
    """Prefer a built-in family, which is faster and certified."""
    if type(law).__name__ == "multivariate_normal_frozen":
        keys = {"name": name, "mean": law.mean.tolist(), "cov": law.cov.tolist()}
        return validate(MultivariateNormal, keys, place)
    if isinstance(law, _stats().rv_continuous | _stats().rv_discrete) and not law.numargs:
        law = law()
    if not hasattr(law, "dist"):
        reason = "must be a table with a `family`, or a frozen scipy.stats distribution"
        raise InputError(at(place, f"{reason} of one variable, not {type(law).__name__}"))
    if np.shape(law.support()) != (2,) or np.isnan(law.support()).any():
        raise InputError(at(place, f"scipy.stats.{law.dist.name} has invalid parameters"))
    shapes = (law.dist.shapes or "").replace(",", " ").split()
    given = {"loc": 0, "scale": 1} | dict(zip([*shapes, "loc", "scale"], law.args, strict=False))
    given |= law.kwds
    loc, scale = given["loc"], given["scale"]
    stock: Any = type(getattr(_stats(), law.dist.name, None))
    if law.dist.__class__ != stock:
        return validate(OwnLaw, {"name": name, "law": law}, place)
    match law.dist.name:
        case "norm":
            keys = {"family": "normal", "mean": loc, "sd": scale}
        case "expon" if loc == 0:
            keys = {"family": "exponential", "rate": 1 / scale}
        case "gamma" if loc == 0:
            keys = {"family": "gamma", "shape": given["a"], "rate": 1 / scale}
        case "beta" if (loc, scale) == (0, 1):
            keys = {"family": "beta", "a": given["a"], "b": given["b"]}
        case "poisson" if loc == 0:
            keys = {"family": "poisson", "rate": given["mu"]}
        case "binom" if loc == 0:
            keys = {"family": "binomial", "trials": given["n"], "prob": given["p"]}
        case "bernoulli" if loc == 0:
            keys = {"family": "bernoulli", "prob": given["p"]}
        case _:
            parameters = [pair for pair in given.items() if pair not in (("loc", 0), ("scale", 1))]
            keys = {"name": name, "distribution": law.dist.name, "parameters": parameters}
            return validate(SciPyLaw, keys, place)
    return to_regime(keys | {"name": name}, place)

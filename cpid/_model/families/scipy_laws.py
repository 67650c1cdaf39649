"""Laws from `scipy.stats`, and those that users build on it."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._model.counts import parameters
from cpid._model.families.categorical import Categorical
from cpid._model.families.law import FAMILIES, Functions, Law, stats
from cpid._model.families.mixture import Mixture
from cpid._model.families.multivariate_normal import MultivariateNormal
from cpid._model.families.tabulated import tabulate
from cpid._model.validation import Number, at, number, validate

# SciPy's time or memory for these grows with n.
_LARGEST_N = {"irwinhall": 300, "ksone": 10_000, "kstwo": 10_000}
_MOST_SYMBOLS = 20_000


def is_scipy_law(value: Any) -> bool:
    return hasattr(value, "logpdf") or hasattr(value, "logpmf")


@lru_cache(maxsize=32)
def _with_quick_quantiles(law: Law) -> Any:
    """Where a law has no formula for a quantile, SciPy searches for each, far too slowly."""
    frozen = law.frozen()
    if hasattr(frozen, "dist") and type(frozen.dist)._ppf is stats().rv_continuous._ppf:
        with suppress(InputError):  # The solver says better what is wrong with the law.
            table = tabulate(frozen, None).frozen()
            own = frozen.support, frozen.logpdf, frozen.cdf, frozen.sf
            return Functions(*own, table.ppf, table.isf)
    return frozen


class SciPyLaw(Law):
    """Any other distribution of one variable in `scipy.stats`, with SciPy's names for its keys."""

    family = "scipy"
    distribution: str
    parameters: tuple[tuple[str, Number], ...]

    def frozen(self) -> Any:
        return getattr(stats(), self.distribution)(**dict(self.parameters))

    def plain(self) -> Any:
        return _with_quick_quantiles(self)

    def _keys(self) -> dict[str, Any]:
        return {"distribution": self.distribution, **dict(self.parameters)}


class OwnLaw(Law):
    """A distribution of the user's own making. A sweep holds a table in its place."""

    family = "frozen"
    law: Any

    def frozen(self) -> Any:
        if hasattr(law := self.law, "dist"):
            return law
        return Functions(law.support, law.logpdf, law.cdf, law.ccdf, law.icdf, law.iccdf)

    def plain(self) -> Any:
        return _with_quick_quantiles(self)

    def recorded(self) -> Law:
        if not self.discrete:
            return tabulate(self.frozen(), self.name)
        listed = (law := self.simplest()).listing()
        if listed.below + listed.above > 1e-12 or len(listed.values) > _MOST_SYMBOLS:
            raise InputError(f"it has more than {_MOST_SYMBOLS:,} values, too many to record")
        keys = {"name": self.name, "symbols": listed.values, "probs": law.masses(listed.values)}
        return validate(Categorical, keys)

    def simplest(self) -> Law:
        dist: Any = getattr(self.law, "dist", None)
        if not hasattr(dist, "xk"):
            return self
        # It was made as `rv_discrete(values=...)`, and its values need not be whole numbers.
        keys = {"name": self.name, "symbols": dist.xk + parameters(self.law)["loc"]}
        return validate(Categorical, keys | {"probs": dist.pk}, dist.name)

    def _keys(self) -> dict[str, Any]:
        return {"law": self.law}


def freeze(keys: dict[str, Any], place: str) -> Any:
    name = keys.pop("distribution", None)
    dist = getattr(stats(), str(name), None)
    if not isinstance(dist, stats().rv_continuous | stats().rv_discrete):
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


def from_scipy(law: Any, name: str | None, place: str) -> Law:
    """Prefer a built-in family, which is faster and certified."""
    if type(law).__name__ == "multivariate_normal_frozen":
        keys = {"name": name, "mean": law.mean.tolist(), "cov": law.cov.tolist()}
        return validate(MultivariateNormal, keys, place)
    if isinstance(law, stats().rv_continuous | stats().rv_discrete) and not law.numargs:
        law = law()
    if hasattr(law, "icdf") and not isinstance(law, type):
        return _from_variable(law, name, place)
    if not hasattr(law, "dist"):
        reason = "must be a table with a `family`, or a frozen scipy.stats distribution"
        raise InputError(at(place, f"{reason} of one variable, not {type(law).__name__}"))
    if np.shape(law.support()) != (2,) or np.isnan(law.support()).any():
        raise InputError(at(place, f"scipy.stats.{law.dist.name} has invalid parameters"))
    stock: Any = type(getattr(stats(), law.dist.name, None))
    if law.dist.__class__ != stock:
        return validate(OwnLaw, {"name": name, "law": law}, place)
    given = parameters(law)
    if given.get("n", 0) > (most := _LARGEST_N.get(law.dist.name, np.inf)):
        raise InputError(at(place, f"{law.dist.name} is too slow in SciPy with n above {most:,}"))
    for family in FAMILIES.values():
        if family.scipy_name == law.dist.name and (known := family.keys_from_scipy(given)):
            return validate(family, known | {"name": name}, place)
    pairs = [pair for pair in given.items() if pair not in (("loc", 0), ("scale", 1))]
    keys = {"name": name, "distribution": law.dist.name, "parameters": pairs}
    return validate(SciPyLaw, keys, place)


def _from_variable(law: Any, name: str | None, place: str) -> Law:
    """One of SciPy's newer random variables, such as `Normal(mu=0, sigma=1)`."""
    if np.shape(law.support()) != (2,) or np.isnan(law.support()).any():
        raise InputError(at(place, f"{law} must be one law, with valid parameters"))
    if isinstance(law, stats().Normal):
        return from_scipy(stats().norm(float(law.mu), float(law.sigma)), name, place)
    if type(law).__name__ == "Binomial":
        return from_scipy(stats().binom(int(law.n), float(law.p)), name, place)
    if isinstance(law, stats().Mixture):
        laws = [from_scipy(each, None, place) for each in law.components]
        keys = {"name": name, "components": laws, "weights": law.weights.tolist()}
        return validate(Mixture, keys, place)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__):
        raise InputError(
            at(place, "give a discrete law in its frozen form, as scipy.stats.geom(0.5)")
        )
    return validate(OwnLaw, {"name": name, "law": law}, place)

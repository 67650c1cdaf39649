"""Laws from `scipy.stats`, and those that users build on it."""

from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._model.counts import parameters
from cpid._model.families.categorical import Categorical
from cpid._model.families.law import FAMILIES, Law, stats
from cpid._model.families.multivariate_normal import MultivariateNormal
from cpid._model.validation import Number, at, number, validate


class SciPyLaw(Law):
    """Any other distribution of one variable in `scipy.stats`, with SciPy's names for its keys."""

    family = "scipy"
    distribution: str
    parameters: tuple[tuple[str, Number], ...]

    def frozen(self) -> Any:
        return getattr(stats(), self.distribution)(**dict(self.parameters))

    def _keys(self) -> dict[str, Any]:
        return {"distribution": self.distribution, **dict(self.parameters)}


class OwnLaw(Law):
    """A frozen distribution of the user's own making, which no spec can hold."""

    family = "frozen"
    law: Any

    def frozen(self) -> Any:
        return self.law

    def simplest(self) -> Law:
        if not hasattr(dist := self.law.dist, "xk"):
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
    if not hasattr(law, "dist"):
        reason = "must be a table with a `family`, or a frozen scipy.stats distribution"
        raise InputError(at(place, f"{reason} of one variable, not {type(law).__name__}"))
    if np.shape(law.support()) != (2,) or np.isnan(law.support()).any():
        raise InputError(at(place, f"scipy.stats.{law.dist.name} has invalid parameters"))
    stock: Any = type(getattr(stats(), law.dist.name, None))
    if law.dist.__class__ != stock:
        return validate(OwnLaw, {"name": name, "law": law}, place)
    given = parameters(law)
    for family in FAMILIES.values():
        if family.scipy_name == law.dist.name and (known := family.keys_from_scipy(given)):
            return validate(family, known | {"name": name}, place)
    pairs = [pair for pair in given.items() if pair not in (("loc", 0), ("scale", 1))]
    keys = {"name": name, "distribution": law.dist.name, "parameters": pairs}
    return validate(SciPyLaw, keys, place)

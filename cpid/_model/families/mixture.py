"""Each observation comes from one of several continuous laws, picked afresh by their weights."""

from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from cpid._model.families.law import Continuous, Functions, Law
from cpid._model.validation import Distribution
from cpid._types import Floats


class Mixture(Continuous):
    family = "mixture"
    components: tuple[Any, ...]
    """Laws, which `to_regime` has read."""
    weights: Distribution

    @model_validator(mode="after")
    def _one_weight_each(self) -> Self:
        if len(self.components) != len(self.weights):
            raise ValueError(
                f"has {len(self.components)} components but {len(self.weights)} weights"
            )
        if any(law.discrete or law.dimension > 1 for law in self.components):
            raise ValueError("its components must be continuous laws of one variable")
        return self

    def _parts(self) -> tuple[list[Law], Floats]:
        weights = np.array(self.weights)
        laws = [
            law.simplest() for law, weight in zip(self.components, weights, strict=True) if weight
        ]
        return laws, weights[weights > 0] / weights.sum()

    def log_density(self, x: Floats) -> Floats:
        logs = [law.log_density(x) + np.log(w) for law, w in zip(*self._parts(), strict=True)]
        return np.asarray(np.logaddexp.reduce(logs))

    def quantile(self, u: Floats) -> Floats:
        """A draw picks its component, and what is left of it picks the value."""
        (laws, weights), x = self._parts(), np.empty(len(u))
        ends = weights.cumsum()
        picked = ends[:-1].searchsorted(u)
        for k, law in enumerate(laws):
            rest = 1 - (ends[k] - u[picked == k]) / weights[k]
            x[picked == k] = law.quantile(rest.clip(2.0**-53, 1 - 2.0**-53))
        return x

    def frozen(self) -> Functions:
        laws, weights = self._parts()
        parts = [law.plain() for law in laws]
        low, high = np.transpose([part.support() for part in parts])

        def mean(tail: str, x: Any) -> Any:
            return sum(w * getattr(part, tail)(x) for part, w in zip(parts, weights, strict=True))

        def invert(tail: str, inverse: str, u: Any) -> Floats:
            """A quantile lies between the components' own."""
            from scipy.optimize.elementwise import find_root

            own = np.array([getattr(part, inverse)(np.asarray(u)) for part in parts])
            ends = own.min(0), own.max(0)
            found = find_root(lambda x, u: mean(tail, x) / u - 1, ends, args=(u,))
            return np.where(found.success, found.x, ends[0])

        cdf, sf = partial(mean, "cdf"), partial(mean, "sf")
        ppf, isf = partial(invert, "cdf", "ppf"), partial(invert, "sf", "isf")
        return Functions(lambda: (low.min(), high.max()), self.log_density, cdf, sf, ppf, isf)

    def recorded(self) -> Law:
        return self.model_copy(update={"components": tuple(c.recorded() for c in self.components)})

    def _keys(self) -> dict[str, Any]:
        return {"components": [c.to_dict() for c in self.components], "weights": [*self.weights]}

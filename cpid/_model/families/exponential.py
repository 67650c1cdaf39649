"""The time until an event that comes at a constant rate."""

from collections.abc import Sequence
from typing import Any

from cpid._model.families.gamma import Gamma
from cpid._model.families.law import Compiled, Continuous, Law, Sample, stats
from cpid._model.validation import Positive


class Exponential(Continuous):
    family = "exponential"
    scipy_name = "expon"
    rate: Positive

    def frozen(self) -> Any:
        return stats().expon(scale=1 / self.rate)

    def score(self) -> tuple[float, float, float, float]:
        return -self.rate, 0, 0, 0

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        return Gamma(shape=1, rate=self.rate).compiled(peers)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        x = sample.within(cls.family, lambda x: x >= 0)
        if not x.any():
            sample.refuse_constant(cls.family)
        return {"rate": 1 / float(x.mean())}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return None if shift else {"rate": self.rate / scale}

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        return None if given["loc"] else {"rate": 1 / given["scale"]}

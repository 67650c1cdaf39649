"""One trial, which gives 1 with chance `prob` and otherwise 0."""

from collections.abc import Sequence
from typing import Any

from cpid._model.families.binomial import Binomial
from cpid._model.families.law import Compiled, Discrete, Law, Sample, stats
from cpid._model.validation import Probability


class Bernoulli(Discrete):
    family = "bernoulli"
    scipy_name = "bernoulli"
    prob: Probability

    def frozen(self) -> Any:
        return stats().bernoulli(self.prob)

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        return Binomial(trials=1, prob=self.prob).compiled(peers)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        sample.within(cls.family, lambda x: (x == 0) | (x == 1))
        return {"prob": Binomial.fit(sample._replace(trials=1))["prob"]}

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        return None if shift else {"prob": scale * self.prob}

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        return None if given["loc"] else {"prob": given["p"]}

"""A solution from sampled paths: a network for V and the rule, and a confidence bracket."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from cpid._archive import Arrays, insist
from cpid._model.kernels.network import WIDTH, Network, going_on
from cpid._model.kernels.rule import Rules
from cpid._model.network import lifted, make_network, network_rule, weights_shape
from cpid._model.rule import NO_HORIZON
from cpid._solver.sampled.thresholds import find_thresholds, with_thresholds
from cpid._solver.solution import Solution
from cpid._types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledSolution(Solution):
    method: ClassVar[str] = "sampled"
    _network: Network

    @cached_property
    def _rule(self) -> Rules:
        return network_rule(self.problem._model, self._network, self.horizon)

    def __getstate__(self) -> dict[str, Any]:
        # The rule holds an address that is only good in this process.
        return {key: value for key, value in vars(self).items() if key != "_rule"}

    @property
    def _memory(self) -> int:
        return 2 * self._network.weights.nbytes + 4 * self.problem._model.transitions.nbytes

    @property
    def _last_stage(self) -> int:
        return NO_HORIZON if self.horizon is None else self.horizon

    def _value_and_gamma(self, rows: Floats) -> tuple[Floats, Ints]:
        v, gamma = np.array(self.problem._model.h(rows)), self._decide(rows, None)
        going = np.flatnonzero(gamma == 0)
        v[going] = np.minimum(v[going], going_on(self._network, rows[going], self._last_stage))
        return v, gamma

    def _value_lower(self, rows: Floats) -> Floats:
        """One stops or pays for a step. And V is concave, so a share of the start costs its own."""
        model = self.problem._model
        possible = model.start > 0
        share = (rows[:, possible] / model.start[possible]).min(1)
        at_least = np.minimum(model.h(rows), rows @ model.running)
        return np.asarray(np.maximum(at_least, share * self.risk_lower))

    def _thresholds(self) -> tuple[float, ...]:
        return tuple(self._network.thresholds[1:].tolist())

    def _flaw(self) -> str:
        return "there is no proof to check, as the bounds are a confidence bracket from a sample"

    def _parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        net = self._network
        own = {
            "scale": net.scale,
            "lift": net.lift,
            "thresholds": self.thresholds,
            "ceiling": net.ceiling,
        }
        return own, {"weights": net.weights.reshape(-1, WIDTH), "plane": net.plane}

    @classmethod
    def _from_parts(cls, common: dict[str, Any], own: dict[str, Any], arrays: Arrays) -> Self:
        model, scale = common["problem"]._model, float(own["scale"])
        insist(0 < scale < np.inf and not common["certified"])
        weights = arrays.get("weights", np.float32, *weights_shape(model))
        plane = arrays.get("plane", float, model.hidden.states_before)
        net = make_network(model, common["horizon"], weights, plane, scale)
        # The first files had no lift, ceiling or thresholds.
        net = lifted(net, float(own.get("lift", 0)))._replace(ceiling=float(own.get("ceiling", 2)))
        levels = np.array(
            own.get("thresholds") or find_thresholds(model, net, common["horizon"]), float
        )
        insist(
            0 <= net.lift < np.inf and net.ceiling > 0 and levels.shape == (common["problem"].M,)
        )
        insist(((levels >= 0) & (levels <= 1)).all())
        return cls(**common, _network=with_thresholds(net, levels))

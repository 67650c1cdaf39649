"""Both bounds on V^N = M^N h for one chain, by backward induction."""

import math
from collections.abc import Iterator

import numpy as np

from cpid._solver import constants
from cpid._solver.bellman.chain import Chain
from cpid._solver.bellman.stationary import Accuracy, Stationary
from cpid._solver.budget import Budget
from cpid._solver.kernels.bellman import apply_m
from cpid._solver.kernels.moves import push
from cpid._solver.proof import cut_off_loss
from cpid._types import Floats

_NEVER = np.iinfo(np.int64).max


class Truncated:
    """Proven `values` of V^N at a chain's rows."""

    proven = True

    def __init__(
        self, chain: Chain, horizon: int, guess: Floats, accuracy: Accuracy, budget: Budget
    ) -> None:
        self._chain, self._budget = chain, budget
        size = chain.model.size
        self.endless = (
            Stationary(chain, guess, accuracy, budget) if horizon > constants.LONG_HORIZON else None
        )
        if self.endless:
            self.endless.prove()
        self.first = np.full(len(guess), _NEVER)
        """The fewest steps left with which each row continues."""
        values = chain.costs.stopping
        self._snapshots = {0: values}
        self.stages = 0
        self._tail = cut_off_loss(chain.model, horizon) if self.endless else math.inf
        self._is_endless = self._tail <= 0.1 * accuracy.slack * accuracy.risk
        while self.stages < (constants.LONG_HORIZON if self._is_endless else horizon):
            self.stages += 1
            values = self._step(values, self.stages)
            budget.spend(3 * chain.sweep_cost + constants.WORK_A_STAGE)
            if self.stages.bit_count() == 1:
                self._snapshots[self.stages] = values
            if self.endless and self.stages % 16 == 0:
                floor = self.endless.values[:, size]
                near = values[:, size] - floor <= 4 * accuracy.slack * (floor + accuracy.risk)
                full = self.stages * constants.BYTES_A_STAGE > budget.max_memory * 1e9
                if near.all() or budget.left < 0 or full:
                    break
        self.values, self.continues = values.copy(), self.first < _NEVER
        if self.endless and self._is_endless:
            self.values, self.continues = self.endless.values.copy(), self.endless.continues
            self.values[self.continues, :size] += self._tail
        elif self.endless and self.stages < horizon:
            # V <= V^N <= V^n for every n <= N.
            self.values[:, size] = self.endless.values[:, size]
        else:
            self.endless = None

    def _step(self, values: Floats, stage: int) -> Floats:
        chain = self._chain
        onward = chain.go_on(values)
        apply_m(onward, chain.model.size, chain.costs, chain.rounding, self.first, stage)
        return onward

    def planes(self) -> Iterator[Floats]:
        """The planes of the rows that continue with 1, 2, ... steps left."""
        values = self._chain.costs.stopping
        for stage in range(1, self.stages + 1):
            values = self._step(values, stage)
            self._budget.spend(self._chain.sweep_cost)
            yield values[self.first <= stage, : self._chain.model.size]
        if self.endless and self._is_endless:
            yield self.endless.values[self.continues, : self._chain.model.size]

    def visits(self, arrivals: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The steps taken from each row in spans of stages, with values from within each span."""
        if self.endless:
            yield from self.endless.visits(arrivals)
            return
        chain = self._chain
        visits, whole = np.zeros(len(arrivals)), np.ones(len(arrivals))
        for stage in range(self.stages, 0, -1):
            onward, rows = np.zeros_like(arrivals), np.flatnonzero(self.first <= stage)
            push(chain.moves, arrivals, onward, whole, rows.astype(np.uint32), visits)
            self._budget.spend(chain.sweep_cost)
            arrivals = onward
            if stage - 1 in self._snapshots:
                yield visits, self._snapshots[stage - 1]
                visits = np.zeros(len(arrivals))

"""Both bounds on V^N = M^N h for one chain, by backward induction."""

import math
from collections.abc import Iterator

import numpy as np

from cpid._jit import leaf
from cpid._model.problem import Problem
from cpid._solver.budget import Budget
from cpid._solver.chain import Chain, Costs
from cpid._solver.moves import push
from cpid._solver.stationary import Accuracy, Stationary
from cpid._types import Floats, Ints

# Beyond this many steps V^N may be V itself for all that `rtol` can tell, so V is solved too.
_LONG = 256
_NEVER = np.iinfo(np.int64).max
# The rule keeps some planes for every stage, and Python takes some time over each.
_BYTES_A_STAGE = 8_000
_WORK_A_STAGE = 100_000


class Truncated:
    """Proven `values` of V^N at a chain's rows."""

    proven = True

    def __init__(
        self, chain: Chain, horizon: int, guess: Floats, accuracy: Accuracy, budget: Budget
    ) -> None:
        self._chain, self._budget = chain, budget
        size = chain.problem.M + 1
        self._endless = Stationary(chain, guess, accuracy, budget) if horizon > _LONG else None
        if self._endless:
            self._endless.prove()
        self._first = np.full(len(guess), _NEVER)
        """The fewest steps left with which each row continues."""
        values = chain.costs.stopping
        self._snapshots = {0: values}
        self._stages = 0
        self._tail = _tail(chain.problem, horizon) if self._endless else math.inf
        self._is_endless = self._tail <= 0.1 * accuracy.slack * accuracy.risk
        while self._stages < (_LONG if self._is_endless else horizon):
            self._stages += 1
            values = self._step(values, self._stages)
            budget.spend(3 * chain.sweep_cost + _WORK_A_STAGE)
            if self._stages.bit_count() == 1:
                self._snapshots[self._stages] = values
            if self._endless and self._stages % 16 == 0:
                floor = self._endless.values[:, size]
                near = values[:, size] - floor <= 4 * accuracy.slack * (floor + accuracy.risk)
                full = self._stages * _BYTES_A_STAGE > budget.max_memory * 1e9
                if near.all() or budget.left < 0 or full:
                    break
        self.values, self.continues = values.copy(), self._first < _NEVER
        if self._endless and self._is_endless:
            self.values, self.continues = self._endless.values.copy(), self._endless.continues
            self.values[self.continues, :size] += self._tail
        elif self._endless and self._stages < horizon:
            # V <= V^N <= V^n for every n <= N.
            self.values[:, size] = self._endless.values[:, size]
        else:
            self._endless = None

    def _step(self, values: Floats, stage: int) -> Floats:
        chain = self._chain
        onward = chain.expect(values)
        _apply_m(onward, chain.problem.M + 1, chain.costs, chain.rounding, self._first, stage)
        return onward

    def planes(self) -> Iterator[Floats]:
        """The planes of the rows that continue with 1, 2, ... steps left."""
        values = self._chain.costs.stopping
        for stage in range(1, self._stages + 1):
            values = self._step(values, stage)
            yield values[self._first <= stage, : self._chain.problem.M + 1]
        if self._endless and self._is_endless:
            yield self._endless.values[self.continues, : self._chain.problem.M + 1]

    def visits(self, arrivals: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The steps taken from each row in spans of stages, with values from within each span."""
        if self._endless:
            yield from self._endless.visits(arrivals)
            return
        chain = self._chain
        visits, whole = np.zeros(len(arrivals)), np.ones(len(arrivals))
        for stage in range(self._stages, 0, -1):
            onward, rows = np.zeros_like(arrivals), np.flatnonzero(self._first <= stage)
            push(chain.moves, arrivals, onward, whole, rows.astype(np.uint32), visits)
            self._budget.spend(chain.sweep_cost)
            arrivals = onward
            if stage - 1 in self._snapshots:
                yield visits, self._snapshots[stage - 1]
                visits = np.zeros(len(arrivals))


def _tail(problem: Problem, horizon: int) -> float:
    """A bound on what the endless rule can lose by being cut off _LONG steps before the horizon.

    From any belief it stops within 1 / p + |h| / c steps on average, so by Markov's inequality it
    outlasts each span of twice that length with a chance of at most one half.
    """
    largest = float(problem.a.max())
    return largest * 0.5 ** (
        (horizon - _LONG - 1) // (2 * (1 / problem.p + largest / problem.c) + 1)
    )


@leaf
def _apply_m(
    onward: Floats, size: int, costs: Costs, rounding: float, first: Ints, stage: int
) -> None:
    """Turn T f into M f = min(h, c (1 - pi_0) + T f), rounding each bound outwards."""
    for n in range(len(onward)):
        h, quits = costs.stopping[n, size], costs.quitting[n]
        going_on = costs.running[n] + onward[n, size]
        onward[n, size] = min(h, going_on) * (1 - rounding)
        if going_on < h * (1 - (stage + 1) * rounding):
            first[n] = min(first[n], stage)
        for i in range(1, size):
            onward[n, i] += (1 - quits) * costs.c
        for i in range(size):
            backup = (onward[n, i] + quits * costs.stopping[n, i]) * (1 + rounding)
            onward[n, i] = backup if first[n] <= stage else costs.stopping[n, i]

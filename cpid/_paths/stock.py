"""Observations drawn ahead in bulk, for small batches of paths whose laws only SciPy knows.

A call to SciPy takes as long as a thousand draws. The price of this is that a path's observations
depend on the rest of its batch, so the simulation does without it.
"""

import numpy as np

from cpid._model.space import Space
from cpid._paths.kernels.batch import Paths

_FEWEST, _MOST_NUMBERS = 1024, 200_000


class Stock:
    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._rng = space, np.random.default_rng(seed)
        self._ratios = [np.empty((len(space.laws), 0))] * len(space.laws)
        self._drawn = [_FEWEST] * len(space.laws)
        self.work = 0.0
        """About the nanoseconds that its calls have taken, beyond the draws that were used."""

    def fill(self, paths: Paths, count: int) -> None:
        """Give each of the first paths the likelihood ratios of a new draw from its state."""
        states, size = paths.state[:count], len(self._ratios)
        for i in np.unique(states):
            chosen = np.flatnonzero(states == i)
            if self._ratios[i].shape[1] < len(chosen):
                more = max(len(chosen), min(self._drawn[i], _MOST_NUMBERS // size))
                x = self._space.laws[i].quantile(self._rng.random(more).clip(1e-16))
                self._ratios[i] = self._space.ratios(x)[0]
                self._drawn[i] += more
                self.work += 700_000 * (1 + size) + 500 * more
            paths.ratios[:, chosen] = self._ratios[i][:, : len(chosen)]
            self._ratios[i] = self._ratios[i][:, len(chosen) :]
            self.work += 15_000

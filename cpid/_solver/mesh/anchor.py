"""A model's *anchor*: the same model with its numbers rounded to a coarse lattice.

A solve's first rounds are those of its anchor. So the mesh is a function of the problem alone, yet
a worker refines it once for all the neighbours in a sweep that round alike.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cpid._model.bins import Signals
from cpid._model.families.categorical import Categorical
from cpid._model.model import Model
from cpid._model.space import Space
from cpid._solver import constants
from cpid._types import Floats


class Anchor(NamedTuple):
    """Its arrays are bytes, so that it can be a key. Costs are in units of the least c."""

    regime: tuple[int, ...]
    chances: bytes
    """A row for each state: its start, and its jumps."""
    costs: bytes
    """A row for each state: its running cost, and its stopping costs."""
    laws: bytes
    """A column for each state."""

    @classmethod
    def of(cls, model: Model, signals: Signals) -> "Anchor":
        """Errors become dearer and changes rarer, so the anchor goes on wherever the model does.

        A mesh is coarse where its rule stops, and would not serve a rule that goes on there.
        """
        chances = _rounded(np.column_stack([model.start, model.hidden.jumps]), np.floor)
        costs = np.column_stack([model.running, model.stopping]) / model.least_c
        costs[:, 0], costs[:, 1:] = _rounded(costs[:, 0], np.floor), _rounded(costs[:, 1:], np.ceil)
        laws = _rounded_laws(signals.poorer.tobytes(), model.size)
        return cls(tuple(model.regime.tolist()), chances.tobytes(), costs.tobytes(), laws)

    def model(self) -> Model:
        size = len(self.regime)
        chances, costs = (np.frombuffer(rows).reshape(size, -1) for rows in self[1:3])
        start, jumps = chances[:, 0] / chances[:, 0].sum(), chances[:, 1:]
        transitions = jumps + np.diag((1 - jumps.sum(1)).clip(0))
        arrays = start, transitions, costs[:, 0].copy(), costs[:, 1:].copy(), np.array(self.regime)
        return Model(*arrays, _space(self.laws, size))


def _rounded(x: Floats, way: Any) -> Floats:
    (fraction, exponent), steps = np.frexp(x), 2 * constants.ANCHOR_STEPS
    return np.asarray(np.ldexp(way(fraction * steps) / steps, exponent))


@lru_cache(maxsize=16)
def _rounded_laws(laws: bytes, size: int) -> bytes:
    """In steps that are small beside the Hellinger distance between the two most alike."""
    roots = np.sqrt(np.frombuffer(laws).reshape(-1, size))
    distances = np.sqrt(((roots[:, None] - roots[..., None]) ** 2).sum(0))
    least = distances.min(where=distances > 1e-12, initial=1)
    step = 2.0 ** (np.frexp(least)[1] - 1) / constants.ANCHOR_LAW_STEPS
    f = np.ceil(roots / step) ** 2
    return bytes((f / f.sum(0)).tobytes())


@lru_cache(maxsize=16)
def _space(laws: bytes, size: int) -> Space:
    columns = np.frombuffer(laws).reshape(-1, size).T
    return Space([Categorical(probs=tuple(f.tolist())) for f in columns])

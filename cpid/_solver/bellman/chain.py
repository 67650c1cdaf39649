"""A model on one mesh with one set of signals: its rows, their costs, and their moves."""

import math

import numpy as np

from cpid._model.bins import Signals
from cpid._model.model import Model
from cpid._solver import constants
from cpid._solver.kernels.chain import Costs, ModelArrays, Rows, arrange, fill_moves, sweep_order
from cpid._solver.kernels.moves import (
    AHEAD,
    JUMPS,
    LOWER,
    STAY,
    Moves,
    go_on,
    price,
)
from cpid._solver.kernels.tree import Places
from cpid._solver.mesh.cells import Mesh
from cpid._threads import in_ranges
from cpid._types import Floats


def width(size: int) -> int:
    """The length of a row of values. Each width is compiled separately, so there are few."""
    return next(lanes for lanes in (4, 5, 8, 24) if lanes > size)


class Chain:
    """Its rows are the nodes in `order`."""

    def __init__(self, model: Model, mesh: Mesh, signals: Signals, quitting: float) -> None:
        size, count, lanes, rows = model.size, len(signals.direction), width(model.size), len(mesh)
        self.model, self.signals = model, signals
        self.order = sweep_order(mesh.nodes, constants.FITS_CACHE)
        self.rank, self.nodes = np.empty(rows, np.uint32), np.empty((rows, size))
        step, stopping, self.stay = np.zeros((3, rows, lanes))
        """`stay` is T's diagonal, within each lane."""
        decision = np.empty(rows, np.int8)
        self.costs = Costs(step, stopping, decision, np.full(rows, quitting), np.empty(rows))
        arrays = ModelArrays(model.hidden.arrivals, model.running, model.stopping)
        own = Rows(mesh.tree, self.rank, self.nodes, self.costs, self.stay)
        arrange(arrays, self.order, own)
        moves = len(mesh) * count
        self.successors = Places(np.empty(moves, np.uint32), np.empty((moves, size)))
        self.moves = Moves(
            mesh.tree.size,
            (0,) * lanes,
            np.empty(moves * size + AHEAD, np.uint32),
            self.successors.weight.reshape(-1),
            np.empty(moves),
            *_vectors(signals.poorer, model, lanes),
        )
        given = own, model.hidden.arrivals, signals[:2], self.successors, self.moves
        in_ranges(lambda a, b: fill_moves(*given, a, b), rows, 60 * count)
        self.entries = moves * size
        self.rounding = 2.0**-52 * (64 + count) * size
        """An allowance for the relative rounding error of one application of T."""
        vectors = len(mesh) * lanes
        self.memory = 14 * (self.entries + moves) + 8 * 16 * vectors
        self.sweep_cost = self.entries * (0.5 + lanes / 8) + 4 * vectors + 10_000
        self.building_cost = moves * (8 * size + 3 * math.log2(mesh.cells)) + 30 * size * mesh.cells

    def go_on(self, values: Floats, out: Floats | None = None) -> Floats:
        """The cost of one more step, with `values` after it: M's second term, in every lane."""
        found, step = np.empty_like(values) if out is None else out, self.costs.step
        cost = self.entries / len(values)
        in_ranges(lambda a, b: go_on(self.moves, step, values, found, a, b), len(values), cost)
        return found

    def prices(self, visits: Floats, values: Floats) -> Floats:
        """The gradient of the controller's risk in the signals' laws."""
        weights = np.zeros_like(values)
        weights[:, : self.model.size] = visits[:, None] * self.model.predict(self.nodes)
        prices = np.zeros_like(self.moves.laws)
        price(self.moves, weights, values, prices)
        return prices[:, : self.model.size]


def _vectors(poorer: Floats, model: Model, lanes: int) -> tuple[Floats, Floats]:
    """The `laws` and `constants` of `Moves`."""
    (count, size), leaving = poorer.shape, model.hidden.leaving.tolist()
    laws, vectors = np.zeros((count, lanes)), np.zeros((JUMPS + 2 * len(leaving), lanes))
    laws[:, :size], vectors[STAY, :size] = poorer, model.transitions.diagonal()
    vectors[LOWER, size] = vectors[STAY, size] = 1
    for k, state in enumerate(leaving):
        vectors[JUMPS + 2 * k, state], vectors[JUMPS + 2 * k + 1, :size] = (
            1,
            model.hidden.jumps[state],
        )
    return laws, vectors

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
        self.model, self.mesh, self.signals = model, mesh, signals
        bands = constants.BANDS[rows > constants.FITS_CACHE and size > 2]
        self.order = sweep_order(mesh.nodes, bands)
        self.rank, self.nodes = np.empty(rows, np.uint32), np.empty((rows, size))
        step, stopping, leeway = np.zeros((3, rows, lanes))
        decision = np.empty(rows, np.int8)
        self.costs = Costs(
            step, stopping, leeway, decision, np.full(rows, quitting), np.empty(rows)
        )
        arrays = ModelArrays(model.hidden.arrivals, model.running, model.stopping)
        self._rows = Rows(mesh.tree, self.rank, self.nodes, self.costs)
        arrange(arrays, self.order, self._rows)
        self.successors, self.moves, self.stay = self._connect(signals)
        """`stay` is T's diagonal, within each lane."""
        moves = rows * count
        self.entries = moves * size
        self.rounding = 2.0**-52 * (64 + count) * size
        """An allowance for the relative rounding error of one application of T."""
        self.memory = 14 * (self.entries + moves) + 8 * 16 * rows * lanes
        self.sweep_cost = sweep_cost(self.moves)
        self.building_cost = moves * (8 * size + 3 * math.log2(mesh.cells)) + 30 * size * mesh.cells

    def _connect(self, signals: Signals) -> tuple[Places, Moves, Floats]:
        model, count, (rows, lanes) = self.model, len(signals.mass), self.costs.step.shape
        moves, stay = rows * count, np.zeros((rows, lanes))
        successors = Places(np.empty(moves, np.uint32), np.empty((moves, model.size)))
        found = Moves(
            self._rows.tree.size,
            (0,) * lanes,
            np.empty(moves * model.size + AHEAD, np.uint32),
            successors.weight.reshape(-1),
            np.empty(moves),
            *_vectors(signals.poorer, model, lanes),
        )
        given = self._rows, model.hidden.arrivals, signals[:2], successors, found, stay
        in_ranges(lambda a, b: fill_moves(*given, a, b), rows, 60 * count)
        return successors, found, stay

    def thinned(self) -> tuple[Moves, Floats]:
        """`moves` and `stay` for a few signals, each of which stands for many alike."""
        return self._connect(_merged(self.signals))[1:]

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


def sweep_cost(moves: Moves) -> float:
    rows, lanes = len(moves.chance) / len(moves.laws), len(moves.lanes)
    return len(moves.weight) * (0.5 + lanes / 8) + 4 * rows * lanes + 10_000


def _merged(signals: Signals) -> Signals:
    """Halve the signals again and again, each set across the state in which it varies most."""
    direction, mass, poorer = signals
    label = np.zeros(len(mass), int)
    for halving in range(constants.THIN_HALVINGS + 1):
        member = label == np.unique(label)[:, None]
        weight = member * (mass + 1e-200)
        mean = np.einsum("gk,ki->gi", weight, direction) / weight.sum(1, keepdims=True)
        if halving < constants.THIN_HALVINGS:
            label = member.argmax(0)
            away = direction - mean[label]
            widest = np.einsum("gk,ki->gi", weight, away**2).argmax(1)
            label = 2 * label + (away[np.arange(len(label)), widest[label]] > 0)
    return Signals(mean, (member * mass).sum(1), np.einsum("gk,ki->gi", member, poorer))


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

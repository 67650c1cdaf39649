"""*Signals*: the finitely many values that the solver puts in place of the observation.

A small alphabet is used as it is. Otherwise the signals are the nodes of a mesh of likelihood
vectors: splitting each outcome over its cell's corners adds information, and reporting one of those
corners at random loses some. The mesh is refined where that matters to the risk.
"""

import math
from functools import lru_cache

import numpy as np

from cpid._model.bins import (
    Bins,
    Signals,
    affordable_detail,
    binning_work,
    bins,
    directions,
    whole_signals,
)
from cpid._model.space import Space
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.kernels.bisection import Marking
from cpid._solver.mesh.cells import Mesh
from cpid._solver.mesh.error import ErrorEstimate
from cpid._solver.proof import Cells
from cpid._types import Floats


class Quantiser:
    """The current `signals`, and the means to refine them."""

    signals: Signals

    def __init__(self, space: Space, rtol: float, budget: Budget) -> None:
        self._space, self._budget, size = space, budget, len(space.laws)
        self._most_detail = constants.MOST_BINNED_NUMBERS // (8 * size**2)
        wanted = min(2 ** math.ceil(math.log2(constants.DETAIL / rtol**0.5)), self._most_detail)
        self._detail = affordable_detail(space, wanted, constants.BINNING_SHARE * budget.left)
        self._whole = whole_signals(space)
        self._mesh: Mesh | None = None
        self.certified = True
        if self._whole is not None and len(self._whole.direction) <= constants.SMALL_ALPHABET:
            self.signals = self._whole
        else:
            self._mesh = Mesh(size)
            budget.spend(binning_work(space, self._detail))
            self._load()

    @property
    def refinable(self) -> bool:
        return self._mesh is not None

    @property
    def _passing_work(self) -> float:
        """Of one pass through all the bins."""
        return len(self._bins.richer) * (100.0 + 20 * len(self._space.laws))

    def snapshot(self) -> tuple[int, Cells] | None:
        """The bins' detail and the mesh that make the current signals; None if they are whole."""
        return None if self._mesh is None else (self._detail, self._mesh.snapshot())

    def _load(self) -> None:
        mesh = self._mesh
        assert mesh is not None
        self._bins = _, poorer, self.certified, _ = _bins(self._space, self._detail)
        richer = self._bins.richer
        self._budget.spend(self._passing_work)
        self._places = mesh.locate(directions(poorer))
        split = self._places if self._bins.exact else mesh.locate(directions(richer))
        mass = mesh.spread(split, richer.sum(1, keepdims=True))[:, 0]
        reported = mesh.spread(self._places, poorer)
        self._used = used = (mass > 0) | reported.any(1)
        self.signals = Signals(mesh.nodes[used], mass[used], reported[used])
        if self._whole is not None and 1.5 * used.sum() > len(self._whole.direction):
            self.signals, self._mesh = self._whole, None

    def _on_mesh(self, prices: Floats) -> Floats:
        at_nodes = np.zeros((len(self._used), prices.shape[1]))
        at_nodes[self._used] = prices
        return at_nodes

    def gap(self, prices: Floats) -> float:
        """The part of the bracket due to the signals, given the risk's gradient in their laws."""
        direction, mass, poorer = self.signals
        return float((prices * (poorer - direction * mass[:, None])).sum())

    def refine(self, prices: Floats, goal: float, growth: float) -> bool:
        """Try to bring `gap` down to `goal`; False if nothing could be refined."""
        if self._mesh is None:
            return False
        traffic = self._places, self._bins.poorer.sum(1)
        estimate = ErrorEstimate(
            self._mesh, self._on_mesh(prices), (traffic, (self._places, np.empty(0)))
        )
        # What the mesh does not explain is due to the bins beneath it.
        by_bins = self.gap(prices) - estimate.total
        finer = by_bins > constants.BINS_MATTER * max(goal, estimate.total) and self._add_bins()
        wanted = 0.9 * goal / estimate.total if estimate.total > 0 else 1
        floor, closing = constants.SIGNAL_FLOOR, constants.SIGNAL_CLOSING
        marking = Marking(0.0, floor, closing, constants.REUSE)
        halved = wanted < 1 and estimate.halve_worst(wanted, growth, marking)
        self._budget.spend(self._passing_work)
        if finer or halved:
            self._load()
        return finer or halved

    def _add_bins(self) -> bool:
        if self._space.discrete or 2 * self._detail > self._most_detail:
            return False
        work = binning_work(self._space, 2 * self._detail)
        # Twice the bins are loaded, and then their error is measured.
        if work + 4 * self._passing_work > 1e9 * self._budget.left:
            return False
        self._detail *= 2
        self._budget.spend(work)
        return True

    def sample_more(self) -> bool:
        """Double the sample of the laws; False if it is as large as memory and work allow."""
        if larger := self._add_bins():
            self._load()
        return larger

    @property
    def sampled(self) -> bool:
        return self._mesh is not None and self._bins.replicates > 1

    def sampling_error(self, prices: Floats) -> float:
        """Four standard errors of the risk, to first order, where the laws were sampled."""
        assert self._mesh is not None
        count = self._bins.replicates
        self._budget.spend(self._passing_work)
        terms = self._mesh.mean(self._places, self._on_mesh(prices)) * self._bins.poorer
        risks = count * terms.reshape(count, -1).sum(1)
        return float(4 * risks.std(ddof=1) / math.sqrt(count))


@lru_cache(maxsize=2)
def _bins(space: Space, detail: int) -> Bins:
    return bins(space, detail)

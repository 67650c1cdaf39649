"""*Signals*: the finitely many values that the solver puts in place of the observation.

A small alphabet is used as it is. Otherwise the signals are the nodes of a mesh of likelihood
vectors: splitting each outcome over its cell's corners adds information, and reporting one of those
corners at random loses some. The mesh is refined where that matters to the risk. For one continuous
variable, a helix takes all the bins that it can, and the mesh is left with the tails.
"""

import math

import numpy as np

from cpid._model.bins import (
    Signals,
    affordable_detail,
    binning_work,
    directions,
    whole_signals,
)
from cpid._model.helix import helix
from cpid._model.space import Space
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.kernels.bisection import Marking
from cpid._solver.mesh.cells import Mesh
from cpid._solver.mesh.error import ErrorEstimate
from cpid._solver.proof import SignalsProof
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
        self._count = 0
        """The length of the helix."""
        if _suits_a_helix(space):
            self._detail = min(self._detail, constants.HELIX_DETAIL)
            self._count = constants.HELIX_START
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

    def snapshot(self) -> SignalsProof | None:
        if self._mesh is None:
            return None
        return SignalsProof(self._detail, self._count, self._mesh.snapshot())

    def _load(self) -> None:
        mesh = self._mesh
        assert mesh is not None
        self._wound, self._bins = helix(self._space, self._detail, self._count)
        richer, poorer, self.certified, _ = self._bins
        self._budget.spend(self._passing_work)
        self._places = mesh.locate(directions(poorer))
        split = self._places if self._bins.exact else mesh.locate(directions(richer))
        mass = mesh.spread(split, richer.sum(1, keepdims=True))[:, 0]
        reported = mesh.spread(self._places, poorer)
        self._used = used = (mass > 0) | reported.any(1)
        self.signals = self._wound.joined(Signals(mesh.nodes[used], mass[used], reported[used]))
        if self._whole is not None and 1.5 * used.sum() > len(self._whole.direction):
            self.signals, self._mesh = self._whole, None

    def _on_mesh(self, prices: Floats) -> Floats:
        at_nodes = np.zeros((len(self._used), prices.shape[1]))
        at_nodes[self._used] = prices[len(self._wound.mass) :]
        return at_nodes

    def gap(self, prices: Floats) -> float:
        """The part of the bracket due to the signals, given the risk's gradient in their laws."""
        return _gap(self.signals, prices)

    def refine(self, prices: Floats, goal: float, growth: float) -> bool:
        """Try to bring `gap` down to `goal`; False if nothing could be refined."""
        if self._mesh is None:
            return False
        wound, by_helix = len(self._wound.mass), _gap(self._wound, prices)
        by_mesh = self.gap(prices) - by_helix
        # Each gap falls as the square of its signals, and these shares make their sum least.
        parts = (
            np.cbrt(np.abs([by_helix * wound**2, by_mesh * (len(prices) - wound) ** 2])) + 1e-100
        )
        for_helix, goal = (goal * parts / parts.sum()).tolist()
        traffic = self._places, self._bins.poorer.sum(1)
        estimate = ErrorEstimate(
            self._mesh, self._on_mesh(prices), (traffic, (self._places, np.empty(0)))
        )
        # What the mesh does not explain is due to the bins beneath it.
        by_bins = by_mesh - estimate.total
        finer = by_bins > constants.BINS_MATTER * max(goal + for_helix, estimate.total)
        finer = finer and self._add_bins()
        if by_helix > for_helix > 0:
            finer |= self._lengthen(min(math.sqrt(by_helix / for_helix), growth))
        wanted = 0.9 * goal / estimate.total if estimate.total > 0 else 1
        floor, closing = constants.SIGNAL_FLOOR, constants.SIGNAL_CLOSING
        marking = Marking(0.0, floor, closing)
        halved = wanted < 1 and estimate.halve_worst(wanted, growth, marking)
        self._budget.spend(self._passing_work)
        if finer or halved:
            self._load()
        return finer or halved

    def _lengthen(self, factor: float) -> bool:
        """Lengths come in steps, so that the solves of a sweep can share their helices."""
        steps = round(constants.HELIX_STEPS * math.log2(factor * self._count))
        before, count = self._count, round(2 ** (steps / constants.HELIX_STEPS))
        while constants.BINS_A_SIGNAL * count > self._detail and self._add_bins():
            pass
        # More signals than this would be closer together than the bins are wide.
        self._count = max(before, min(count, self._detail // 2))
        self._budget.spend(binning_work(self._space, self._detail))
        return self._count > before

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


def _suits_a_helix(space: Space) -> bool:
    size = len(space.laws)
    if space.dimension > 1 or space.discrete or size not in constants.HELIX_STATES:
        return False
    if len({tuple(law.support()) for law in space.frozen}) > 1:
        return False  # The curve jumps where a support ends.
    rest = helix(space, constants.HELIX_DETAIL, constants.HELIX_START)[1]
    return size > 3 or bool(rest.poorer.sum(0).max() <= constants.HELIX_LEFT_OVER)


def _gap(signals: Signals, prices: Floats) -> float:
    """Of the first signals that are priced."""
    direction, mass, poorer = signals
    return float((prices[: len(mass)] * (poorer - direction * mass[:, None])).sum())

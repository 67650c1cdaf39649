"""What a solve keeps so that its bounds can be checked. No kernel is called from here."""

from typing import Any, NamedTuple

import numpy as np

from cpid._model.bins import bins
from cpid._model.model import Model, Outcomes
from cpid._solver import constants
from cpid._solver.kernels.tree import CHILD, CUT, SLOT, TO_CHILD, TO_HIGH
from cpid._types import Floats, Ints


class Cells(NamedTuple):
    """A mesh at one time. A link to a cell beyond the end of `corners` was made later."""

    nodes: Floats
    corners: Ints
    link: Ints


class SignalsProof(NamedTuple):
    """What made a round's signals."""

    detail: int
    """Of the bins."""
    helix: int
    """The length of the helix, or 0."""
    cells: Cells
    """The mesh of likelihoods, for the other bins."""


class MeshProof(NamedTuple):
    """Both bounds from one round of refinement. The arrays have a row for each node."""

    cells: Cells
    signals: SignalsProof | None
    """None for a whole alphabet."""
    decision: Ints
    """What the controller announces when it stops, from 0."""
    quitting: Floats
    """Its chance of stopping where it would go on."""
    endless: Floats | None
    """With no horizon, or a long one: the controller's planes, and then the lower bound."""
    stages: int = 0
    first: Ints | None = None
    """With a horizon: the fewest steps left, up to `stages`, with which the controller goes on."""


def cut_off_loss(model: Model, horizon: int) -> float:
    """The most that the endless rule loses by being cut off LONG_HORIZON steps before the horizon.

    From any belief it stops within 1 / p + |h| / c steps on average, so by Markov's inequality it
    outlasts each span of twice that length with a chance of at most one half.
    """
    largest = float(model.stopping.max())
    span = 2 * (1 / model.hidden.hazard + largest / model.least_c) + 1
    return float(largest * 0.5 ** ((horizon - constants.LONG_HORIZON - 1) // span))


def is_free(model: Model) -> bool:
    """Whether R* is 0 because the first observation after the change always shows it."""
    if model.start @ model.running or not model.space.discrete:
        return False
    f, before = bins(model.space, 0).richer, model.hidden.unchanged / model.hidden.states_before
    return not model.T(
        lambda pi: model.h(pi) * (pi @ model.running > 0), before, Outcomes(f[f.any(1)])
    )


def interpolation(cells: Cells, points: Floats) -> Any:
    """A sparse matrix that writes each point as a mean of its cell's corners."""
    from scipy.sparse import csr_array

    weight, cell = np.array(points), np.zeros(len(points), int)
    for start in range(0, len(points), 20_000):  # A piece at a time stays in the cache.
        _descend(cells, weight[start : start + 20_000], cell[start : start + 20_000])
    ends = np.arange(0, weight.size + 1, weight.shape[1])
    shape = len(points), len(cells.nodes)
    return csr_array((weight.ravel(), cells.corners[cell].ravel(), ends), shape)


def _descend(cells: Cells, weight: Floats, cell: Ints) -> None:
    """Go down the tree from its root, the whole simplex, where a point is its own weights.

    A point on a face could go either way. This arithmetic sends it the way that the solver did.
    """
    scale, n = np.ones(len(cell)), np.arange(len(cell))
    while len(n):
        link = cells.link[cell[n]]
        child = (link >> TO_CHILD & CHILD).astype(int)
        halved = (link != 0) & (child < len(cells.corners))
        n, link, child = n[halved], link[halved], child[halved]
        # The cell is cut at t along the edge from its corner `low` to its corner `high`.
        t, low, high = (link & CUT).view(float), link & SLOT, link >> TO_HIGH & SLOT
        at_low, at_high = weight[n, low], weight[n, high]
        left = at_high * (1 - t) - at_low * t
        second = left < 0
        factor = np.where(second, t, 1 - t)
        weight[n] *= factor[:, None]
        weight[n, low] = np.where(second, -left, at_low)
        weight[n, high] = np.where(second, at_high, left)
        scale[n] *= factor
        cell[n] = child + second
    weight /= scale[:, None]

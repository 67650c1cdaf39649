"""Bounds on R* from any function v, here min(h, Q), as means over simulated paths.

Let r = running . pi + T v - v be what one step's look ahead adds to v, and along a path let

    Z_n = v(Pi_0) + r(Pi_0) + ... + r(Pi_(n-1)) + (h - v)(Pi_n).

Z_n is the cost of stopping at n less a martingale, so every rule's risk is the mean of Z where it
stops. For the network's rule that is the upper bound. No rule does better than the mean of each
path's least Z, which is the lower (Rogers, 2002; Haugh and Kogan, 2004). Replacing each r by an
unbiased estimate keeps both valid. A poor v, or noise in r, can only move them apart.
"""

import math
from typing import NamedTuple

import numpy as np

from cpid._model.kernels.network import Network
from cpid._model.model import Model
from cpid._paths.sampler import Sampler
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.kernels.walks import LOWER, UPPER, bound
from cpid._solver.sampled.deck import deal
from cpid._solver.sampled.walker import Style, make_walk, walk_batch
from cpid._threads import run_all
from cpid._types import Floats

STANDARD_ERRORS = 4
_MOST_AT_ONCE = 1024


class Draw(NamedTuple):
    """Which paths. A batch shares a deck, so it is batches that are independent."""

    seed: int
    stream: int
    batches: int
    each: int
    dealing: float
    """The nanoseconds that a batch's deck may take."""


class Means(NamedTuple):
    """Each pair is of the lower bound and the upper."""

    mean: Floats
    error: Floats
    """The standard error, from the spread of the batches."""
    spread: Floats
    """The standard deviation of one path."""
    draw: Draw
    a_path: float
    """The nanoseconds that one took."""
    cut: int

    def bracket(self, scale: float) -> tuple[float, float]:
        """Each moved out until it is as sure as a normal mean is at `STANDARD_ERRORS`."""
        from scipy.special import ndtr, stdtrit

        batches, paths = self.draw.batches, self.draw.batches * self.draw.each
        # An event that was never drawn is in no spread: allow for one path more, off by R*.
        errors = np.hypot(self.error, scale / paths)
        low, high = self.mean + stdtrit(batches - 1, ndtr(STANDARD_ERRORS)) * errors * [-1, 1]
        return float(low), float(high)


def measure(model: Model, net: Network, horizon: int | None, draw: Draw, budget: Budget) -> Means:
    sampler = Sampler(model, draw.seed, stream=draw.stream)
    style = Style(constants.BOUNDING_DRAWS, constants.PATIENCE[1], constants.LONGEST_BOUNDED)
    walk = make_walk(
        model, net, horizon, style, 1e9 * budget.max_work / constants.PATHS_AFFORDED[1]
    )

    def batch(k: int) -> tuple[Floats, Floats, float, float, int]:
        deck, dealing = deal(model.space, np.random.default_rng([*draw[:2], k]), draw.dealing)
        parts = []
        for first in range(0, draw.each, _MOST_AT_ONCE):
            paths = sampler.paths(k * draw.each + first, min(_MOST_AT_ONCE, draw.each - first))
            parts.append(walk_batch(bound, sampler, paths, (net, deck, walk)))
        z = np.vstack([part.kept[:, [LOWER, UPPER]] for part in parts])
        budget.spend(0)
        work, cut = sum(part.work for part in parts), sum(part.cut for part in parts)
        return z.mean(0), z.var(0), work, dealing, cut

    found = run_all(batch, range(draw.batches))
    means, variances, work, dealing, cut = map(np.array, zip(*found, strict=True))
    budget.spend(work.sum() + dealing.sum())
    return Means(
        mean=means.mean(0),
        error=means.std(0, ddof=1) / math.sqrt(draw.batches),
        spread=np.sqrt(variances.mean(0) + means.var(0)),
        draw=draw,
        a_path=float(work.sum()) / (draw.batches * draw.each),
        cut=int(cut.sum()),
    )

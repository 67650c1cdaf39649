"""The finite alphabet that the solver puts in place of the observation.

A small alphabet is used as it is. Otherwise the symbols are the nodes of a mesh of likelihood
vectors: splitting each outcome over its cell's corners adds information, and reporting one of those
corners at random loses some. The mesh is refined where that matters to the risk.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpid._model.bins import Bins, bins
from cpid._model.space import Space
from cpid._solver.bisection import Blame, Style
from cpid._solver.mesh import Mesh
from cpid._types import Floats

_STYLE = Style(doubt=0.0, floor=0.03, closing=0.15)
_SMALL_ALPHABET = 24
_MOST_BINNED_NUMBERS = 4_000_000


class Symbols(NamedTuple):
    """Rows are symbols and columns regimes."""

    direction: Floats
    """The likelihood vector, scaled to sum to 1, by which a symbol moves the belief."""
    mass: Floats
    """For the lower bound, the symbols' laws are these multiples of `direction`."""
    poorer: Floats
    """Their laws for the upper bound: those of a random function of the true observation."""


class Alphabet:
    """The current `symbols`, and the means to refine them."""

    symbols: Symbols

    def __init__(self, space: Space, rtol: float) -> None:
        self._space = space
        size = len(space.regimes)
        self._most_detail = _MOST_BINNED_NUMBERS // (8 * size**2)
        self._detail = min(2 ** math.ceil(math.log2(25 / math.sqrt(rtol))), self._most_detail)
        self._whole = whole_alphabet(space)
        self._mesh: Mesh | None = None
        self.certified = True
        if self._whole is not None and len(self._whole.direction) <= _SMALL_ALPHABET:
            self.symbols = self._whole
        else:
            self._mesh = Mesh(size)
            self._load()

    @property
    def refinable(self) -> bool:
        return self._mesh is not None

    def _load(self) -> None:
        mesh = self._mesh
        assert mesh is not None
        self._bins = _, poorer, self.certified, _ = _bins(self._space, self._detail)
        richer = self._bins.richer
        self._places = mesh.locate(_directions(poorer))
        split = self._places if self._bins.exact else mesh.locate(_directions(richer))
        mass = mesh.spread(split, richer.sum(1, keepdims=True))[:, 0]
        reported = mesh.spread(self._places, poorer)
        self._used = used = (mass > 0) | reported.any(1)
        self.symbols = Symbols(mesh.nodes[used], mass[used], reported[used])
        if self._whole is not None and 1.5 * used.sum() > len(self._whole.direction):
            self.symbols, self._mesh = self._whole, None

    def _on_mesh(self, prices: Floats) -> Floats:
        at_nodes = np.zeros((len(self._used), prices.shape[1]))
        at_nodes[self._used] = prices
        return at_nodes

    def gap(self, prices: Floats) -> float:
        """The part of the bracket due to the symbols, given the risk's gradient in their laws."""
        direction, mass, poorer = self.symbols
        return float((prices * (poorer - direction * mass[:, None])).sum())

    def refine(self, prices: Floats, goal: float, growth: float) -> bool:
        """Try to bring `gap` down to `goal`; False if nothing could be refined."""
        if self._mesh is None:
            return False
        traffic = self._places, self._bins.poorer.sum(1)
        blame = Blame(self._mesh, self._on_mesh(prices), (traffic, (self._places, np.empty(0))))
        # What the mesh does not explain is due to the bins beneath it.
        by_bins = self.gap(prices) - blame.total
        finer = by_bins > 0.2 * goal and by_bins > 0.2 * blame.total and self._add_bins()
        wanted = 0.9 * goal / blame.total if blame.total > 0 else 1
        halved = wanted < 1 and blame.halve_worst(wanted, growth, _STYLE)
        if finer or halved:
            self._load()
        return finer or halved

    def _add_bins(self) -> bool:
        if self._space.discrete or 2 * self._detail > self._most_detail:
            return False
        self._detail *= 2
        return True

    def sample_more(self) -> bool:
        """Double the sample of the laws; False if it is as large as it may be."""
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
        terms = self._mesh.mean(self._places, self._on_mesh(prices)) * self._bins.poorer
        risks = count * terms.reshape(count, -1).sum(1)
        return float(4 * risks.std(ddof=1) / math.sqrt(count))


def _directions(vectors: Floats) -> Floats:
    mass = vectors.sum(1, keepdims=True)
    uniform = np.full_like(vectors, 1 / vectors.shape[1])
    return np.asarray(np.divide(vectors, mass, out=uniform, where=mass > 0))


@lru_cache(maxsize=2)
def _bins(space: Space, detail: int) -> Bins:
    return bins(space, detail)


@lru_cache(maxsize=2)
def whole_alphabet(space: Space) -> Symbols | None:
    """A discrete space's own symbols, merged where their likelihood vectors are in proportion."""
    if not space.discrete:
        return None
    _, f, rest = space.alphabet
    # An endless alphabet's rarest symbols join its unlisted ones, which reveal the regime.
    rare = f.max(1) < (1e-14 if rest.any() else 1e-300)
    rest, f = rest + f[rare].sum(0), f[~rare]
    richer = np.vstack([f, np.diag(rest)[rest > 0]])
    poorer = np.vstack([f, np.outer(rest / max(rest.sum(), 1e-320), rest)[rest > 0]])
    direction, group = np.unique(_directions(richer), axis=0, return_inverse=True)
    merged = np.zeros((2, *direction.shape))
    for total, laws in zip(merged, (richer, poorer), strict=True):
        np.add.at(total, group.ravel(), laws)
    return Symbols(direction, merged[0].sum(1), merged[1])

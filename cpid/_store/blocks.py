"""Blocks: the boxes of the grid that are units of work, each owning one chunk of every variable.

Two writers in one chunk would lose data, and reading one chunk for each configuration is slow.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpid._solver.method import likely_sampled
from cpid._spec.axes import Shares
from cpid._spec.configuration import Stated
from cpid._spec.grid import Index
from cpid._spec.spec import Spec
from cpid._store.layout import bytes_each

_SECONDS_A_BLOCK = 4.0
# The guess at a solve may be far too low, so a block grows this long before a solve is repeated.
_SECONDS_A_BASIS = 60.0
_BYTES_A_BLOCK = 32 * 10**6
_LARGEST = 1024
# Each holds its evidence: usually under 200 kB, but a large forest takes some megabytes.
_MOST_TRAINED = 256
# A small sweep is cut into the first number of blocks, to keep many workers busy; or into as few as
# the second, while doing the same work again would add more than this share to its time.
_USUAL_BLOCKS, _FEWEST_BLOCKS, _REDOING = 16, 3, 0.05


@dataclass(frozen=True)
class Blocks:
    shape: Index
    chunk: Index

    @property
    def counts(self) -> Index:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, block: int) -> Index:
        return tuple(map(int, np.unravel_index(block, self.counts)))

    def region(self, block: int) -> tuple[slice, ...]:
        sides = zip(self.position(block), self.chunk, self.shape, strict=True)
        return tuple(slice(k * step, min(k * step + step, size)) for k, step, size in sides)

    def indices(self, block: int) -> list[Index]:
        return list(itertools.product(*(range(s.start, s.stop) for s in self.region(block))))

    def holding(self, index: Index) -> int:
        block = 0
        for k, step, count in zip(index, self.chunk, self.counts, strict=True):
            block = block * count + k // step
        return block

    def having(self, flags: np.ndarray) -> list[int]:
        """The blocks in which any configuration's flag is set."""
        for axis, step in enumerate(self.chunk):
            flags = np.logical_or.reduceat(flags, np.arange(0, flags.shape[axis], step), axis)
        return [int(block) for block in np.flatnonzero(flags)]


class _Seconds(NamedTuple):
    """A guess at one configuration's time, by what else could share it."""

    own: float
    basis: float
    """Its solve, or its fit."""
    paths: float
    """Drawing the paths."""
    reading: float
    """Reading the recordings, which all in a block share."""


def plan_blocks(spec: Spec) -> Blocks:
    """Blocks of a few seconds each, long in the dimensions along which most work is shared."""
    grid, seconds = spec.grid, _typical_seconds(spec)
    order = sorted(range(len(grid.shape)), key=lambda k: (-grid.dimensions[k].shares, -k))
    # A block does its basis again only where that adds little to its time. A fit's time is unknown.
    most = _MOST_TRAINED if spec.trained else min(_BYTES_A_BLOCK / bytes_each(spec), _LARGEST)
    longest = (
        most
        if spec.trained
        else max(_SECONDS_A_BASIS, seconds.basis / _REDOING) / (seconds.own + seconds.paths)
    )
    chunk = [1] * len(order)

    def fill(room: float, dimensions: Iterable[int]) -> None:
        for k in dimensions:
            chunk[k] = math.ceil(grid.shape[k] / math.ceil(grid.shape[k] / max(1, int(room))))
            room /= chunk[k]

    fill(min(most, longest), (k for k in order if grid.dimensions[k].shares == Shares.BASIS))
    each = math.prod(chunk)
    bases, own = math.ceil(grid.size / each), seconds.basis + each * seconds.own
    shared = each * seconds.paths + seconds.reading
    alike = math.prod(d.size for d in grid.dimensions if d.shares == Shares.PATHS)
    worthwhile = min(bases if seconds.reading else alike, int(shared / own / _REDOING))
    wanted = max(
        math.ceil(bases / _USUAL_BLOCKS), min(worthwhile, math.ceil(bases / _FEWEST_BLOCKS))
    )
    # Shared work that takes longer than a block should is all the more worth sharing.
    room = min(max(_SECONDS_A_BLOCK - shared, shared) / own, most / each, wanted)
    fill(room, (k for k in order if grid.dimensions[k].shares != Shares.BASIS))
    return Blocks(grid.shape, tuple(chunk))


def seconds_each(spec: Spec) -> float:
    """A rough guess at one configuration's time on one core."""
    seconds, sides = _typical_seconds(spec), plan_blocks(spec).chunk

    def along(*kinds: Shares) -> int:
        pairs = zip(spec.grid.dimensions, sides, strict=True)
        return math.prod(side for dimension, side in pairs if dimension.shares in kinds)

    shared = seconds.basis / along(Shares.BASIS) + seconds.paths / along(Shares.PATHS)
    return seconds.own + shared + seconds.reading / math.prod(sides)


def _typical_seconds(spec: Spec) -> _Seconds:
    """Over a sample of the grid."""
    grid, rng, recordings = spec.grid, np.random.default_rng(0), len(spec.recordings)
    if spec.trained:
        fitting = 2 + 0.5 * len(spec.digests["train"])
        return _Seconds(0.1 + 0.001 * recordings, fitting, 0, 0.02 * recordings)
    sample = [
        tuple(int(rng.integers(size)) for size in grid.shape) for _ in range(min(grid.size, 16))
    ]
    own, basis, paths = np.mean(
        [_seconds(spec, spec.stated(grid.settings(index))) for index in sample], 0
    )
    return _Seconds(own + 0.002 * recordings, basis, paths, 0.02 * recordings)


def _seconds(spec: Spec, configuration: Stated) -> tuple[float, float, float]:
    """Its own time, its solve's and its paths'. Fitted to the benchmarks."""
    problem = configuration.problem
    m, rtol, discrete = len(problem.start) - 1, spec.solve.rtol, problem._space.discrete
    wait = problem._model.wait_ahead
    log_range = math.log1p(problem.a.max() / problem._c.min()) + math.log1p(wait)
    nodes = (0.05 * log_range**2 * (m / 2) ** 1.2 / rtol) ** (min(m, 6) / 2)
    symbols = (
        min(len(getattr(problem._space.laws[0], "probs", range(24))), 24)
        if discrete
        else 2.5 / rtol**0.5
    )
    stages = 1 + min(configuration.solve.horizon or 0, 1000) / 10
    solving = 2.5e-7 * nodes * symbols * (m + 1) * stages
    if sampled := likely_sampled(spec.solve.method, m + 1):
        solving = (1 + m / 10) * (1 if discrete else 2) * max(1, 0.01 / rtol) ** 2
    solving = 0.002 + min(solving, spec.solve.max_work) + 0.002 * bool(spec.resolution)
    if not spec.plan:
        return 0.001, solving, 0.0
    paths = min(spec.plan.most_paths, 10**6)
    steps = paths * (wait + 3 * log_range) * (m + 1) * (1.5e-9 if discrete else 6e-9)
    own = 0.002 + 1e-8 * paths + len(spec.rules) * (6 * steps + 2e-5 * paths)
    # A network's rule shares no paths, and is evaluated at most steps near the change.
    return (own + steps + 2e-5 * paths, solving, 0.0) if sampled else (own, solving, steps)

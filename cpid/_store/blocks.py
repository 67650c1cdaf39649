"""Blocks: the boxes of the grid that are units of work, each owning one chunk of every variable.

Two writers in one chunk would lose data, and reading one chunk for each configuration is slow.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cpid._model.problem import Problem
from cpid._solver.method import likely_sampled
from cpid._spec.grid import Dimension, Index
from cpid._spec.spec import Spec
from cpid._store.layout import bytes_each

_SECONDS_A_BLOCK = 4.0
_BYTES_A_BLOCK = 32 * 10**6
_LARGEST = 1024
# A small sweep is cut into the first number of blocks, to keep many workers busy; or into as few as
# the second, while drawing the same paths again would add more than this share to its time.
_USUAL_BLOCKS, _FEWEST_BLOCKS, _REDRAWING = 16, 3, 0.05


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


def plan_blocks(spec: Spec) -> Blocks:
    """Blocks of a few seconds each, long in the costs, since those configurations share paths."""
    grid = spec.grid
    own, shared = _typical_seconds(spec)
    wanted = max(math.ceil(grid.size / _USUAL_BLOCKS), _sharing(spec, own, shared))
    # Paths that take longer than a block should are all the more worth sharing.
    limits = max(_SECONDS_A_BLOCK - shared, shared) / own, _BYTES_A_BLOCK / bytes_each(spec)
    room = max(1, int(min(*limits, _LARGEST, wanted)))
    chunk = [1] * len(grid.shape)
    for k in sorted(range(len(chunk)), key=lambda k: (not _only_costs(grid.dimensions[k]), -k)):
        chunk[k] = math.ceil(grid.shape[k] / math.ceil(grid.shape[k] / room))
        room = max(1, room // chunk[k])
    return Blocks(grid.shape, tuple(chunk))


def _only_costs(dimension: Dimension) -> bool:
    keys = set(dimension.axes).union(*dimension.cases.values())
    return all(
        key in ("c", "false_alarm", "misidentification") or key.startswith("a_") for key in keys
    )


def seconds_each(spec: Spec) -> float:
    """A rough guess at one configuration's time on one core."""
    own, shared = _typical_seconds(spec)
    return own + shared / _sharing(spec, own, shared)


def _sharing(spec: Spec, own: float, shared: float) -> int:
    """How many configurations should share their paths."""
    alike = math.prod(d.size for d in spec.grid.dimensions if _only_costs(d))
    return max(
        1, min(alike, math.ceil(spec.grid.size / _FEWEST_BLOCKS), int(shared / own / _REDRAWING))
    )


def _typical_seconds(spec: Spec) -> tuple[float, float]:
    """`_seconds` over a sample of the grid."""
    grid, rng = spec.grid, np.random.default_rng(0)
    sample = [
        tuple(int(rng.integers(size)) for size in grid.shape) for _ in range(min(grid.size, 16))
    ]
    own, shared = np.mean([_seconds(spec, grid.problem(index)) for index in sample], 0)
    return float(own), float(shared)


def _seconds(spec: Spec, problem: Problem) -> tuple[float, float]:
    """A configuration's own time, and that of paths it can share. Fitted to the benchmarks."""
    m, rtol, discrete = len(problem.start) - 1, spec.solve.rtol, problem._space.discrete
    wait = problem._model.wait_ahead
    log_range = math.log1p(problem.a.max() / problem.c) + math.log1p(wait)
    nodes = (0.05 * log_range**2 * (m / 2) ** 1.2 / rtol) ** (min(m, 6) / 2)
    symbols = (
        min(len(getattr(problem._space.laws[0], "probs", range(24))), 24)
        if discrete
        else 2.5 / rtol**0.5
    )
    stages = 1 + min(spec.solve.horizon or 0, 1000) / 10
    solving = 2.5e-7 * nodes * symbols * (m + 1) * stages
    if sampled := likely_sampled(spec.solve.method, m + 1):
        solving = (1 + m / 10) * (1 if discrete else 2) * max(1, 0.01 / rtol) ** 2
    seconds = 0.003 + min(solving, spec.solve.max_work) + 0.002 * bool(spec.resolution)
    if not spec.plan:
        return seconds, 0.0
    paths = min(spec.plan.most_paths, 10**6)
    steps = paths * (wait + 3 * log_range) * (m + 1) * (1.5e-9 if discrete else 6e-9)
    seconds += 0.001 + 1e-8 * paths + len(spec.rules) * (6 * steps + 2e-5 * paths)
    # A network's rule shares no paths, and is evaluated at most steps near the change.
    return (seconds + steps + 2e-5 * paths, 0.0) if sampled else (seconds, steps)

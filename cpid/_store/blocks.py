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
_FEWEST_BLOCKS = 16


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
    limits = _SECONDS_A_BLOCK / seconds_each(spec), _BYTES_A_BLOCK / bytes_each(spec)
    room = max(1, int(min(*limits, _LARGEST, max(math.ceil(grid.size / _FEWEST_BLOCKS), 1))))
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
    """A rough guess at one configuration's time on one core, from a sample of the grid."""
    grid, rng = spec.grid, np.random.default_rng(0)
    sample = [
        tuple(int(rng.integers(size)) for size in grid.shape) for _ in range(min(grid.size, 16))
    ]
    sharing = min(
        32,
        math.prod(d.size for d in grid.dimensions if _only_costs(d)),
        1 + grid.size // _FEWEST_BLOCKS,
    )
    return float(np.mean([_seconds(spec, grid.problem(index), sharing) for index in sample]))


def _seconds(spec: Spec, problem: Problem, sharing: int) -> float:
    """The constants are fitted to the benchmark's cases."""
    m, rtol, discrete = len(problem.start) - 1, spec.solve.rtol, problem._space.discrete
    wait = problem._model.wait_ahead
    log_range = math.log1p(problem.a.max() / problem.c) + math.log1p(wait)
    nodes = (0.05 * log_range**2 * (m / 2) ** 1.2 / rtol) ** (min(m, 6) / 2)
    symbols = (
        min(len(getattr(problem._space.laws[0], "probs", range(24))), 24)
        if discrete
        else 10 / rtol**0.5
    )
    stages = 1 + min(spec.solve.horizon or 0, 1000) / 10
    solving = 2.5e-7 * nodes * symbols * (m + 1) * stages
    if sampled := likely_sampled(spec.solve.method, m + 1):
        solving = (1 + m / 10) * (1 if discrete else 2) * max(1, 0.01 / rtol) ** 2
    seconds = 0.003 + min(solving, spec.solve.max_work) + 0.002 * bool(spec.resolution)
    if spec.plan:
        paths = min(spec.plan.most_paths, 10**6)
        # A network's rule shares no paths, and is evaluated at most steps near the change.
        seconds, sharing = (seconds + 2e-5 * paths, 1) if sampled else (seconds, sharing)
        steps = paths * (wait + 3 * log_range) * (m + 1) * (2e-9 if discrete else 7e-9)
        seconds += (
            0.002 + steps / sharing + 3e-8 * paths + len(spec.rules) * (6 * steps + 2e-5 * paths)
        )
    return float(seconds)

"""One path, kept whole, to draw."""

from typing import NamedTuple

import numpy as np

from cpid._paths.kernels.batch import advance_all
from cpid._paths.sampler import Sampler
from cpid._solver.solution import Solution
from cpid._types import Floats

_LONGEST = 200_000


class SamplePath(NamedTuple):
    beliefs: Floats
    """Pi_0, ..., Pi_sigma."""
    theta: int
    mu: int
    stopped: bool


def sample_path(solution: Solution, seed: int, number: int = 0) -> SamplePath:
    """One of the paths that `simulate` draws with this seed."""
    sampler, horizon = Sampler(solution.problem._model, seed), solution.horizon
    paths, beliefs = sampler.paths(number, 1), []
    with sampler.feeding(paths) as source:
        for step in range(_LONGEST):
            beliefs.append(paths.pi[:, 0].copy())
            stopped = bool(
                solution._decide(beliefs[-1][None], None if horizon is None else horizon - step)[0]
            )
            if stopped or not advance_all(source, paths, 1, step + 1):
                break
    mu = int(solution.problem._model.regime[paths.after[0]])
    return SamplePath(np.array(beliefs), int(paths.theta[0]), mu, stopped)

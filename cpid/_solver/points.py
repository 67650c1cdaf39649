"""Upper bounds by backing up planes at chosen beliefs (point-based value iteration).

A plane is the cost, under each regime, of some strategy. "Observe once more, then follow the plane
that is best after that symbol" is a strategy too, so every plane made here bounds V from above.
"""

from functools import lru_cache

import numpy as np

from cpid._model.bins import bins
from cpid._model.problem import Problem
from cpid._model.space import Space
from cpid._solver.budget import Budget
from cpid._types import Floats, Ints

_MOST_SYMBOLS = 32
_BLOCK = 256
_CHEAP_SWEEPS = 12
_MOST_STAGED_PLANES = 20_000


def best_after(problem: Problem, f: Floats, planes: Floats, beliefs: Floats) -> Ints:
    """For each belief and symbol, the plane that is lowest at the successor."""
    predicted, columns = problem._predict(beliefs).astype(planes.dtype), planes.T.copy()
    chosen = np.empty((len(beliefs), len(f)), int)
    for first in range(0, len(beliefs), _BLOCK):
        part = slice(first, first + _BLOCK)
        for k, law in enumerate(f.astype(planes.dtype)):
            chosen[part, k] = ((predicted[part] * law) @ columns).argmin(1)
    return chosen


def back_up(problem: Problem, f: Floats, planes: Floats, chosen: Ints) -> Floats:
    """The planes of observing once more, and then following the chosen ones."""
    after = np.einsum("ki,nki->ni", f, planes.take(chosen, axis=0))
    after[:, 0] = np.einsum("ni,i->n", after, problem._leave)
    after[:, 1:] += problem.c
    return np.asarray(after * (1 + 2.0**-52 * (len(f) + len(f[0]))))


def heights(planes: Floats, beliefs: Floats) -> Floats:
    """Each plane at its own belief."""
    return np.asarray(np.einsum("ni,ni->n", planes, beliefs))


def improve(problem: Problem, beliefs: Floats, seeds: Floats, rtol: float, budget: Budget, work: float) -> Floats:
    """Lower a valid plane for each belief until that stalls or `work` is spent; return them all."""
    f, until = coarse_laws(problem._space), budget.work + work
    stopping = problem.a.T[(beliefs @ problem.a).argmin(1)]
    pool = np.vstack([stopping, problem.a.T])
    own = pool[: len(beliefs)]

    def adopt(planes: Floats) -> None:
        lower = heights(planes, beliefs) < heights(own, beliefs)
        own[lower] = planes[lower]

    adopt(seeds)
    before, gain = np.inf, np.inf
    while gain > 0.01 * rtol * problem.p**0.25 and budget.work < until:
        # Only the choice is made in single precision.
        chosen = best_after(problem, f, (pool / problem.a.max()).clip(max=1e30).astype(np.float32), beliefs)
        for _ in range(_CHEAP_SWEEPS):
            adopt(back_up(problem, f, pool, chosen))
        budget.spend(chosen.size * (len(pool) * (0.25 + problem.M / 40) + 3 * _CHEAP_SWEEPS * problem.M))
        now = heights(own, beliefs).mean()
        before, gain = now, (before - now) / now
    return np.unique(own[heights(own, beliefs) < heights(stopping, beliefs)], axis=0)


def staged(problem: Problem, beliefs: Floats, horizon: int, rtol: float, budget: Budget, work: float) -> list[Floats]:
    """The planes that each further step left adds. It may end before the horizon."""
    f, until = coarse_laws(problem._space), budget.work + work
    pool, lowest = problem.a.T, (beliefs @ problem.a).min(1)
    stages: list[Floats] = []
    while len(stages) < horizon and len(pool) < _MOST_STAGED_PLANES and budget.work < until:
        chosen = best_after(problem, f, pool, beliefs)
        budget.spend(chosen.size * len(pool) * (0.5 + problem.M / 20))
        planes = back_up(problem, f, pool, chosen)
        gain = lowest - heights(planes, beliefs)
        # The few that gain most leave room for many stages.
        best = np.argsort(-gain)[: max(100, _MOST_STAGED_PLANES // horizon)]
        best = best[gain[best] > 1e-3 * rtol * lowest.mean()]
        if not len(best):
            break
        stages.append(np.unique(planes[best], axis=0))
        pool = np.vstack([pool, stages[-1]])
        lowest = np.minimum(lowest, (beliefs @ stages[-1].T).min(1))
    return stages


@lru_cache(maxsize=2)
def coarse_laws(space: Space) -> Floats:
    """The laws of a few symbols, made by merging outcomes with similar likelihood vectors."""
    f = bins(space, 256).poorer
    f = f[f.any(1)]
    if len(f) <= _MOST_SYMBOLS:
        return f
    # Weighted k-means in Hellinger's metric, from centres that are far apart.
    mass = f.sum(1)
    roots = np.sqrt(f / mass[:, None])
    centres = roots[[mass.argmax()]]
    while len(centres) < _MOST_SYMBOLS:
        distance = 1 - (roots @ centres.T).max(1)
        centres = np.vstack([centres, roots[(distance * mass**0.25).argmax()]])
    for _ in range(30):
        group, merged = (roots @ centres.T).argmax(1), np.zeros_like(centres)
        np.add.at(merged, group, f)
        merged = merged[merged.any(1)]
        centres = np.sqrt(merged / merged.sum(1, keepdims=True))
    return merged

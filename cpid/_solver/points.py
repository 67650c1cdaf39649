"""Upper bounds by backing up planes at chosen beliefs (point-based value iteration).

A plane is the cost, under each regime, of some strategy. "Observe once more, then follow the plane
that is best after that symbol" is a strategy too, so every plane made here bounds V from above.
"""

import numpy as np

from cpid._model.coarse import coarse_laws
from cpid._model.problem import Problem
from cpid._solver.budget import Budget
from cpid._solver.planes import lowest, which_lowest
from cpid._types import Floats, Ints

_CHEAP_SWEEPS = 12
_MOST_STAGED_PLANES = 20_000


def best_after(problem: Problem, f: Floats, planes: Floats, beliefs: Floats) -> Ints:
    """For each belief and symbol, the plane that is lowest at the successor."""
    predicted = problem._predict(beliefs)
    return np.column_stack([which_lowest(planes, predicted * law) for law in f])


def back_up(problem: Problem, f: Floats, planes: Floats, chosen: Ints) -> Floats:
    """The planes of observing once more, and then following the chosen ones."""
    after = np.einsum("ki,nki->ni", f, planes.take(chosen, axis=0))
    after[:, 0] = np.einsum("ni,i->n", after, problem._leave)
    after[:, 1:] += problem.c
    return np.asarray(after * (1 + 2.0**-52 * (len(f) + len(f[0]))))


def heights(planes: Floats, beliefs: Floats) -> Floats:
    """Each plane at its own belief."""
    return np.asarray(np.einsum("ni,ni->n", planes, beliefs))


class Pool:
    """Beliefs, each with the lowest plane found for it so far."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._f = problem, budget, coarse_laws(problem._space)
        self.beliefs = self._own = np.empty((0, problem.M + 1))

    @property
    def planes(self) -> Floats:
        """Those that beat stopping."""
        return np.unique(
            self._own[heights(self._own, self.beliefs) < self._problem.h(self.beliefs)], axis=0
        )

    def add(self, beliefs: Floats, planes: Floats) -> None:
        self.beliefs, self._own = np.vstack([self.beliefs, beliefs]), np.vstack([self._own, planes])

    def offer(self, planes: Floats) -> None:
        """Give each belief its plane from these, if that is lower."""
        lower = heights(planes, self.beliefs) < heights(self._own, self.beliefs)
        self._own[lower] = planes[lower]

    def add_neediest(self, candidates: Floats, count: int) -> None:
        """Add those beliefs at which a backup gains most."""
        pool = self._all()
        planes = back_up(self._problem, self._f, pool, self._choose(candidates))
        gain = lowest(pool, candidates) - heights(planes, candidates)
        # Taking only the very neediest would crowd them together.
        draw = np.random.default_rng(len(pool)).random(len(gain))
        picked = np.argsort(-gain * draw)[:count]
        self.add(candidates[picked], planes[picked])

    def settle(self, tolerance: float, work: float) -> None:
        """Back up at every belief until a pass gains less than this share, or `work` is spent."""
        until, before, gain = self._budget.work + work, np.inf, np.inf
        while gain > tolerance and self._budget.work < until:
            chosen = self._choose(self.beliefs)
            for _ in range(_CHEAP_SWEEPS):
                self.offer(back_up(self._problem, self._f, self._all(), chosen))
            self._budget.spend(3 * _CHEAP_SWEEPS * chosen.size * self._problem.M)
            now = heights(self._own, self.beliefs).mean()
            before, gain = now, (before - now) / (now + 1e-300)

    def pass_cost(self, beliefs: int, planes: int) -> float:
        return len(self._f) * beliefs * planes * (0.45 + self._problem.M / 30)

    def _all(self) -> Floats:
        return np.vstack([self._own, self._problem.a.T])

    def _choose(self, beliefs: Floats) -> Ints:
        planes = self._all()
        self._budget.spend(self.pass_cost(len(beliefs), len(planes)))
        return best_after(self._problem, self._f, planes, beliefs)


def staged(
    problem: Problem, beliefs: Floats, horizon: int, rtol: float, budget: Budget, work: float
) -> list[Floats]:
    """The planes that each further step left adds. It may end before the horizon."""
    f, until = coarse_laws(problem._space), budget.work + work
    pool, least = problem.a.T, (beliefs @ problem.a).min(1)
    stages: list[Floats] = []
    while len(stages) < horizon and len(pool) < _MOST_STAGED_PLANES and budget.work < until:
        chosen = best_after(problem, f, pool, beliefs)
        budget.spend(chosen.size * len(pool) * (0.5 + problem.M / 20))
        planes = back_up(problem, f, pool, chosen)
        gain = least - heights(planes, beliefs)
        # The few that gain most leave room for many stages.
        best = np.argsort(-gain)[: max(100, _MOST_STAGED_PLANES // horizon)]
        best = best[gain[best] > 1e-3 * rtol * least.mean()]
        if not len(best):
            break
        stages.append(np.unique(planes[best], axis=0))
        pool = np.vstack([pool, stages[-1]])
        least = np.minimum(least, lowest(stages[-1], beliefs))
    return stages

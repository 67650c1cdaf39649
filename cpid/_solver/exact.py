"""V^N exactly, where a short horizon and a small alphabet let every history be listed."""

import numpy as np

from cpid._model.lattice import default_resolution, lattice
from cpid._model.problem import Problem
from cpid._solver.points import back_up, best_after, heights
from cpid._solver.symbols import Symbols, whole_alphabet
from cpid._types import Floats

_MOST_HISTORIES = 5_000
_LONGEST = 16


def is_short(problem: Problem, horizon: int) -> bool:
    """Whether there are few enough histories to list."""
    if horizon > _LONGEST or (symbols := whole_alphabet(problem._space)) is None:
        return False
    return len(symbols.mass) <= 64 and len(symbols.mass) ** max(horizon - 1, 0) <= _MOST_HISTORIES


def enumerate_histories(problem: Problem, horizon: int) -> tuple[float, float, list[Floats]]:
    """Bounds on R* that differ by rounding alone, and the planes for 1, ..., N steps left.

    Each stage backs up the planes at every belief that can be reached with that many steps left,
    which makes it exact there, and on a lattice, which finds nearly all of V^n's other facets.
    """
    symbols = whole_alphabet(problem._space)
    assert symbols is not None
    f = symbols.poorer
    reached = [problem.start[None]]
    for _ in range(horizon - 1):
        reached.append((problem._predict(reached[-1])[:, None] * f).reshape(-1, problem.M + 1))
    elsewhere = lattice(problem.M, default_resolution(problem.M))
    planes, stages = problem.a.T, []
    for beliefs in reversed(reached[:horizon]):
        stages.append(_continuing(problem, f, planes, np.vstack([beliefs, elsewhere])))
        planes = np.vstack([problem.a.T, stages[-1]])
    risk = float((planes @ problem.start).min())
    unlisted = horizon * _unlisted(symbols) * (problem.a.max() + horizon * problem.c)
    upper = min(risk * (1 + 1e-14), problem.h(problem.start))
    return max(0.0, risk * (1 - 1e-12) - unlisted), upper, stages


def _unlisted(symbols: Symbols) -> float:
    """The most probability that a regime gives to symbols which the two bounds see differently."""
    apart = np.abs(symbols.poorer - symbols.mass[:, None] * symbols.direction).sum(0).max()
    return float(apart) if apart > 1e-15 else 0.0


def _continuing(problem: Problem, f: Floats, planes: Floats, beliefs: Floats) -> Floats:
    """The plane of the best way to continue, from each belief where that beats stopping."""
    after = back_up(problem, f, planes, best_after(problem, f, planes, beliefs))
    better = heights(after, beliefs) < (beliefs @ problem.a).min(1) * (1 - 1e-13)
    return np.unique(after[better], axis=0)

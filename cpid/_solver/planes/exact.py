"""V^N exactly, where a short horizon and a small alphabet let every history be listed."""

import numpy as np

from cpid._model.bins import Signals, whole_signals
from cpid._model.lattice import default_resolution, lattice
from cpid._model.model import Model
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.planes.backup import back_up, best_after, choosing_work, heights
from cpid._types import Floats


def is_short(model: Model, horizon: int) -> bool:
    """Whether there are few enough histories to list."""
    if horizon > constants.LONGEST_HISTORY or (signals := whole_signals(model.space)) is None:
        return False
    count = len(signals.mass)
    return (
        count <= constants.MOST_LISTED_SIGNALS
        and count ** max(horizon - 1, 0) <= constants.MOST_HISTORIES
    )


def enumerate_histories(
    model: Model, horizon: int, budget: Budget
) -> tuple[float, float, list[Floats]]:
    """Bounds on R* that differ by rounding alone, and the planes for 1, ..., N steps left.

    Each stage backs up the planes at every belief that can be reached with that many steps left,
    which makes it exact there, and on a lattice, which finds nearly all of V^n's other facets.
    """
    signals = whole_signals(model.space)
    assert signals is not None
    f = signals.poorer
    reached = [model.start[None]]
    for _ in range(horizon - 1):
        reached.append((model.predict(reached[-1])[:, None] * f).reshape(-1, model.size))
    elsewhere = lattice(model.size - 1, default_resolution(model.size - 1))
    planes, stages = model.stopping.T, []
    for beliefs in reversed(reached[:horizon]):
        budget.spend(choosing_work(f, len(beliefs) + len(elsewhere), len(planes)))
        stages.append(_continuing(model, f, planes, np.vstack([beliefs, elsewhere])))
        planes = np.vstack([model.stopping.T, stages[-1]])
    risk = float((planes @ model.start).min())
    unlisted = horizon * _unlisted(signals) * (model.stopping.max() + horizon * model.running.max())
    upper = min(risk * (1 + 1e-14), model.h(model.start))
    return max(0.0, risk * (1 - 1e-12) - unlisted), upper, stages


def _unlisted(signals: Signals) -> float:
    """The most probability that a regime gives to signals which the two bounds see differently."""
    apart = np.abs(signals.poorer - signals.mass[:, None] * signals.direction).sum(0).max()
    return float(apart) if apart > 1e-15 else 0.0


def _continuing(model: Model, f: Floats, planes: Floats, beliefs: Floats) -> Floats:
    """The plane of the best way to continue, from each belief where that beats stopping."""
    after = back_up(model, f, planes, best_after(model, f, planes, beliefs))
    better = heights(after, beliefs) < model.h(beliefs) * (1 - 1e-13)
    return np.unique(after[better], axis=0)

"""Backing up planes at chosen beliefs (point-based value iteration).

A plane is the cost, from each state, of some strategy. "Observe once more, then follow the plane
that is best after that signal" is a strategy too, so every plane made here bounds V from above.
"""

import numpy as np

from cpid._model.model import Model
from cpid._solver.planes.envelope import which_lowest
from cpid._types import Floats, Ints


def best_after(model: Model, f: Floats, planes: Floats, beliefs: Floats) -> Ints:
    """For each belief and signal, the plane that is lowest at the successor."""
    predicted = model.predict(beliefs)
    return np.column_stack([which_lowest(planes, predicted * law) for law in f])


def choosing_work(f: Floats, beliefs: int, planes: int) -> float:
    """About the nanoseconds that `best_after` takes."""
    return float(len(f) * beliefs * planes * (0.42 + f.shape[1] / 30))


def back_up(model: Model, f: Floats, planes: Floats, chosen: Ints) -> Floats:
    """`Model.back_up` of the chosen planes, rounded upwards."""
    rounding = 2.0**-52 * (len(f) + model.size)
    return np.asarray(model.back_up(planes.take(chosen, axis=0), f) * (1 + rounding))


def heights(planes: Floats, beliefs: Floats) -> Floats:
    """Each plane at its own belief."""
    return np.asarray(np.einsum("ni,ni->n", planes, beliefs))

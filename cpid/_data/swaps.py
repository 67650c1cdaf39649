"""Columns in the wrong order, where a problem has no names to match them by."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._model.problem import Problem

_NEAR, _FAR = 3, 6
"""In standard deviations from the nearest regime's mean."""


def refuse_swapped(problem: Problem, columns: Sequence[np.ndarray], names: Sequence[str]) -> None:
    """If the columns fit no regime as they stand, and fit well in another order."""
    normal: Sequence[Any] = problem.regimes
    if len(columns) < 2 or not all(hasattr(law, "cov") for law in normal):
        return
    rows = np.column_stack([column[:50] for column in columns])
    if not len(rows := rows[np.isfinite(rows).all(1)]):
        return
    typical = np.median(rows, axis=0)
    # By the problem's column, and then by the file's.
    distance = np.min(
        [
            np.abs(np.subtract.outer(law.mean, typical)) / np.sqrt(np.diag(law.cov))[:, None]
            for law in normal
        ],
        axis=0,
    )
    if np.diag(distance).max() < _FAR:
        return
    from scipy.optimize import linear_sum_assignment

    places, order = linear_sum_assignment(distance.clip(0, 1e6) ** 2)
    if distance[places, order].max() < _NEAR:
        better, given = (",".join(names[k] for k in each) for each in (order, places))
        raise InputError(
            f"the columns fit the problem in the order {better}, but come as {given}; say which "
            "is meant with --column, or list them as `columns` in the spec"
        )

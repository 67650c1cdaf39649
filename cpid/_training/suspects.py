"""Healthy values that look wrong."""

from collections.abc import Iterator

import numpy as np

from cpid._data.account import counted
from cpid._training.recordings import FEWEST_ROWS, Task
from cpid._types import Bools, Floats

# In standard deviations of the other rows.
_OUTLYING = 10
# At most this share of a column's rows are called outliers.
_RARE = 0.02


def suspect_values(task: Task) -> Iterator[str]:
    """Outliers, sentinels and constant columns among the healthy rows."""
    if task.symbols:
        return
    healthy = np.concatenate(task.healthy)
    constant = np.fmax.reduce(healthy) == np.fmin.reduce(healthy)
    if dead := [task.columns[k] for k in task.watched if np.isnan(healthy[:, k]).all()]:
        yield f"{', '.join(dead)}: has no value in any healthy row"
    if not task.faults and (still := [task.columns[k] for k in task.watched if constant[k]]):
        yield (
            f"{', '.join(still)}: never changes in the healthy rows, so its standard deviation is "
            "taken to be 0.1% of its value, and almost any move will raise an alarm"
        )
    # Recordings may differ in level, so each is judged alone. One warning for a column will do.
    for k in task.watched:
        found = (_far(rows.x[:, k], regime == 0) for rows, regime in task.recordings)
        for source, doubt in zip(task.sources, found, strict=True):
            if doubt:
                yield f"{source}: " * (len(task.sources) > 1) + f"{task.columns[k]}: {doubt}"
                break


def _far(column: Floats, healthy: Bools) -> str | None:
    if len(rows := np.flatnonzero(healthy & ~np.isnan(column))) >= FEWEST_ROWS:
        x = column[rows]
        distance = np.abs(x - np.median(x))
        usual = x[np.argsort(distance)[: len(x) - max(1, int(_RARE * len(x)))]]
        far = distance > _OUTLYING * usual.std()
        if far.any() and usual.std():
            worst, repeats = x[distance.argmax()], np.count_nonzero(x == x[distance.argmax()])
            kind = (
                "a sentinel for a missing value"
                if _is_sentinel(worst, int(repeats))
                else "an outlier"
            )
            return (
                f"{counted(int(far.sum()), 'healthy row')} far from the rest; "
                f"{worst:g}, in row {rows[distance.argmax()]}, looks like {kind}. Such rows are "
                f"kept as healthy, and raise the standard deviation from {x[~far].std():.3g} to "
                f"{x.std():.3g}; mark any that are errors as missing (--missing, or NaN)"
            )
    return None


def _is_sentinel(value: float, repeats: int) -> bool:
    digits = f"{abs(value):g}".replace(".", "")
    return repeats > 2 or value == 0 or set(digits) == {"9"} or abs(value) in (32767, 32768, 65535)

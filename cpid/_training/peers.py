"""The model of correlated normal columns, for alternatives that are stated as shifts."""

from collections.abc import Iterator

import numpy as np

from cpid._model.scoring.peers import Peers
from cpid._training.task import FEWEST_ROWS, Task, stretches
from cpid._training.trial import Candidate, Episodes, held_out
from cpid._training.windows import is_normal
from cpid._types import Floats

# The others must predict a column well enough to make its steps stand out this much more.
_WORTHWHILE = 1.15
_MOST_COLUMNS = 30


def peer_candidates(task: Task) -> Iterator[Candidate]:
    """One, if the columns are jointly normal and it would be quicker than each column alone."""
    width, count = len(task.columns), len(task.shifts)
    x = (task.healthy.x - task.centre) / task.unit
    there = np.flatnonzero(np.isfinite(x).all(1))
    if not (count and 1 < width <= _MOST_COLUMNS and len(there) >= 2 * FEWEST_ROWS * width):
        return
    correlations = np.cov(x[there].T)
    # A column that the others determine has no law of its own.
    if np.linalg.eigvalsh(correlations)[0] < 1e-6 or not is_normal(x[there]):
        return
    if np.diag(np.linalg.inv(correlations)).max() < _WORTHWHILE**2:
        return

    def fit(rows: Floats) -> Peers:
        return Peers(
            alternatives=tuple(j for k in range(width) for j in task.alternatives_of(k)[:count]),
            centre=(task.centre + task.unit * rows.mean(0)).tolist(),
            unit=task.unit.tolist(),
            precision=np.linalg.inv(np.cov(rows.T)).tolist(),
            shifts=task.shifts,
        )

    scorer, healthy = fit(x[there]), np.full((len(x), width * count), np.nan)
    for out in held_out(len(there)):
        healthy[there[out]] = fit(x[there[~out]]).log_ratios(task.healthy.take(there[out]))
    rows = x[there[stretches(len(there), task.episodes, task.horizon)]]
    changed = [
        scorer.of_standard(rows + shift * one) for one in np.eye(width) for shift in task.shifts
    ]
    episodes = Episodes(np.concatenate(changed), np.arange(len(changed)).repeat(len(rows)))
    yield Candidate(scorer, healthy, episodes, scorer.of_standard(task.normal_rows))

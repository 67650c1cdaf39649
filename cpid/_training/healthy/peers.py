"""Let correlated normal columns vouch for each other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpid._evidence.healthy.peers import Peers
from cpid._evidence.healthy.readings import Readings
from cpid._evidence.protocol import Rows
from cpid._fitting.checks import dependent, misshapen
from cpid._training.candidate import Candidate
from cpid._training.healthy.readings import changes_of
from cpid._training.healthy.trials import judged, normal_rows
from cpid._training.recordings import FEWEST_ROWS, Task
from cpid._types import Floats

# Peers must make a column's steps stand out this much more, and each further one that much.
_WORTHWHILE, _FURTHER = 1.15, 1.02
_MOST_PEERS = 6


def with_peers(task: Task, candidates: Sequence[Candidate]) -> list[Candidate]:
    """The candidates, each replaced if others that are plainly normal would make it quicker."""
    normal = [
        each.model.column
        for each in candidates
        if isinstance(each.model, Readings)
        and each.simulated is not None
        and not len(each.model.terms)
    ]
    if not task.shifts or len(normal) < 2:
        return list(candidates)
    z = ((np.concatenate(task.healthy) - task.centre) / task.unit)[:, normal]
    if len(z := z[np.isfinite(z).all(1)]) < 4 * FEWEST_ROWS:
        return list(candidates)
    covariance, found = np.cov(z.T), {each.column: each for each in candidates}
    for k, column in enumerate(normal):
        chosen = _peers(covariance, k, len(z))
        weights = np.linalg.inv(own := covariance[np.ix_(chosen, chosen)])[0]
        errors = (z[:, chosen] - z[:, chosen].mean(0)) @ weights / weights[0] ** 0.5
        if weights[0] * own[0, 0] > _WORTHWHILE**2 and not (misshapen(errors) or dependent(errors)):
            found[column] = _candidate(
                task, found[column], [normal[i] for i in chosen], own, len(z)
            )
    return list(found.values())


def _peers(covariance: Floats, own: int, rows: int) -> list[int]:
    """It, and then one at a time the column that best explains what is left of it."""
    left, chosen = covariance[own].copy(), [own]
    variances, factors = np.diag(covariance).copy(), np.zeros((0, len(covariance)))
    for _ in range(min(_MOST_PEERS, rows // (2 * FEWEST_ROWS) - 1)):
        gains = left**2 / variances.clip(1e-6)
        # A column that the others determine has no law of its own.
        gains[(gains > left[own] - 1e-6) | (variances < 1e-6)] = 0
        if gains[peer := int(gains.argmax())] < left[own] * (1 - 1 / _FURTHER**2 + 4 / rows):
            break
        factor = (covariance[peer] - factors[:, peer] @ factors) / variances[peer] ** 0.5
        left, variances = left - factor[own] * factor, variances - factor**2
        chosen, factors = [*chosen, peer], np.vstack([factors, factor])
    return chosen


def _candidate(
    task: Task, alone: Candidate, columns: list[int], covariance: Floats, rows: int
) -> Candidate:
    assert isinstance(alone.model, Readings)
    model = Peers(alone=alone.model, columns=columns, units=task.unit[columns])
    model = model._fitted(task.recordings, 0)
    z = normal_rows(task, len(columns), rows, len(columns)) @ np.linalg.cholesky(covariance).T
    bare = replace(model, alone=replace(model.alone, column=0), columns=list(range(len(columns))))
    simulated = bare._afresh(Rows.untimed(model.centres + model.units * z))
    return judged(
        task, model, columns[0], changes_of(model.alone), simulated=simulated, notes=alone.notes
    )

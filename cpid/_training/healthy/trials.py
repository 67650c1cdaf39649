"""Judge a model on held-out healthy rows: as they are, and with each stated change added."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpid._evidence.protocol import Evidence, Rows
from cpid._training.candidate import Candidate, Trial
from cpid._training.recordings import Task
from cpid._types import Floats

Change = Callable[[Rows, int], Floats]
"""Gives a column's values in some rows, had the change with this index begun at the first."""

LAWS = 100
"""A simulation draws this many laws that the healthy rows could have come from."""

# A stream has settled after this many rows.
_LEAD = 30


def simulated_rows(task: Task) -> int:
    """For each of the `LAWS`."""
    return int(np.clip(8000 / len(task.watched), 400, 4000))


def normal_rows(task: Task, width: int, rows: int, spent: int) -> Floats:
    """Standard normal rows, as seen by fits of `spent` numbers to so many `rows`."""
    rng, spent = np.random.default_rng(0), min(spent, rows // 2)
    z = rng.standard_normal((LAWS, simulated_rows(task), width))
    z += rng.standard_normal((LAWS, 1, width)) / rows**0.5
    z *= np.sqrt((rows + spent) / rng.chisquare(rows - spent, (LAWS, 1, width)))
    return np.asarray(z.reshape(-1, width))


def judged(task: Task, model: Evidence, column: int, change: Change, **more: Any) -> Candidate:
    """`model` has been fitted to all the rows, and its fits to the folds search from there."""
    models, regimes = task.fold_models(model, 0), task.alternatives_of(column)
    trials = []
    for own, rows, memory in _starts(task, models, column):
        for k, regime in enumerate(regimes):
            x = rows.x.copy()
            x[:, column] = change(rows, k)
            trials.append(Trial(own.score(rows._replace(x=x), memory.copy()), regime))
    return Candidate(model, regimes, task.held_out(models), task.truth, trials, column, **more)


def _starts(
    task: Task, models: dict[int, Evidence], column: int
) -> Iterator[tuple[Evidence, Rows, Floats]]:
    """Stretches evenly apart, each with a model that did not see its start, and its memory then."""
    sizes = [*map(abs, task.shifts), *(abs(np.log(k)) for k in task.factors)]
    length = int(np.clip(200 / min(sizes) ** 2, 100, 2000))
    places = []
    for k, (rows, _) in enumerate(task.recordings):
        there = np.flatnonzero(np.isfinite(rows.x[:, column]))
        there = there[min(_LEAD, len(there) // 4) : len(there) - min(length, len(there) // 2)]
        places.append(np.column_stack([np.full(len(there), k), there]))
    every, last = np.concatenate(places), None
    count = min(len(every), int(np.clip(12_000 / length / len(sizes), 16, 60)))
    for k, first in every[np.arange(count) * len(every) // max(count, 1)].tolist():
        rows, fold = task.recordings[k].rows, int(task.folds[k][first])
        if (k, fold) != last:
            last, done, memory = (k, fold), 0, models[fold].start()
        models[fold].score(rows.take(slice(done, first)), memory)
        done = first
        yield models[fold], rows.take(slice(first, first + length)), memory

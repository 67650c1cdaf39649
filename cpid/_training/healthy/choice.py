"""Choose each column's model by the delay that it ends up with."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpid._evidence.healthy.column import usual_interval
from cpid._evidence.healthy.increments import Increments
from cpid._evidence.protocol import UNLABELLED, Evidence, Recording
from cpid._progress import Ticker
from cpid._training.candidate import Candidate, best
from cpid._training.healthy.counts import count_candidates, count_family, symbol_candidate
from cpid._training.healthy.readings import reading_candidate
from cpid._training.recordings import Task


def stated_candidates(task: Task, ticker: Ticker) -> list[Candidate]:
    """For the changes that `shift` and `scale` state: one for each watched column."""
    healthy = replace(task, recordings=[*map(_healthy_part, task.recordings)], faults=0)
    found = []
    for column in task.watched:
        ticker.show(f"trying models of {task.columns[column]}")
        chosen = _chosen(healthy, column)
        found.append(
            replace(
                chosen,
                regimes=task.alternatives_of(column),
                trials=[
                    trial._replace(regime=trial.regime + task.faults) for trial in chosen.trials
                ],
            )
        )
    return found


def labelled_candidates(task: Task) -> Iterator[Candidate]:
    """For labelled faults in one column, if it holds symbols or counts."""
    if task.symbols:
        yield symbol_candidate(task)
    elif len(task.watched) == 1 and (family := count_family(task, task.watched[0])):
        yield from count_candidates(task, task.watched[0], family)


def _healthy_part(recording: Recording) -> Recording:
    """A model must not even remember the other rows."""
    rows, healthy = recording.rows, recording.regime == 0
    x = np.where(healthy[:, None], rows.x, np.nan)
    return Recording(rows._replace(x=x), np.where(healthy, 0, UNLABELLED))


def _chosen(task: Task, column: int) -> Candidate:
    share = 1 / len(task.watched)
    if not _is_counter(task, column):
        return _best(task, column, share)
    interval = usual_interval(task.recordings)
    growth = replace(task, recordings=Increments(column, interval, Evidence()).of(task.recordings))
    chosen = _best(growth, column, share)
    return replace(chosen, model=Increments(column, interval, chosen.model))


def _is_counter(task: Task, column: int) -> bool:
    """Whether it often grows, and falls only to start again.

    Noise on a steep trend never falls either, but there a long step is followed by a short one.
    """
    parts = [x[np.isfinite(x)] for x in (each[:, column] for each in task.healthy)]
    steps, after = np.concatenate([*map(np.diff, parts)]), np.concatenate([x[1:] for x in parts])
    grown = steps[steps >= 0] / task.unit[column]
    if (steps > 0).sum() < max(10, 20 * (steps < 0).sum()) or (after > -steps)[steps < 0].any():
        return False
    grown = grown - grown.mean()
    return bool(grown[1:] @ grown[:-1] >= -0.3 * (grown @ grown))


def _best(task: Task, column: int, share: float) -> Candidate:
    """A law of counts, if one is needed or passes its tests. Otherwise a model of readings."""
    if family := count_family(task, column):
        candidates = count_candidates(task, column, family)
        # Whole numbers that vary much less than counts do are readings, rounded.
        rounded = task.unit[column] ** 2 < task.centre[column] / 2
        # Only a model of counts can multiply their mean, or allow for their trials.
        if task.family or family == "binomial" or (task.factors and not rounded):
            return best(candidates, share)
        if (simplest := next(candidates)).simulated is not None:
            return simplest
    return reading_candidate(task, column, share)

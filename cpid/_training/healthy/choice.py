"""Choose each column's model by the delay that it ends up with."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cpid._errors import InputError
from cpid._evidence.healthy.column import usual_interval, values_of
from cpid._evidence.healthy.increments import Increments
from cpid._evidence.healthy.prepared import Prepared
from cpid._evidence.healthy.residuals import Residuals
from cpid._evidence.healthy.scaled import Scaled
from cpid._evidence.healthy.terms import HIGH, LOW, fit_terms
from cpid._evidence.protocol import UNLABELLED, Evidence, Recording
from cpid._progress import Ticker
from cpid._training.candidate import Candidate, best
from cpid._training.healthy.counts import count_candidates, count_family, symbol_candidate
from cpid._training.healthy.cycles import find_terms
from cpid._training.healthy.peers import with_peers
from cpid._training.healthy.readings import reading_candidate
from cpid._training.recordings import FEWEST_ROWS, Task

# Streams have noise of their own if the logs of its size have this standard deviation.
_UNLIKE = 0.2


def stated_candidates(task: Task, ticker: Ticker) -> list[Candidate]:
    """For the changes that `shift` and `scale` state: one for each watched column."""
    healthy, found = replace(task, recordings=[*map(_healthy_part, task.recordings)]), []
    for column in task.watched:
        ticker.show(f"trying models of {task.columns[column]}")
        _refuse_unexplained(healthy, column)
        found.append(_chosen(healthy, column))
    return with_peers(healthy, found)


def without_terms(task: Task) -> tuple[Task, Callable[[Evidence], Evidence]]:
    """The task less its cycles and what the given columns explain, for labelled faults.

    Also gives the function that lets a model of that task take the rows as they come.
    """
    rows, found = [each.rows for each in task.recordings], []
    for column in task.watched if task.given or task.spacing else ():
        y = (values_of(task.recordings, column) - task.centre[column]) / task.unit[column]
        if len(terms := find_terms(task.recordings, y, task.given)):
            terms, heights, _ = fit_terms(terms, rows, y, robust=True)
            # With no time, the middle of a cycle's range is a worse guess than its mean.
            terms[:, [LOW, HIGH]] = 0
            found.append((column, terms, heights * task.unit[column]))
    if not found:
        return task, lambda model: model
    columns, curves, sizes = zip(*found, strict=True)
    outer = Residuals(columns=columns, terms=curves, heights=sizes, given=task.given)
    plain = replace(task, recordings=outer.of(task.recordings))
    return plain, lambda model: replace(outer, model=model)


def labelled_candidates(task: Task) -> Iterator[Candidate]:
    """For labelled faults in one column, if it holds symbols or counts."""
    if task.symbols:
        yield symbol_candidate(task)
    elif len(task.watched) == 1 and (family := count_family(task, task.watched[0])):
        yield from count_candidates(task, task.watched[0], family, task.faults)


def _healthy_part(recording: Recording) -> Recording:
    """A model must not even remember the other rows."""
    rows, healthy = recording.rows, recording.regime == 0
    x = np.where(healthy[:, None], rows.x, np.nan)
    return Recording(rows._replace(x=x), np.where(healthy, 0, UNLABELLED))


def _refuse_unexplained(task: Task, column: int) -> None:
    others = [k for k in (*task.given, task.trials_column) if k is not None]
    whole = sum(np.isfinite(x[:, [column, *others]]).all(1).sum() for x in task.healthy)
    if others and whole < FEWEST_ROWS:
        raise InputError(
            f"{task.columns[column]}: only {whole} healthy rows have both it and "
            f"{', '.join(task.columns[k] for k in others)}, and {FEWEST_ROWS} are needed"
        )


def _chosen(task: Task, column: int) -> Candidate:
    if _is_counter(task, column):
        outer = Increments(column=column, interval=usual_interval(task.recordings))
        return _within(outer, task, lambda growth: _of_values(growth, column))
    return _of_values(task, column)


def _within(outer: Prepared, task: Task, choose: Callable[[Task], Candidate]) -> Candidate:
    chosen = choose(replace(task, recordings=outer.of(task.recordings)))
    return replace(chosen, model=replace(outer, model=chosen.model))


def _is_counter(task: Task, column: int) -> bool:
    """Whether it often grows, and falls only to start again.

    Noise on a steep trend never falls either, but there a long step is followed by a short one.
    """
    parts = [x[np.isfinite(x)] for x in (each[:, column] for each in task.healthy)]
    steps, after = np.concatenate([*map(np.diff, parts)]), np.concatenate([x[1:] for x in parts])
    grown = steps[steps >= 0] / task.unit[column]
    if (steps > 0).sum() < max(10, 20 * (steps < 0).sum()) or (after > -steps)[steps < 0].any():
        return False
    # Growth that varies by rounding alone has no spread to measure a shift in.
    if 0 < np.ptp(grown) < 1e-9:
        return False
    grown = grown - grown.mean()
    return bool(grown[1:] @ grown[:-1] >= -0.3 * (grown @ grown))


def _of_values(task: Task, column: int) -> Candidate:
    """A law of counts, if one is needed or passes its tests. Otherwise a model of readings."""
    if family := count_family(task, column):
        candidates = count_candidates(task, column, family, faults=0)
        # Whole numbers that vary much less than counts do are readings, rounded.
        rounded = task.unit[column] ** 2 < task.centre[column] / 2
        # Only a model of counts can multiply their mean, or allow for their trials.
        if task.family or family == "binomial" or (task.factors and not rounded):
            return best(candidates, 1 / len(task.watched))
        if (simplest := next(candidates)).simulated is not None:
            return simplest
    if task.given or not (least := _least_noise(task, column)):
        return reading_candidate(task, column)
    outer = Scaled(column=column, least=least)
    chosen = _within(outer, task, lambda own: reading_candidate(own, column))
    # The first note gives the shifts in the column's units, and each stream has its own.
    return replace(chosen, notes=chosen.notes[bool(task.shifts) :])


def _least_noise(task: Task, column: int) -> float:
    """A tenth of the least mean change from row to row, if streams differ much in that. Or 0."""
    parts = [x[np.isfinite(x)] for x in (each[:, column] for each in task.healthy)]
    halves = [np.array_split(np.abs(np.diff(x)), 2) for x in parts if len(x) >= 100]
    noise = np.array([[half.mean() for half in each] for each in halves]).reshape(-1, 2)
    if len(noise := noise[noise.all(1)]) < max(3, 0.8 * sum(len(x) > 0 for x in parts)):
        return 0.0
    # What both halves of a stream agree on is not chance.
    return float(noise.min() / 10) if np.cov(np.log(noise).T)[0, 1] > _UNLIKE**2 else 0.0

"""The chosen models as one: labelled faults, stated changes, and changes of no known kind."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpid._evidence.chart import Chart, moves_of
from cpid._evidence.combined import Combined
from cpid._evidence.protocol import Evidence, Recording
from cpid._evidence.thresholds import log_odds
from cpid._training.candidate import USUAL_RUN_LENGTH, Candidate
from cpid._training.recordings import Task
from cpid._types import Bools, Floats

# A fault can move what it takes this far towards the edge of the healthy range, in some rows.
_SOME_ROWS, _CAN_MOVE = 0.02, 0.8
# It is like a stated change if it moves that column so far in most rows.
_USUALLY_MOVES, _FIRST_ROWS = 0.25, 30
_AN_ALARM = np.log(USUAL_RUN_LENGTH)


def join(
    task: Task,
    faults: Candidate | None,
    stated: Sequence[Candidate],
    *,
    unknown: bool,
    charted: bool,
) -> tuple[Evidence, list[Candidate]]:
    """The model, and its parts with the held-out evidence that they have within it."""
    parts = [*([faults] if faults else []), *stated]
    if len(parts) == 1 and not (unknown or charted):
        return parts[0].model, parts
    chart = Chart(task.watched)._fitted(task.recordings, 0) if unknown or charted else None
    reach = [chart.reach(rows, chart.start()) for rows, _ in task.recordings] if chart else None

    def combined(recordings: Sequence[Recording]) -> Combined:
        can, usually = _moves(task, reach, recordings)
        own = _stated_moves(task)
        # What moves a column's level or roughness can leave it rougher or smoother.
        signatures = np.concatenate([can, own])
        signatures[:, :, 1] |= signatures.max((1, 2))[:, None]
        return Combined(
            faults.model if faults else None,
            [each.model for each in stated],
            chart,
            unknown=unknown,
            signatures=signatures,
            overlaps=np.asarray((own & usually.any(0)).any((1, 2, 3))),
        )

    model = combined(task.recordings)
    if not (unknown or model.overlaps.any()):
        return model, parts
    assert chart and reach
    folds, evidence = {fold: combined(task.without(fold)) for fold in task.used_folds}, []
    for k, (own, rows) in enumerate(zip(task.folds, reach, strict=True)):
        known = np.hstack([np.empty((len(own), 0)), *(each.evidence[k] for each in parts)])
        evidence.append(np.empty((len(own), known.shape[1] + unknown * len(task.watched))))
        for fold in np.unique(own).tolist():
            evidence[k][own == fold] = folds[fold].joined(known[own == fold], rows[own == fold])
    if unknown:
        regimes = [len(task.names) - 1] * len(task.watched)
        truth = task.sure_truth
        parts.append(
            Candidate(chart, regimes, (), truth, (), rivals=False, unseen_alarms=_excursions(task))
        )
    ends = np.cumsum([0, *(len(each.regimes) for each in parts)])
    return model, [
        replace(each, evidence=[np.ascontiguousarray(own[:, first:stop]) for own in evidence])
        for each, (first, stop) in zip(parts, itertools.pairwise(ends), strict=True)
    ]


def _excursions(task: Task) -> int:
    """How often healthy rows leave the range that the other folds show.

    The finished chart's range holds them all, so its own evidence would show no false alarm.
    """
    count = 0
    for fold, chart in task.fold_models(Chart(task.watched), 0).items():
        for (rows, _), own, folds in zip(task.recordings, task.sure_truth, task.folds, strict=True):
            if (judged := (folds == fold) & (own == 0)).any():
                count += bool(log_odds(chart._afresh(rows)[judged]).max() > _AN_ALARM)
    return count


def _moves(
    task: Task, reach: Sequence[Floats] | None, recordings: Sequence[Recording]
) -> tuple[Bools, Bools]:
    """What each labelled fault can move, and what it usually does, as `Combined.signatures`."""
    shares = np.zeros((2, task.faults, 2, 2, len(task.watched)))
    for own, (_, regime) in zip(reach or (), recordings, strict=False):
        for j in np.unique(regime[regime > 0]):
            # The chart comes to take a small move for healthy, so the first rows are judged apart.
            for rows in (own[regime == j], own[regime == j][:_FIRST_ROWS]):
                found = [moves_of(rows, edge).mean(0) for edge in (_CAN_MOVE, _USUALLY_MOVES)]
                shares[:, j - 1] = np.maximum(shares[:, j - 1], found)
    return (shares[0] > _SOME_ROWS) | (shares[1] > 0.5), shares[1] > 0.5


def _stated_moves(task: Task) -> Bools:
    """A shift moves the level. A scale moves the roughness, or the level of counts."""
    changes = [(shift < 0, 0) for shift in task.shifts] + [
        (k < 1, slice(None)) for k in task.factors
    ]
    moves = np.zeros((len(task.watched), len(changes), 2, 2, len(task.watched)), bool)
    for k, (n, (down, what)) in itertools.product(range(len(task.watched)), enumerate(changes)):
        moves[k, n, int(down), what, k] = True
    return moves.reshape(-1, 2, 2, len(task.watched))

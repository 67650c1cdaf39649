"""Models of one column, for alternatives that are stated as shifts and scales."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cpid._fitting.checks import dependent, misshapen
from cpid._model.scoring.scorer import lagged
from cpid._model.scoring.steps import Steps
from cpid._training.cycles import Slots, find_cycle
from cpid._training.task import Task, stretches
from cpid._training.trial import Candidate, Episodes, held_out
from cpid._types import Floats

_TAILS = (None, 8.0, 3.0)
_MOST_FITTED = 20_000
_ROWS_FOR_A_LAG = 40
# In standard deviations. A column that is mostly one value would otherwise get a scale of 0.
_LEAST_SCALE = 0.02
_MOST_SKEW = 4
# The coefficients' sum. At 1 a step would leave no trace after its first rows.
_MOST_MEMORY = 0.98
# A column with memory wanders, in time further than the training rows show. Its steps are mostly
# found as they begin, so their last state gives up this share of its mean evidence. A slow drift
# then counts from three quarters of the step, where it would otherwise count from half.
_TOLERANCE = 0.5


def step_candidates(task: Task, column: int) -> Iterator[Candidate]:
    """Just the normal law if the rows pass its tests; otherwise each of the richer models."""
    rows, unit = task.healthy, task.unit[column]
    x = rows.x[:, column]
    keys = {
        "alternatives": task.alternatives_of(column),
        "column": column,
        "steps": [shift * unit for shift in task.shifts],
        "factors": task.factors,
    }
    slots, z = find_cycle(x, rows.seconds), (x[~np.isnan(x)] - task.centre[column]) / unit
    if not (slots or misshapen(z) or dependent(z)):
        plain = _candidate(task, keys, None, 0, None)
        drawn = unit * task.normal_rows[:, column]
        yield plain._replace(simulated=plain.scorer.of_residuals(drawn))
        return
    for cycle, lags in itertools.product(dict.fromkeys([None, slots]), range(task.most_lags + 1)):
        whole = np.isfinite(sum(lagged(x, lag) for lag in range(lags + 1))).sum()
        if not lags or whole >= max(_ROWS_FOR_A_LAG * lags, len(z) / 2):
            for df in _TAILS[: 1 if task.family == "normal" else None]:
                yield _candidate(task, keys, cycle, lags, df)


def _candidate(
    task: Task, keys: dict[str, Any], slots: Slots | None, lags: int, df: float | None
) -> Candidate:
    rows, column = task.healthy, keys["column"]

    def fit(x: Floats) -> Steps:
        cycle = slots and slots.fit(x, rows.seconds)
        level = x - cycle.at(rows.seconds) if cycle else x
        return Steps(**keys, cycle=cycle, df=df, **_regress(level, lags, df, task.unit[column]))

    scorer, x = fit(rows.x[:, column]), rows.x[:, column]
    healthy, residuals = np.full((len(x), sum(scorer.lengths)), np.nan), np.full(len(x), np.nan)
    there = np.flatnonzero(~np.isnan(scorer.residuals(rows)))
    for fold in held_out(len(there)):
        out, hidden = there[fold], x.copy()
        hidden[out] = np.nan
        other = fit(hidden)
        residuals[out] = other.residuals(rows)[out]
        healthy[out] = other.of_residuals(residuals[out])
    episodes = _episodes(task, scorer, residuals[there])
    if lags:
        lasting = np.isin(
            np.arange(healthy.shape[1]), np.arange(len(scorer.steps)) * (lags + 1) + lags
        )
        tolerances = _TOLERANCE * lasting * episodes.means(scorer.lengths).clip(0)
        scorer = scorer.model_copy(update={"tolerances": tuple(tolerances.tolist())})
    return Candidate(scorer, healthy, episodes)


def _episodes(task: Task, scorer: Steps, residuals: Floats) -> Episodes:
    """Each alternative, added to held-out rows."""
    e = residuals[stretches(len(residuals), task.episodes, task.horizon)]
    shares = scorer.shares.take(np.arange(task.horizon), mode="clip")
    changed = [e + step * shares for step in scorer.steps] + [e * k for k in scorer.factors]
    truth = np.arange(len(changed)).repeat(len(e))
    return Episodes(scorer.of_residuals(np.concatenate(changed)), truth)


def _regress(x: Floats, lags: int, df: float | None, unit: float) -> dict[str, Any]:
    """The autoregression. Under a t law, by reweighted least squares (the EM algorithm)."""
    middle = float(np.nanmedian(x))
    table = np.column_stack([lagged((x - middle) / unit, lag) for lag in range(lags + 1)])
    table = table[np.isfinite(table).all(1)]
    table = table[:: 1 + len(table) // _MOST_FITTED]
    y, past, weights = table[:, 0], table[:, 1:], np.ones(len(table))
    for turn in range(12):
        means = weights @ table / weights.sum()
        centred = past - means[1:]
        pulled = centred.T * weights
        memory = np.linalg.solve(pulled @ centred + 1e-9 * np.eye(lags), pulled @ y)
        memory *= _MOST_MEMORY / max(memory.sum(), _MOST_MEMORY)
        intercept = means[0] - means[1:] @ memory
        e = y - past @ memory - intercept
        if df is None:
            scales = np.full(2, max(e.std(ddof=1 + lags), _LEAST_SCALE))
            break
        if turn == 0:
            scales = np.full(2, max(np.median(np.abs(e - np.median(e))), _LEAST_SCALE))
        pull = (df + 1) / (df + np.square(e / np.where(e < 0, *scales)))
        # The likeliest scales of a law that is two halves joined at their mode.
        roots = np.cbrt(np.bincount(e >= 0, pull * e**2, 2))
        roots = roots.clip(roots.max() / _MOST_SKEW)
        scales = (roots * np.sqrt(roots.sum() / len(e))).clip(_LEAST_SCALE)
        weights = pull / np.where(e < 0, *scales) ** 2
    return {
        "memory": memory.tolist(),
        "level": middle + unit * float(intercept / (1 - memory.sum())),
        "scales": (unit * scales).tolist(),
    }

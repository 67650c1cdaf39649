"""Choose the model of a column of readings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cpid._evidence.healthy.column import usual_interval, values_of
from cpid._evidence.healthy.readings import Readings, elapsed
from cpid._evidence.healthy.terms import GIVEN, KIND, fit_terms
from cpid._evidence.protocol import Rows
from cpid._fitting.checks import dependent, misshapen
from cpid._training.candidate import Candidate, best
from cpid._training.healthy.cycles import find_terms
from cpid._training.healthy.trials import LAWS, judged, simulated_rows
from cpid._training.recordings import Task
from cpid._types import Floats

_TAILS = (0.0, 8.0, 3.0)
# A trend is steady if the rises from one eighth of the rows to the next have this t statistic.
_STEADY = 6.0
# A swing cannot be told from a level that wanders unless the rows last this many of its lives.
_FEWEST_LIVES = 50
# Wandering is plain at this log-likelihood ratio. It matters if it would cover this share of the
# least step in a stretch as long as the rows.
_PLAIN, _MATTERS = 2.0, 0.1


def reading_candidate(task: Task, column: int, share: float) -> Candidate:
    """Just the normal law if the rows pass its tests; otherwise the best of the richer models."""
    blank, left = _explained(task, column)
    z = left[np.isfinite(left)]
    z = (z - z.mean()) / (z.std() or 1)
    if not (blank.drift or misshapen(z) or dependent(z)):
        model = blank._fitted(task.recordings, 0)
        return _judged(task, model, simulated=_simulated(task, model, len(z)))
    rough = float(np.var(np.diff(left[np.isfinite(left)]))) / 2 + 1e-6
    blank, tiers = replace(blank, level_variance=float(task.whole), noise=rough, tolerant=dependent(z)), []
    for df in _TAILS[: 1 if task.family == "normal" else None]:
        still = replace(blank, df=df, drift=0.0)._fitted(task.recordings, 0)
        tiers.append([still])
        if blank.drift or dependent(z):
            swinging = replace(still, noise=rough / 2, swing=0.5, life=5.0)
            swinging = swinging._fitted(task.recordings, 0)
            life, swing = min(swinging.life, 5.0), min(swinging.swing, 2 * rough)
            wandering = replace(
                swinging, life=life, swing=swing, wander=rough / 100, drift=blank.drift
            )
            tiers[-1] += [swinging, wandering._fitted(task.recordings, 0)]
    kinds = [[_judged(task, model) for model in models] for models in zip(*tiers, strict=True)]
    if blank.drift:
        return best(kinds[2], share)
    chosen = best([each for kind in kinds for each in kind], share)
    if len(kinds) == 1 or not _wanders(*tiers[len(tiers) // 2][1:]):
        return chosen
    safe = best(kinds[2], share)
    if safe.cost(share) <= 2 * chosen.cost(share) + 2:
        return safe
    return replace(chosen, doubts=["wanders"])


def _explained(task: Task, column: int) -> tuple[Readings, Floats]:
    """A model with its terms and trend chosen, and what they leave of the column, in its unit."""
    recordings, rows = task.recordings, [each.rows for each in task.recordings]
    centre, unit = float(task.centre[column]), float(task.unit[column])
    y = (values_of(recordings, column) - centre) / unit
    terms = find_terms(recordings, y, task.given)
    left = y - fit_terms(terms, rows, y, robust=False)[2]
    trend = _steady_trend(task, left)
    share = 1.0
    if task.given or trend is not None:
        y -= fit_terms(terms[terms[:, KIND] == GIVEN], rows, y, robust=False)[2]
        share = _spread(task, y if trend is None else y - trend)
    keys: dict[str, Any] = {"steps": task.shifts, "factors": task.factors, "terms": terms}
    model = Readings(
        column=column, centre=centre, unit=unit * share, drift=float(trend is not None), **keys
    )
    return model, (left if trend is None else left - trend) / share


def _steady_trend(task: Task, y: Floats) -> Floats | None:
    """What it adds to each row, if there is one."""
    stops = np.cumsum([len(each.regime) for each in task.recordings])
    interval, rises = usual_interval(task.recordings), []
    times = [elapsed(each.rows.seconds, interval) for each in task.recordings]
    for part, t in zip(np.split(y, stops[:-1]), times, strict=True):
        if (known := np.isfinite(part + t)).sum() >= 32:
            own = np.array([part[known], t[known]])[:, : known.sum() // 8 * 8]
            rise, run = np.diff(own.reshape(2, 8, -1).mean(2))
            rises += (rise[run > 0] / run[run > 0]).tolist()
    if len(rises) < 7 or not abs(np.mean(rises)) * len(rises) ** 0.5 > _STEADY * np.std(
        rises, ddof=1
    ):
        return None
    return np.asarray(np.mean(rises) * np.concatenate(times))


def _wanders(swinging: Readings, wandering: Readings) -> bool:
    """Whether the level may well go further than the rows have shown."""
    least, rows = min(map(abs, swinging.steps), default=3), wandering.rows
    slow = swinging.life * _FEWEST_LIVES > rows and swinging.swing > (_MATTERS * least) ** 2
    plain = wandering.misfit < swinging.misfit - _PLAIN
    return slow or (plain and wandering.wander * rows > (_MATTERS * least) ** 2)


def _spread(task: Task, y: Floats) -> float:
    """The usual standard deviation within a recording."""
    parts = np.split(y, np.cumsum([len(each.regime) for each in task.recordings]))
    spreads = [np.nanstd(part, ddof=1) for part in parts if np.isfinite(part).sum() > 1]
    return max(float(np.median(spreads)), 1e-6) if spreads else 1.0


def _judged(task: Task, model: Readings, **more: Any) -> Candidate:
    def change(rows: Rows, k: int) -> Floats:
        x = rows.x[:, model.column]
        if k < len(model.steps):
            return x + model.steps[k] * model.unit
        usual = np.nanmean(x)
        return np.asarray(usual + model.factors[k - len(model.steps)] * (x - usual))

    return judged(task, model, model.column, change, **more)


def _simulated(task: Task, model: Readings, rows: int) -> Floats:
    """The evidence of normal rows, from laws that the fit could have been made to."""
    rng, knots = np.random.default_rng(model.column), min(len(model.heights), rows // 2)
    z = rng.standard_normal((LAWS, simulated_rows(task))) + rng.normal(size=(LAWS, 1)) / rows**0.5
    z *= np.sqrt(model.noise * (rows + knots) / rng.chisquare(rows - knots - 1, (LAWS, 1)))
    bare = Readings(
        column=0, centre=0, unit=1, steps=model.steps, factors=model.factors, noise=model.noise
    )
    return np.asarray(bare._afresh(Rows.untimed(z.reshape(-1, 1))))

"""Choose the model of a column of readings."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpid._evidence.healthy.column import usual_interval, values_of
from cpid._evidence.healthy.kalman import FROZEN
from cpid._evidence.healthy.readings import Readings, elapsed
from cpid._evidence.healthy.terms import GIVEN, KIND, added, fit_terms, packed
from cpid._evidence.protocol import Rows
from cpid._fitting.checks import dependent, misshapen
from cpid._training.candidate import USUAL_RUN_LENGTH, Candidate, best
from cpid._training.healthy import remarks
from cpid._training.healthy.cycles import find_terms
from cpid._training.healthy.trials import Change, judged, normal_rows
from cpid._training.recordings import Task
from cpid._types import Floats

_TAILS = (0.0, 8.0, 3.0)
# A trend is steady if the rises from one eighth of the rows to the next have this t statistic.
_STEADY = 6.0
# A swing cannot be told from a level that wanders unless the rows last this many of its lives.
_FEWEST_LIVES = 50
# Wandering is plain at this log-likelihood ratio. It matters if it would cover this share of the
# least step in a stretch as long as the rows.
_PLAIN, _MATTERS = 2.0, 0.05


def reading_candidate(task: Task, column: int) -> Candidate:
    """The normal law if the rows pass its tests; otherwise the best of the richer models."""
    blank, left = _explained(task, column)
    z = left[np.isfinite(left)]
    z = (z - z.mean()) / (z.std() or 1)
    if blank.drift or misshapen(z) or dependent(z):
        rough = float(np.var(np.diff(left[np.isfinite(left)]))) / 2 + 1e-6
        spells = dependent(np.abs(np.diff(z)[::2]) ** 0.5)
        blank = replace(blank, level_variance=float(task.whole), noise=rough, spells=spells)
        chosen = _richer(task, replace(blank, tolerant=bool(blank.drift) or dependent(z)))
    else:
        model = blank._fitted(task.recordings, 0)
        chosen = _judged(task, model, simulated=_simulated(task, model, len(z)))
    assert isinstance(chosen.model, Readings)
    notes = [
        *remarks.sizes(task, blank.unit),
        *remarks.limits(chosen.model, chosen.weight, blank.plain),
        *remarks.other_cycle(task, left),
        *remarks.odd_stretch(task, chosen),
    ]
    doubts = [*chosen.doubts, *remarks.unsteady(task, column, left)]
    return replace(chosen, notes=notes, doubts=doubts)


def _richer(task: Task, blank: Readings) -> Candidate:
    """Under each law: with no memory, and for dependent rows with a swing, and also wandering."""

    def fitted(model: Readings, **first: float) -> Readings:
        return replace(model, **first)._fitted(task.recordings, 0)  # type: ignore[arg-type]

    def quickest(models: list[Readings]) -> Candidate:
        return best((_judged(task, model) for model in models), share)

    share, rough = 1 / len(task.watched), blank.noise
    tails = _TAILS[: 1 if task.family == "normal" else None]
    still = [fitted(blank, df=df, drift=0) for df in tails]
    if not blank.tolerant:
        return quickest(still)
    swinging = [fitted(each, noise=rough / 2, swing=0.5, life=5) for each in still]
    first = {"wander": rough / 100, "drift": blank.drift}
    wandering = [
        fitted(each, life=min(each.life, 5), swing=min(each.swing, 2 * rough), **first)
        for each in swinging
    ]
    if not (blank.drift or _wanders(swinging[len(tails) // 2], wandering[len(tails) // 2])):
        return quickest(still + swinging)
    # The held-out rows flatter a level that stays put, as it was fitted to rows on both sides.
    safe = quickest(wandering)
    if blank.drift or safe.cost(share) <= 4:
        return safe
    if safe.cost(share) <= 2 * (other := quickest(still + swinging)).cost(share) + 2:
        return safe
    name = task.columns[blank.column]
    return replace(other, doubts=[f"the level of {name} may wander further than these rows show"])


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
    states = len(task.watched) * (len(task.shifts) + len(task.factors))
    model = model._for_run_length(USUAL_RUN_LENGTH * states)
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
    if len(rises) < 7 or abs(np.mean(rises)) * (len(rises) - 1) ** 0.5 <= _STEADY * np.std(rises):
        return None
    return np.asarray(np.mean(rises) * np.concatenate(times))


def _wanders(swinging: Readings, wandering: Readings) -> bool:
    """Whether the level may well go further than the rows have shown."""
    least, rows = min(map(abs, swinging.steps), default=3), wandering.rows
    slow = swinging.life * _FEWEST_LIVES > rows and swinging.swing > _MATTERS**2
    plain = wandering.misfit < swinging.misfit - _PLAIN
    return (slow or plain) and wandering.wander * rows > (_MATTERS * least) ** 2


def _spread(task: Task, y: Floats) -> float:
    """The usual standard deviation within a recording."""
    parts = np.split(y, np.cumsum([len(each.regime) for each in task.recordings]))
    spreads = [np.nanstd(part, ddof=1) for part in parts if np.isfinite(part).sum() > 1]
    return max(float(np.median(spreads)), 1e-6) if spreads else 1.0


def _judged(task: Task, model: Readings, **more: Any) -> Candidate:
    return judged(task, model, model.column, changes_of(model), **more)


def changes_of(model: Readings) -> Change:
    numbers = packed(model.terms, model.heights)

    def change(rows: Rows, k: int) -> Floats:
        x = rows.x[:, model.column]
        if k < len(model.steps):
            return x + model.steps[k] * model.unit
        factor = model.factors[k - len(model.steps)]
        # A sensor freezes at whatever it read. Otherwise only what is not foreseen is multiplied.
        if factor < FROZEN:
            return np.asarray(x[0] + factor * (x - x[0]))
        due = model.unit * (added(numbers, rows) + model.drift * np.arange(len(x)))
        due += (x - due)[0] if model.wander else np.nanmean(x - due)
        return np.asarray(due + factor * (x - due))

    return change


def _simulated(task: Task, model: Readings, rows: int) -> Floats:
    """The evidence of normal rows, from laws that the fit could have been made to."""
    z = model.noise**0.5 * normal_rows(task, 1, rows, 1 + len(model.heights))
    keys: dict[str, Any] = {
        name: getattr(model, name) for name in ("steps", "factors", "noise", "plain")
    }
    return np.asarray(Readings(column=0, centre=0, unit=1, **keys)._afresh(Rows.untimed(z)))

"""A model of one column of readings, for steps in its level and factors on its spread.

kalman.py states the model. Its numbers are in units of the column's standard deviation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy import kalman
from cpid._evidence.healthy.column import Column, usual_interval, values_of
from cpid._evidence.healthy.terms import describe, fit_terms
from cpid._evidence.protocol import Recording
from cpid._types import Floats, Ints

_MOST_FITTED, _ADAPT = 30_000, 0.05
# A column that is mostly one value would otherwise get no noise at all.
_LEAST_NOISE, _LEAST_ROUNDED_NOISE = 1e-8, 4e-4
# The ranges of the logs of the numbers that the likelihood is searched over.
_RANGES = {
    "noise": (-19, 3),
    "skew": (-0.7, 0.7),
    "swing": (-19, 3),
    "life": (-1.5, 7),
    "wander": (-25, 2),
}


@dataclass(eq=False, kw_only=True)
class Readings(Column, kind="readings"):
    """Numbers that are 0 are left so by `fit`. It searches from the others."""

    centre: float
    unit: float
    steps: Sequence[float]
    factors: Sequence[float] = ()
    df: float = 0.0
    noise: float = 1.0
    skew: float = 1.0
    swing: float = 0.0
    life: float = 0.0
    """The rows in which a swing fades to 1/e."""
    wander: float = 0.0
    drift: float = 0.0
    level: float = 0.0
    level_variance: float = 0.0
    """Of a stream's level at its start."""
    interval: float = 0.0
    time: float | None = None
    """When the stream was at `level`, if it wanders."""
    rows: int = 0
    repeat: float = 0.0
    plain: float = 9.0
    """The log odds at which a step is held."""
    fade: float = 0.0
    """One over the rows in which the healthy level has never moved far, or 0."""
    tolerant: bool = False
    """Whether steps are taken to be somewhat larger, so that smaller ones count for less."""
    spells: bool = False
    """Whether the noise comes in spells, whose rows count for less."""
    misfit: float = 0.0
    """Minus the log-likelihood, but for a constant that depends on `df`."""

    _kernel = kalman.score

    def _states(self) -> int:
        return len(self.steps) + len(self.factors)

    def _numbers(self) -> list[float]:
        phi = math.exp(-1 / self.life) if self.life > 0 else 0.0
        moves = self.swing or self.wander
        more = self.tolerant * math.sqrt(self.noise + self.swing * (1 - phi**2))
        steps = [step + math.copysign(min(more, abs(step) / 3), step) for step in self.steps]
        least = min(map(abs, steps), default=3.0)
        # A swing that is held by chance is slow to be let go, so that must be the rarer.
        plain = self.plain + math.log1p(100 * self.swing * self.life / least**2)
        per_second = 1 / self.interval if self.interval and moves else 0
        return [
            *(self.column, self.centre, 1 / self.unit, self.noise, self.swing, phi, self.wander),
            *(self.drift, per_second, self.df, self.skew**2, self.skew**-2),
            *(self.repeat, least, math.exp(plain)),
            *(2 * plain + 2, self.fade, _ADAPT * self.spells, len(steps), *steps, *self.factors),
        ]

    def start(self) -> Floats:
        memory = np.zeros(kalman.ODDS + 3 * len(self.steps))
        memory[: kalman.TIME] = self.level, 0, self.level_variance, 0, self.swing
        time = np.nan if self.time is None else self.time
        memory[kalman.TIME : kalman.HELD] = time, self.rows, np.nan, 0, 0, 1, np.nan, 0
        return memory

    def _for_run_length(self, rows: float) -> Self:
        # A held step all but makes an alarm, so chance must hold one less often than is promised.
        return replace(self, plain=float(np.clip(math.log(rows), self.plain, 40)))

    def accept(self, memory: Floats) -> None:
        if not memory[kalman.HELD]:
            # The filter has not followed the change, so the next rows must show the level.
            memory[kalman.LEVEL_VAR] += 100
        memory[kalman.OLD_LEVEL], memory[kalman.HELD :] = np.nan, 0

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        y = (values_of(recordings, self.column) - self.centre) / self.unit
        rows = [each.rows for each in recordings]
        changes = np.diff(y[np.isfinite(y)])
        if len(changes) < 2:
            return
        self.repeat = -math.log(max(np.mean(changes == 0), 0.01))
        self.terms, self.heights, due = fit_terms(self.terms, rows, y, robust=bool(self.df))
        y, self.interval = y - due, usual_interval(recordings)
        seconds = np.concatenate([each.seconds for each in rows])
        stops = np.cumsum([len(each.x) for each in rows])
        parts = [part for part in np.split(y, stops) if np.isfinite(part).any()]
        means = [np.nanmean(part) for part in parts]
        own, self.level = self.level_variance > 0, float(np.nanmean(y))
        # Few recordings may be more alike than the next will be.
        between = np.var(means) * (1 + 4 / (len(means) - 1)) if own and len(means) > 1 else own
        steady = y
        if self.drift:
            self.drift, trend = _trend(y, seconds, stops, self.interval)
            steady = y - trend
        self.level_variance = float(between + np.nanvar(steady) * (self.wander > 0))
        least = _LEAST_ROUNDED_NOISE if self.repeat < 1.6 else _LEAST_NOISE
        if self.df or self.swing or self.level_variance:
            self._search(y, seconds, stops, least)
            self.wander = self.wander and max(self.wander, _least_wander(np.split(steady, stops)))
        else:
            self.noise = max(float(np.nanvar(y, ddof=1)), least)
        if self.wander:
            self.rows = max(map(len, parts))
            wandered = min(float(np.nanvar(steady)), self.wander * self.rows)
            self.level_variance = float(between) + wandered
        if self.wander and len(parts) == 1:
            # A monitor most often carries on from where the training rows end.
            last = np.flatnonzero(np.isfinite(y))[-5:]
            time, self.level = float(seconds[last[len(last) // 2]]), float(np.median(y[last]))
            self.time = time if math.isfinite(time) else None
        if self.steps and (self.swing or self.wander):
            self.fade = _least_fade(np.split(steady, stops), min(map(abs, self.steps)) / 3)

    def _search(self, y: Floats, seconds: Floats, stops: Ints, least: float) -> None:
        """For the likeliest numbers, on the first rows if there are many."""
        from scipy.optimize import minimize

        enough = np.isfinite(y).cumsum().searchsorted(_MOST_FITTED)
        stops, count = np.unique(stops.clip(max=enough)), int(np.isfinite(y[:enough]).sum())
        names = [name for name in _RANGES if getattr(self, name) and (name != "skew" or self.df)]
        ranges = _RANGES | {"noise": (math.log(least), 3)}
        ranges["wander"] = (math.log(least / 100), 2)
        fixed, trial = not self.level_variance, replace(self, time=None, rows=0)
        trial.level_variance += 10 * (self.drift * len(y)) ** 2

        def misfit(logs: Floats) -> float:
            vars(trial).update(zip(names, np.exp(logs[: len(names)]).tolist(), strict=True))
            trial.level = float(logs[-1]) if fixed else self.level
            numbers, start = np.array(trial._numbers(), float), trial.start()
            return kalman.misfit(numbers, y, seconds, stops, start, start.copy()) / count

        def with_slopes(logs: Floats) -> tuple[float, Floats]:
            here = misfit(logs)
            return here, (np.array([*map(misfit, logs + 1e-6 * np.eye(len(logs)))]) - here) / 1e-6

        first = [math.log(getattr(self, name)) for name in names] + [np.nanmedian(y)] * fixed
        bounds = [ranges[name] for name in names] + [(-np.inf, np.inf)] * fixed
        options = {"ftol": 0.05 / count, "maxfun": 40}
        found = minimize(with_slopes, first, jac=True, bounds=bounds, options=options)
        self.misfit = misfit(found.x) * count
        vars(self).update({name: getattr(trial, name) for name in (*names, "level")})

    def _check(self, width: int) -> None:
        super()._check(width)
        insist(self.noise > 0 and self.skew > 0 and all(self.steps))

    def describe(self) -> str:
        law = {0: "normal", 3: "very heavy-tailed"}.get(int(self.df), "heavy-tailed")
        parts = [law, *["skewed"] * (abs(math.log(self.skew)) > 0.11), *describe(self.terms)]
        if self.wander:
            parts.append("with a steady trend" if self.drift else "with a level that wanders")
        elif self.level_variance:
            parts.append("with a level of each stream's own")
        parts += ["noisy in spells"] * self.spells
        if self.swing or self.wander:
            return ", ".join([*parts, "predicted from the last rows"])
        return ", ".join([*parts, "no memory"])


def elapsed(seconds: Floats, interval: float) -> Floats:
    """Intervals from early in a recording. A wild time gives NaN; with no times, rows count."""
    if not interval or np.isnan(seconds).mean() > 0.5:
        return np.arange(len(seconds), dtype=float)
    low, high = np.nanquantile(seconds, [0.25, 0.75])
    return np.where(np.abs(seconds - low) <= 20 * (high - low), (seconds - low) / interval, np.nan)


def block_means(parts: Sequence[Floats], blocks: int) -> list[Floats]:
    """Of the values that are there, in each part that has enough."""
    parts = [own for part in parts if len(own := part[np.isfinite(part)]) >= 4 * blocks]
    return [y[: len(y) // blocks * blocks].reshape(blocks, -1).mean(1) for y in parts]


def _least_wander(parts: Sequence[Floats]) -> float:
    """A third of the wandering that the eighths of the rows show.

    The likelihood goes by one row's errors, so it makes too little of a level that moves smoothly.
    """
    rises = np.concatenate([[0.0], *map(np.diff, block_means(parts, 8))])
    return float(rises @ rises / 2 / sum(np.isfinite(part).sum() for part in parts))


def _least_fade(parts: Sequence[Floats], most: float) -> float:
    """The slowest exponential mean that a quick one has never left by more than `most`, or 0."""
    from scipy.signal import lfilter

    def mean(y: Floats, fade: float) -> Floats:
        return np.asarray(lfilter([fade], [1, fade - 1], y - y[:4].mean()))

    parts = [own for part in parts if len(own := part[np.isfinite(part)])]
    quick, found = np.concatenate([mean(y, 0.5) for y in parts]), 0.0
    for fade in 0.5 ** np.arange(2, math.log2(max(map(len, parts)) / 8)):
        if np.abs(np.concatenate([mean(y, fade) for y in parts]) - quick).max() > most:
            break
        found = float(fade)
    return found


def _trend(y: Floats, seconds: Floats, stops: Ints, interval: float) -> tuple[float, Floats]:
    """The slope within recordings by least squares, and what it adds to each row."""
    times = [elapsed(each, interval) for each in np.split(seconds, stops[:-1])]
    for part, t in zip(np.split(y, stops[:-1]), times, strict=True):
        t -= t[known].mean() if (known := np.isfinite(part + t)).any() else 0
    t = np.concatenate(times) + 0 * y
    slope = float(np.nansum(t * y) / (np.nansum(t * t) or 1))
    return slope, slope * t

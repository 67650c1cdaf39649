"""A chart on each column, which says what has moved, whatever the cause.

It follows two things: the mean of the last few rows, and their roughness, each against the stream's
own past. Both are given as a signed *reach*: 1 is the edge of the range that healthy recordings
show, with a margin. While a column is beyond that, its past is not updated.
"""

import math
from collections.abc import Sequence

import numpy as np

from cpid._archive import insist
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._evidence.units import healthy_units, mean_of
from cpid._jit import leaf
from cpid._types import Bools, Floats, Ints

# Rows of the settings. A stream starts as if it had seen PRIOR rows at the centre.
_CENTRE, _UNIT, _PRIOR, _ROUGHNESS, _LEVEL_LIMIT, _NOISY_LIMIT, _QUIET_LIMIT = range(7)
# A column's memory. RECENT is the mean since it left its range, or else that of the last few rows.
_COUNT, _MEAN, _VARIANCE, _ROUGH, _LAST, _LEVEL, _NOISE, _RECENT, _BEYOND, _MEMORY = range(10)

# The least limits: in standard deviations, and in logs of the ratio of two variances.
_LEAST_LIMITS = (5.0, 3.0, 4.0)
_STEADY, _LEAST_LEVEL, _MARGIN = 7, 3.5, 1.1
_PAST, _FEWEST, _EARLY = 500, 30, 100
# In the columns' usual units. A sensor that has hardly moved may still move by so much.
_LEAST_SD = 0.03
# One wild value counts as at most this many limits.
_MOST_REACH = 2.4
# One row is a jump from this reach on. The roughness reaches so far by chance.
_JUMP, _CHANCE = 0.8, 0.2


class Chart(Evidence, kind="chart"):
    """Its evidence is that each column has left its healthy range."""

    settings: Floats

    def __init__(self, watched: Sequence[int]) -> None:
        self.watched = list(watched)

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        healthy = [
            np.where(surely_healthy(regime)[:, None], rows.x, np.nan) for rows, regime in recordings
        ]
        unit = healthy_units(recordings)
        own = [np.ma.masked_invalid(x / unit) for x in healthy if np.isfinite(x).any()]
        means = np.ma.array([x.mean(0) for x in own])
        rough = np.ma.array([(np.ma.diff(x, axis=0) ** 2).mean(0) for x in own])
        # A new stream starts at the centre only if there is one recording, or several agree on it.
        agreed = means.count(0) >= min(len(own), 3)
        prior = agreed / np.maximum(means.var(0).filled(1e9), 0.01)
        roughness = np.ma.median(rough, axis=0).filled(1)
        prior[prior < 1] = 0
        limits = np.outer(_LEAST_LIMITS, np.ones(len(unit)))
        self.settings = np.vstack([means.mean(0).filled(0) * unit, unit, prior, roughness, limits])
        limits = self.settings[_LEVEL_LIMIT:]
        # Where rows are independent, the mean of a few is steadier, and so its limit can be lower.
        levels = np.concatenate([self._follow(x, self.start())[0] for x in healthy])
        limits[0] = (_STEADY * np.sqrt(mean_of(levels**2))).clip(_LEAST_LEVEL, limits[0])
        for x in healthy:
            while (near := self._extremes(x) * _MARGIN > limits).any():
                limits[near] *= _MARGIN

    def _extremes(self, x: Floats) -> Floats:
        level, noise, _ = self._follow(x, self.start())
        return np.asarray(np.fmax.reduce([np.abs(level), noise, -noise], axis=1, initial=0))

    def start(self) -> Floats:
        memory = np.zeros((self.settings.shape[1], _MEMORY))
        memory[:, _VARIANCE], memory[:, _ROUGH] = 1, self.settings[_ROUGHNESS]
        memory[:, _NOISE] = 1
        return memory.ravel()

    def _follow(self, x: Floats, memory: Floats) -> Floats:
        out = np.empty((3, *x.shape))
        follow(np.ascontiguousarray(x), self.settings, memory, out)
        return out

    def reach(self, rows: Rows, memory: Floats) -> Floats:
        """By row; then of the level, the roughness and the row alone; then by watched column."""
        (level, noise, alone), limit = self._follow(rows.x, memory), self.settings[_LEVEL_LIMIT]
        alone = alone / limit.clip(_LEAST_LIMITS[0])
        return np.stack([level / limit, self._of_noise(noise), alone], 1)[..., self.watched]

    def _of_noise(self, noise: Floats) -> Floats:
        return noise / np.where(noise > 0, *self.settings[_NOISY_LIMIT:])

    def score(self, rows: Rows, memory: Floats) -> Floats:
        return evidence_of(self.reach(rows, memory))

    def offsets(self, memory: Floats) -> Floats:
        """How far each watched column's level has moved, in its own units."""
        own, moved = memory.reshape(-1, _MEMORY), np.zeros(self.settings.shape[1])
        moved[self.watched] = ((own[:, _RECENT] - own[:, _MEAN]) * self.settings[_UNIT])[
            self.watched
        ]
        return moved

    def accept(self, memory: Floats) -> None:
        own = memory.reshape(-1, _MEMORY)
        own[:, _MEAN], own[:, _LEVEL], own[:, _BEYOND] = own[:, _RECENT], 0, 0
        own[:, _ROUGH], own[:, _NOISE] = own[:, _ROUGH] * own[:, _NOISE], 1

    def _moved(self, memory: Floats) -> Floats:
        own, moved = memory.reshape(-1, _MEMORY), np.zeros(self.settings.shape[1])
        sd = np.sqrt(own[:, _VARIANCE] + _LEAST_SD**2)
        level = (own[:, _RECENT] - own[:, _MEAN]) / sd / self.settings[_LEVEL_LIMIT]
        noise = self._of_noise(np.log(own[:, _NOISE].clip(1e-9)))
        moved[self.watched] = np.maximum(np.abs(level), np.abs(noise) - _CHANCE)[self.watched]
        return moved

    def _check(self, width: int) -> None:
        insist(self.settings.dtype == float and self.settings.shape == (_QUIET_LIMIT + 1, width))

    def describe(self) -> str:
        return "a chart of each column's level and roughness, against the stream's own past"


def surely_healthy(regime: Ints) -> Bools:
    """A fault often shows some rows before its label does, and must not widen the healthy range."""
    sure = regime == 0
    for onset in 1 + np.flatnonzero(sure[:-1] & (regime[1:] > 0)):
        healthy = int(np.argmax(np.append(regime[:onset][::-1], 1) > 0))
        sure[onset - min(_EARLY, healthy // 5) : onset] = False
    return np.asarray(sure)


def moves_of(reach: Floats, edge: float) -> Bools:
    """What is beyond the edge: by row, by side (up or down), by level or roughness, and by column.

    A jump counts from its first row, as a model of known faults may need no more to name one.
    """
    sides = np.stack([reach, -reach], axis=1)
    moves = sides[:, :, :2] > edge
    moves[:, :, 0] |= sides[:, :, 2] > _JUMP
    return np.asarray(moves)


def evidence_of(reach: Floats) -> Floats:
    """A column just beyond its range counts for little, and one well beyond it for 2.5 a row."""
    return np.asarray((10 * (np.fmax.reduce(np.abs(reach[:, :2]), axis=1) - 1)).clip(-1, 2.5))


@leaf
def follow(x: Floats, settings: Floats, memory: Floats, out: Floats) -> None:
    """`out` gets the level, the log of the roughness, and the level of the row alone."""
    for k in range(x.shape[1]):
        own, prior, limit = memory[k * _MEMORY :], settings[_PRIOR, k], settings[_LEVEL_LIMIT, k]
        for row in range(len(x)):
            value = (x[row, k] - settings[_CENTRE, k]) / settings[_UNIT, k]
            out[0, row, k] = out[1, row, k] = out[2, row, k] = np.nan
            if value != value:
                continue
            value = min(max(value, -1e9), 1e9)
            seen = own[_COUNT] + prior
            error, sd = value - own[_MEAN], math.sqrt(own[_VARIANCE] + _LEAST_SD**2)
            step = (value - own[_LAST]) ** 2 if own[_COUNT] else own[_ROUGH]
            own[_LAST], beyond = value, False
            if seen >= _FEWEST:
                z = min(max(error / sd, -_MOST_REACH * limit), _MOST_REACH * limit)
                own[_LEVEL] += 0.4 * (z - own[_LEVEL])
                ratio = (step + _LEAST_SD**2) / (own[_ROUGH] + _LEAST_SD**2)
                own[_NOISE] += (
                    min(ratio, 5 * math.exp(settings[_NOISY_LIMIT, k])) - own[_NOISE]
                ) / 16
                noise = math.log(own[_NOISE])
                out[0, row, k], out[1, row, k], out[2, row, k] = own[_LEVEL], noise, z
                beyond = abs(own[_LEVEL]) > limit or noise > settings[_NOISY_LIMIT, k]
                beyond |= -noise > settings[_QUIET_LIMIT, k]
                # A jump must not pass into the past before it is seen.
                beyond |= abs(z) > limit or (own[_BEYOND] >= 3 and abs(own[_LEVEL]) > limit / 2)
            own[_BEYOND] = own[_BEYOND] + 1 if beyond else 0.0
            own[_RECENT] += (value - own[_RECENT]) / (min(own[_BEYOND], 50) if beyond else 7)
            if not beyond:
                own[_COUNT] += 1
                own[_MEAN] += error / min(seen + 1, _PAST)
                share = 1 / min(seen + 4, _PAST)
                own[_VARIANCE] += share * (error * error * seen / (seen + 1) - own[_VARIANCE])
                own[_ROUGH] += share * (step - own[_ROUGH])

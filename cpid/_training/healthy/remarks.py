"""What `train` says of a column's model: its limits as notes, and doubts about the promise."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cpid._evidence.healthy.readings import Readings, block_means
from cpid._evidence.healthy.terms import TERM_SIZE
from cpid._evidence.protocol import Rows
from cpid._evidence.thresholds import log_odds
from cpid._training.candidate import Candidate
from cpid._training.healthy.cycles import NOTHING
from cpid._training.recordings import Task
from cpid._types import Floats

# A cycle shows as a rise and fall of this much in the autocorrelation, twice over.
_CYCLIC = 0.3
# The noise grows if each quarter of the rows has more than the last, and this much more in all.
_GROWTH = 2.0
# From one sixteenth of the rows to the next a random walk's rise changes with 1.5 times the
# variance of the rises themselves. With less than this share, the level follows a curve.
_BENDS = 0.5
# A stretch stands out if it lasts so many rows, and has so many times the evidence of any other.
_LASTING, _OUTSTANDING = 10, 4.0


def sizes(task: Task, unit: float, each: str = "") -> list[str]:
    """Each shift in the column's own units."""
    found = dict.fromkeys(f"of {abs(shift):g} is {abs(shift) * unit:.3g}" for shift in task.shifts)
    return [f"In its own units{each}, a shift {', and one '.join(found)}."] * bool(found)


def limits(model: Readings, weight: float, log_threshold: float) -> Iterator[str]:
    """What is too slow to be told from a level that wanders."""
    if model.drift:
        yield "The trend is taken to go on, and a shift counts in what it leaves."
    if not (model.wander and model.steps):
        return
    step, slowest = min(model.steps, key=abs), 0
    blank: dict[str, Any] = {"terms": np.zeros((0, TERM_SIZE)), "heights": np.zeros(0)}
    bare = replace(
        model, column=0, centre=0, unit=1, level=0, drift=0, steps=[step], factors=(), **blank
    )
    for rows in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000):
        ramp = step * (np.arange(-2000, 2 * rows + 200) / rows).clip(0, 1)
        if log_odds(weight * bare._afresh(Rows.untimed(ramp[:, None]))).max() < log_threshold:
            break
        slowest = rows
    size = f"A shift of {abs(step):g}"
    if slowest:
        span = f"{slowest:,} rows" if slowest > 1 else "one row"
        yield f"{size} is too slow to be seen if it takes much over {span} to come."
    else:
        yield f"{size} can hardly be told from the wandering, even if it comes at once."
    if (life := step**2 / (4 * model.wander)) < 1e6:
        yield f"A step that lasts about {float(f'{life:.1g}'):,.0f} rows becomes the healthy level."


def other_cycle(task: Task, left: Floats) -> Iterator[str]:
    """`left` is what the model's own cycles leave of the column, in its standard deviations."""
    y = max(np.split(left, np.cumsum([len(each) for each in task.truth])), key=len)[:100_000]
    if np.isfinite(y).sum() < 60 or (spread := np.nanstd(y)) < NOTHING:
        return
    y = np.nan_to_num((y - np.nanmean(y)) / spread)
    r = np.fft.irfft(np.abs(np.fft.rfft(y, 2 * len(y))) ** 2) / (y @ y)
    lag = np.arange(2, len(y) // 6)
    rises = np.minimum(r[lag] - r[lag // 2], r[2 * lag] - r[lag + lag // 2])
    rises = np.minimum(rises, 2 * np.minimum(r[lag], r[2 * lag]))
    if rises.max() > _CYCLIC + 4 / len(y) ** 0.5:
        why = (
            "it is not one of the clock or the calendar"
            if task.spacing
            else "the rows have no dates"
        )
        yield (
            f"It has a cycle of about {lag[rises.argmax()]:,} rows that cannot be modelled, as "
            f"{why}. A change within that cycle's range may be missed."
        )


def unsteady(task: Task, column: int, left: Floats) -> Iterator[str]:
    """Signs that the rows to come will not be like these."""
    if task.whole or len(y := left[np.isfinite(left)]) < 200:
        return
    noise = np.array([np.median(part) for part in np.array_split(np.abs(np.diff(y)), 4)])
    if (np.diff(noise) > 0).all() and noise[-1] > _GROWTH * noise[0]:
        yield f"the noise of {task.columns[column]} grows through the training rows"
    rises = np.diff(block_means([y], 16)[0])
    if y.std() > NOTHING and np.diff(rises).var() < _BENDS * rises.var():
        yield f"{task.columns[column]} follows a curve that the training rows may not show whole"


def odd_stretch(task: Task, candidate: Candidate) -> Iterator[str]:
    """One stretch that alone makes the rule slow is most often a fault that was not labelled."""
    spells = []
    for k, evidence in enumerate(candidate.evidence):
        sums = np.nan_to_num(evidence).clip(-1e3, 1e3).cumsum(0)
        heights = (sums - np.minimum.accumulate(sums.clip(max=0))).max(1, initial=0)
        for first, stop in np.flatnonzero(np.diff(heights > 0, prepend=0, append=0)).reshape(-1, 2):
            if stop - first >= 3:
                spells.append(
                    (heights[first:stop].max(), k, first, first + heights[first:stop].argmax())
                )
    (second, *_), (height, k, first, last) = sorted([(0, 0, 0, 0)] * 2 + spells)[-2:]
    if last - first >= _LASTING and height > _OUTSTANDING * max(second, 10):
        place = f" of {task.sources[k]}" * (len(task.sources) > 1)
        yield (
            f"Rows {first} to {last}{place} look like a change, and make the rule slow. If they "
            "were one, leave them out with exclude."
        )

"""Find a column's daily, weekly or yearly cycle."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpid._model.scoring.cycle import SECONDS, Cycle
from cpid._training.trial import held_out
from cpid._types import Floats

_FEWEST_PERIODS = 3
_ROWS_IN_A_SLOT = 3
_SLOTS = {"daily": (12, 24, 96, 288), "weekly": (7, 56, 168, 336), "yearly": (12, 52)}
# A cycle, or a finer one, must cut the error on held-out rows to this share.
_GAIN = 0.95


class Slots(NamedTuple):
    """A period, cut into equal parts that each get a level."""

    period: Any
    number: int
    average: str

    def fit(self, x: Floats, seconds: Floats) -> Cycle:
        known = np.isfinite(x + seconds)
        rows = pd.DataFrame({"phase": seconds[known] % SECONDS[self.period], "level": x[known]})
        usual = rows.groupby(rows.phase * self.number // SECONDS[self.period]).agg(self.average)
        levels = usual.level - usual.level.mean()
        return Cycle(period=self.period, phases=usual.phase.tolist(), levels=levels.tolist())


def find_cycle(x: Floats, seconds: Floats, average: str = "median") -> Slots | None:
    """The one that best predicts held-out rows, if any helps."""
    known = np.isfinite(x + seconds)
    x, seconds, found = x[known], seconds[known], None
    if len(x) < 7 * _ROWS_IN_A_SLOT:
        return None
    folds = held_out(len(x))

    def error(slots: Slots | None) -> float:
        left = [
            x[out] - (slots.fit(x[~out], seconds[~out]).at(seconds[out]) if slots else 0)
            for out in folds
        ]
        return float(sum(np.abs(e - np.median(e)).sum() for e in left))

    least = error(None)
    for period, numbers in _SLOTS.items():
        for number in numbers if np.ptp(seconds) >= _FEWEST_PERIODS * SECONDS[period] else ():
            slots = Slots(period, number, average)
            if number * _ROWS_IN_A_SLOT <= len(x) and (own := error(slots)) < _GAIN * least:
                found, least = slots, own
    return found

"""The part of a column that repeats each day, week or year."""

from typing import Literal

import numpy as np

from cpid._model.scoring.scorer import Numbers
from cpid._model.validation import Table
from cpid._types import Floats

SECONDS = {"daily": 86_400.0, "weekly": 604_800.0, "yearly": 31_556_952.0}


class Cycle(Table):
    period: Literal["daily", "weekly", "yearly"]
    phases: Numbers
    """Seconds into the period. Weeks begin on a Thursday, as 1970 did."""
    levels: Numbers
    """The usual value at each phase. Between phases it follows a straight line."""

    def at(self, seconds: Floats) -> Floats:
        return np.asarray(np.interp(seconds, self.phases, self.levels, period=SECONDS[self.period]))

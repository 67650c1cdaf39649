"""Independent normal rows with a stated shift or scale: the model that CUSUM usually takes."""

import numpy as np

from cpid._evidence.protocol import Evidence, Rows
from cpid._types import Floats


class Normal(Evidence, kind="normal"):
    """`changes` has a row for each state: its column, its shift in units, and its factor."""

    def __init__(self, centre: Floats, unit: Floats, changes: Floats) -> None:
        self.centre, self.unit, self.changes = centre, unit, changes

    def score(self, rows: Rows, memory: Floats) -> Floats:
        column, shift, factor = self.changes.T
        z = ((rows.x - self.centre) / self.unit).clip(-1e6, 1e6)[:, column.astype(int)]
        return np.asarray((z**2 - ((z - shift) / factor) ** 2) / 2 - np.log(factor))

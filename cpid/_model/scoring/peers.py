"""Evidence that one of several correlated columns has moved while the others have not."""

from typing import Literal

import numpy as np

from cpid._model.scoring.scorer import FARTHEST, Numbers, Rows, Scorer
from cpid._types import Floats


class Peers(Scorer):
    """The columns are jointly normal. Each has the same alternatives, in the order of `shifts`."""

    kind: Literal["peers"] = "peers"
    centre: Numbers
    unit: Numbers
    precision: tuple[Numbers, ...]
    """The inverse of the correlations."""
    shifts: Numbers

    def log_ratios(self, rows: Rows) -> Floats:
        return self.of_standard(((rows.x - self.centre) / self.unit).clip(-FARTHEST, FARTHEST))

    def of_standard(self, x: Floats) -> Floats:
        sharpness = np.sqrt(np.diag(self.precision))
        z = (x @ np.array(self.precision) / sharpness)[..., None]
        sizes = np.outer(sharpness, self.shifts)
        ratios = sizes * z - sizes**2 / 2
        # A step in one column upsets what is predicted for the others too. So no column gets more
        # than it would beside a step of any size in the column that stands out most.
        behind = (np.square(z).max(-2, keepdims=True) - np.square(z)) / 2
        lead = np.where(behind == 0, ratios, -np.inf).max((-2, -1), keepdims=True)
        ratios = np.minimum(ratios, np.maximum(lead - behind, 0))
        return np.asarray(ratios.reshape(*x.shape[:-1], -1))

    def plain_log_ratios(self, rows: Rows, centre: Numbers, unit: Numbers) -> None:
        return None

    def describe(self) -> str:
        return "correlated, so each is also compared with what the others predict"

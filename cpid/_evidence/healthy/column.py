"""What the models of one column share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy import terms
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._jit import entry_point
from cpid._types import Floats


@dataclass(eq=False, kw_only=True)
class Column(Evidence, kind="column"):
    """A subclass has a kernel, which takes all the model's numbers as one vector."""

    column: int
    terms: Floats = field(default_factory=lambda: np.zeros((0, terms.TERM_SIZE)))
    heights: Floats = field(default_factory=lambda: np.zeros(0))

    _kernel: ClassVar[Callable[..., None]]

    def _numbers(self) -> Sequence[float]:
        """Those that come before the terms."""
        raise NotImplementedError

    def _states(self) -> int:
        raise NotImplementedError

    @cached_property
    def _packed(self) -> tuple[Floats, int]:
        parts = self._numbers(), terms.packed(self.terms, self.heights)
        return np.concatenate(parts, dtype=float), self._states()

    def score(self, rows: Rows, memory: Floats) -> Floats:
        (x, seconds, local), (numbers, states) = rows, self._packed
        out = np.empty((len(x), states))
        _compiled(self._kernel)(numbers, x, seconds, local, memory, out)
        return out

    def _fitted(self, recordings: Sequence[Recording], alternatives: int) -> Self:
        (model := replace(self)).fit(recordings, alternatives)
        return model

    @property
    def _needs_times(self) -> bool:  # type: ignore[override]
        return bool(terms.cycle_names(self.terms))

    def _check(self, width: int) -> None:
        insist(type(self) is not Column and 0 <= self.column < width)
        terms.check(self.terms, self.heights, width)
        insist(np.isfinite(self._packed[0]).all() and self.start().ndim == 1)


def values_of(recordings: Sequence[Recording], column: int, regime: int = 0) -> Floats:
    """All the recordings' rows in turn, with NaN for those of other regimes."""
    return np.concatenate(
        [np.where(own == regime, rows.x[:, column], np.nan) for rows, own in recordings]
    )


def usual_interval(recordings: Sequence[Recording]) -> float:
    """The seconds between rows, or 0 if they have no times."""
    steps = np.concatenate([np.diff(each.rows.seconds) for each in recordings])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


@cache
def _compiled(kernel: Any) -> Any:
    """Rows may have any strides, so no call needs numba's check of their types."""
    vector, table = np.zeros(4), np.zeros((4, 4))
    return entry_point(
        kernel, vector, table[::2, ::2], vector[::2], vector[::2], vector[::2], table
    )

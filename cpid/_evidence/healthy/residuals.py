"""Rows less their cycles and what the given columns explain, for a model of labelled faults."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy import terms
from cpid._evidence.healthy.prepared import Prepared
from cpid._evidence.protocol import Rows
from cpid._types import Floats


@dataclass(eq=False, kw_only=True)
class Residuals(Prepared, kind="residuals"):
    """The model sees 0 in each given column."""

    columns: Sequence[int]
    terms: Sequence[Floats]
    heights: Sequence[Floats]
    """For each of the columns, in its own units."""
    given: Sequence[int]

    @cached_property
    def _packed(self) -> list[Floats]:
        return [terms.packed(*each) for each in zip(self.terms, self.heights, strict=True)]

    def _change(self, x: Floats, rows: Rows, memory: Floats) -> None:
        for column, numbers in zip(self.columns, self._packed, strict=True):
            x[:, column] -= terms.added(numbers, rows)
        x[:, list(self.given)] = 0

    @property
    def _needs_times(self) -> bool:  # type: ignore[override]
        return any(map(terms.cycle_names, self.terms)) or self.model._needs_times

    def _check(self, width: int) -> None:
        super()._check(width)
        insist(all(type(k) is int and 0 <= k < width for k in (*self.columns, *self.given)))
        for _, own, heights in zip(self.columns, self.terms, self.heights, strict=True):
            terms.check(own, heights, width)

    def describe(self) -> str:
        return ", ".join([self.model.describe(), *terms.describe(np.vstack(self.terms))])

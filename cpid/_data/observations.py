"""A reader of what a problem observes, with the columns in the problem's order."""

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from cpid._data.block import Block
from cpid._data.options import Column, ReadOptions, Wanted
from cpid._data.reader import Notify, Reader
from cpid._errors import InputError
from cpid._model.problem import Problem

_NEAR, _FAR = 3, 6
"""In standard deviations from the nearest regime's mean."""


class Observations(Reader):
    def __init__(
        self,
        problem: Problem,
        path: Any,
        columns: Sequence[Column],
        options: ReadOptions,
        notify: Notify = lambda _: None,
        **more: Any,
    ) -> None:
        """`more` are further fields of `Wanted`, such as `label` and `by`."""
        observed = problem._observed
        known = observed.symbols or (), observed.dimension, problem.columns
        super().__init__(path, wanted := Wanted(columns, *known, **more), options, notify)
        self._problem = problem
        self._own = slice(int(wanted.label is not None), None if wanted.by is None else -1)

    def blocks(self, *, as_they_come: bool = False) -> Generator[Block, None, None]:
        with closing(super().blocks(as_they_come=as_they_come)) as blocks:
            first = next(blocks)
            if not self._wanted.columns and not (self._problem.columns and self.header.names):
                self._refuse_swapped(first.columns[self._own])
            yield first
            yield from blocks

    def split(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        """What was read, as the observed columns under the problem's names, and the labels."""
        observed = frame.iloc[:, self._own.start :]
        if names := self._problem.columns:
            observed = observed.set_axis([*names, *observed.columns[len(names) :]], axis=1)
        return observed, frame.iloc[:, 0] if self._own.start else None

    def _refuse_swapped(self, columns: Sequence[np.ndarray]) -> None:
        """If columns that have no names fit no regime as they stand, but do in another order."""
        laws: Sequence[Any] = self._problem.regimes
        if len(columns) < 2 or not all(hasattr(law, "cov") for law in laws):
            return
        rows = np.column_stack([column[:50] for column in columns])
        if not len(rows := rows[np.isfinite(rows).all(1)]):
            return
        typical = np.median(rows, axis=0)[:, None]
        # By the problem's column, and then by the file's.
        distance = np.min([abs(w.mean - typical) / np.diag(w.cov) ** 0.5 for w in laws], axis=0).T
        if np.diag(distance).max() < _FAR:
            return
        from scipy.optimize import linear_sum_assignment

        places, order = linear_sum_assignment(distance.clip(0, 1e6) ** 2)
        if distance[places, order].max() < _NEAR:
            names = [name.removeprefix("column ") for name in self.names[self._own]]
            better, given = (",".join(names[k] for k in each) for each in (order, places))
            raise InputError(
                f"{self.place}: the columns fit the problem in the order {better}, but come as "
                f"{given}; say which is meant with --column, or list them as `columns` in the spec"
            )

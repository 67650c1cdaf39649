"""A reader of what a problem observes, with the columns in the problem's order."""

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

import pandas as pd

from cpid._data.block import Block
from cpid._data.options import Column, ReadOptions, Wanted
from cpid._data.reader import Notify, Reader
from cpid._data.swaps import refuse_swapped
from cpid._errors import InputError
from cpid._model.problem import Problem


class Observations(Reader):
    def __init__(
        self,
        problem: Problem,
        path: Any,
        columns: Sequence[Column],
        options: ReadOptions,
        notify: Notify = lambda _: None,
        *,
        label: Column | None = None,
        **more: Any,
    ) -> None:
        """`more` are further fields of `Wanted`."""
        observed = problem._observed
        wanted = Wanted(columns, observed.symbols or (), observed.dimension, problem.columns, label)
        super().__init__(path, wanted._replace(**more), options, notify)
        self._problem = problem
        self._own = slice(int(label is not None), None if more.get("by") is None else -1)

    def blocks(self, *, as_they_come: bool = False) -> Generator[Block, None, None]:
        with closing(super().blocks(as_they_come=as_they_come)) as blocks:
            first = next(blocks)
            if not self._wanted.columns and not (self._problem.columns and self.header.names):
                names = [name.removeprefix("column ") for name in self.names[self._own]]
                try:
                    refuse_swapped(self._problem, first.columns[self._own], names)
                except InputError as error:
                    raise InputError(f"{self.place}: {error}") from None
            yield first
            yield from blocks

    def split(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        """What was read, as the observed columns under the problem's names, and the labels."""
        observed = frame.iloc[:, self._own.start :]
        if names := self._problem.columns:
            observed = observed.set_axis([*names, *observed.columns[len(names) :]], axis=1)
        return observed, frame.iloc[:, 0] if self._own.start else None

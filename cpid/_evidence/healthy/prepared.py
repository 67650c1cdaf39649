"""What the models share that change the rows before another model sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from cpid._archive import insist
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._types import Floats


@dataclass(eq=False, kw_only=True)
class Prepared(Evidence, kind="prepared"):
    """A subclass defines `_change`. Its own memory comes before that of the model."""

    model: Evidence = field(default_factory=Evidence)

    _memory: ClassVar[tuple[float, ...]] = ()
    _own_warm_up: ClassVar[int] = 0

    def _change(self, x: Floats, rows: Rows, memory: Floats) -> None:
        """`x` is a copy of the rows' values."""
        raise NotImplementedError

    def _prepared(self, rows: Rows, memory: Floats) -> Rows:
        self._change(x := np.array(rows.x, float, order="C"), rows, memory)
        return Rows(x, rows.seconds, rows.local)

    def of(self, recordings: Sequence[Recording]) -> list[Recording]:
        """The recordings as the model sees them."""
        return [
            Recording(self._prepared(rows, np.array(self._memory)), own) for rows, own in recordings
        ]

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        self.model = self.model._fitted(self.of(recordings), alternatives)

    def start(self) -> Floats:
        return np.append(self._memory, self.model.start())

    def score(self, rows: Rows, memory: Floats) -> Floats:
        return self.model.score(self._prepared(rows, memory), memory[len(self._memory) :])

    def accept(self, memory: Floats) -> None:
        self.model.accept(memory[len(self._memory) :])

    @property
    def warm_up(self) -> int:  # type: ignore[override]
        return self._own_warm_up + self.model.warm_up

    @property
    def _needs_times(self) -> bool:  # type: ignore[override]
        return self.model._needs_times

    def _moved(self, memory: Floats) -> Floats | None:
        return self.model._moved(memory[len(self._memory) :])

    def _for_run_length(self, rows: float) -> Self:
        return replace(self, model=self.model._for_run_length(rows))

    def _check(self, width: int) -> None:
        insist(type(self) is not Prepared and isinstance(self.model, Evidence))

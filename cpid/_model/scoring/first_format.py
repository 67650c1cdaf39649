"""The ``scoring`` table of rule files of format 1, and of the specs written with them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, FiniteFloat, model_validator

from cpid._evidence.protocol import Evidence, Rows
from cpid._model.families.scores import scores_of
from cpid._model.scoring.scorers import Counts, Numbers, Peers, Size, Steps, Symbols, Windows
from cpid._model.validation import Table
from cpid._types import Floats, Ints

AnyScorer = Annotated[Steps | Counts | Symbols | Windows | Peers, Field(discriminator="kind")]


class Part(Table):
    scorer: AnyScorer
    backup: AnyScorer | None = None
    """Has one state for each alternative, and serves where a time or an earlier row is missing."""

    def evidence(self, rows: Rows) -> Floats:
        found = self.scorer.weigh(self.scorer.log_ratios(rows))
        if self.backup and (lacking := np.isnan(found[:, 0])).any():
            instead = self.backup.weigh(self.backup.log_ratios(rows.take(lacking)))
            found[lacking] = instead.repeat(self.scorer.lengths, axis=1)
        return found


class FirstFormat(Table):
    """A `Scoring`."""

    dimension: Annotated[int, Field(ge=1, le=10_000)]
    """The number of raw columns."""
    symbols: tuple[str | int | FiniteFloat, ...] | None = None
    parts: Annotated[tuple[Part, ...], Field(min_length=1)]
    strengths: tuple[Size, ...]
    offset: FiniteFloat = 0
    """Added to all the evidence. It cancels the prior's drift towards an alarm."""
    missing: FiniteFloat = 0
    """The evidence where a value is missing. Being below 0, it keeps a dead sensor quiet."""
    run_length: Size
    """The one that was promised, with the costs that `train` chose."""
    centre: Numbers
    unit: tuple[Size, ...]
    """Each raw column's healthy mean and standard deviation, to set up other methods with."""

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        try:
            with np.errstate(divide="raise", invalid="raise"):
                for time in (0.0, np.nan):
                    rows = Rows(np.zeros((2, self.dimension)), np.full(2, time), np.full(2, time))
                    self.scores(self.model._afresh(rows))
            fits = len(self.order) == len(self.strengths)
            fits &= len(self.centre) == len(self.unit) == self.dimension
        except (ArithmeticError, IndexError, ValueError):
            fits = False
        if not fits:
            raise ValueError("its numbers do not fit together; write it again with `cpid train`")
        return self

    @cached_property
    def order(self) -> Ints:
        """The scorers' states, in the order of their regimes."""
        scorers = [part.scorer for part in self.parts]
        regimes = np.concatenate([np.repeat(s.alternatives, s.lengths) for s in scorers])
        return regimes.argsort(kind="stable")

    @cached_property
    def model(self) -> Evidence:
        return _Parts(self.parts, self.order, self.dimension)

    @property
    def while_held(self) -> Floats:
        """Evidence that each state gets back while an alarm is held, lest the alarm flicker."""
        return np.concatenate([p.scorer.tolerance for p in self.parts])[self.order] - self.offset

    def scores(self, evidence: Floats) -> Floats:
        evidence = np.where(np.isnan(evidence), self.missing, evidence)
        return scores_of(evidence, np.array(self.strengths), self.offset)

    def moves(self, regime: int) -> Floats:
        """How far the regime moves each column, in any unit."""
        own: Any = next(p.scorer for p in self.parts if regime in p.scorer.alternatives)
        if isinstance(own, Windows):
            mean = own.laws[0][:, : self.dimension]
            return np.abs(mean[1 + own.alternatives.index(regime)] - mean[0])
        return np.asarray(np.arange(self.dimension) == getattr(own, "column", 0), float)

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


class _Parts(Evidence, kind="first_format"):
    """Its memory is the last few rows, each followed by its time."""

    def __init__(self, parts: Sequence[Part], order: Ints, width: int) -> None:
        self._parts, self._order, self._width = parts, order, width
        self._lags = max(part.scorer.lags for part in parts)
        self._needs_times = any(part.scorer.needs_times for part in parts)

    def start(self) -> Floats:
        return np.full(self._lags * (self._width + 1), np.nan)

    def score(self, rows: Rows, memory: Floats) -> Floats:
        every = np.vstack([memory.reshape(-1, self._width + 1), np.c_[rows.x, rows.seconds]])
        memory[:] = every[len(rows.x) :].ravel()
        rows = Rows(every[:, :-1], every[:, -1], every[:, -1])
        return np.hstack([part.evidence(rows) for part in self._parts])[self._lags :, self._order]

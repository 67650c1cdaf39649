"""A problem's ``scoring`` table: its scorers, and how their evidence becomes its observation."""

from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, FiniteFloat, model_validator

from cpid._model.scoring.counts import Counts, Symbols
from cpid._model.scoring.peers import Peers
from cpid._model.scoring.scorer import Numbers, Rows, Size
from cpid._model.scoring.steps import Steps
from cpid._model.scoring.windows import Windows
from cpid._model.validation import Table, validate
from cpid._types import Floats, Ints

AnyScorer = Annotated[Steps | Counts | Symbols | Windows | Peers, Field(discriminator="kind")]

MOST_EVIDENCE = 300.0
"""A row's evidence is scaled down to this, so that ratios stay above the monitor's floor."""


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


class Scoring(Table):
    """The problem observes a *score* for each state after the change.

    Its laws say that the scores are independent and standard normal, except that the true state's
    has a mean of that state's *strength* d. A score s then has the log-likelihood ratio
    d s - d^2 / 2, and s is chosen to make that the evidence.
    """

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
                    self.scores(Rows(np.zeros((2, self.dimension)), np.full(2, time)))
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

    @property
    def lags(self) -> int:
        return max(part.scorer.lags for part in self.parts)

    @property
    def needs_times(self) -> bool:
        return any(part.scorer.needs_times for part in self.parts)

    @property
    def relief(self) -> Floats:
        """Evidence that each state gets back while an alarm is held, lest the alarm flicker."""
        return np.concatenate([p.scorer.hysteresis for p in self.parts])[self.order] - self.offset

    def scores(self, rows: Rows) -> Floats:
        """The problem's observation for each row."""
        return self.of_evidence(np.hstack([part.evidence(rows) for part in self.parts]))

    def of_evidence(self, evidence: Floats) -> Floats:
        """From the parts' evidence, side by side."""
        evidence = np.where(np.isnan(evidence), self.missing, evidence).take(self.order, axis=-1)
        evidence /= (evidence.max(-1, keepdims=True) / MOST_EVIDENCE).clip(1)
        d = np.array(self.strengths)
        return (evidence.clip(-MOST_EVIDENCE) + self.offset) / d + d / 2

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


def read_scoring(table: Any) -> Scoring:
    return validate(Scoring, table, "scoring")

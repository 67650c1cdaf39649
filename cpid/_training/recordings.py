"""What `train` has been given, checked and in one form, and how its rows are held out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpid._evidence.chart import surely_healthy
from cpid._evidence.protocol import UNLABELLED, Evidence, Recording
from cpid._evidence.units import healthy_centre, healthy_units
from cpid._types import Floats, Ints

FOLDS = 4
FEWEST_ROWS = 10


@dataclass(frozen=True, kw_only=True)
class Task:
    recordings: list[Recording]
    sources: list[str]
    """The recordings' names."""
    origins: Sequence[tuple[int, str | None]] = ()
    """For each, the number of its table and the name of its stream in a fleet."""
    names: list[str]
    """Of the regimes: the healthy one, the labelled faults, the stated changes, and "unknown"."""
    faults: int
    """The number of labelled ones."""
    columns: list[str]
    named: bool = False
    """Whether the data gave the columns their names."""
    zone: str | None = None
    symbols: tuple[Any, ...] | None = None
    shifts: tuple[float, ...] = ()
    factors: tuple[float, ...] = ()
    """Each watched column has an alternative for each shift, and then for each factor."""
    family: str | None = None
    trials: int | None = None
    trials_column: int | None = None
    """It holds each count's number of trials, or its exposure."""
    given: tuple[int, ...] = ()
    """The columns that explain the others."""

    @property
    def watched(self) -> list[int]:
        return [k for k in range(len(self.columns)) if k not in (self.trials_column, *self.given)]

    @property
    def truth(self) -> list[Ints]:
        return [each.regime for each in self.recordings]

    @cached_property
    def sure_truth(self) -> list[Ints]:
        """With no label on the last rows before a fault, where an alarm may just be early."""
        return [np.where(own > 0, own, surely_healthy(own) - 1) for own in self.truth]

    def alternatives_of(self, column: int) -> list[int]:
        """The regimes of the changes that were stated for it."""
        each = len(self.shifts) + len(self.factors)
        return [1 + self.faults + self.watched.index(column) * each + k for k in range(each)]

    @cached_property
    def healthy(self) -> list[Floats]:
        """The values of each recording's healthy rows."""
        return [rows.x[regime == 0] for rows, regime in self.recordings]

    @cached_property
    def centre(self) -> Floats:
        return healthy_centre(self.recordings)

    @cached_property
    def unit(self) -> Floats:
        return healthy_units(self.recordings)

    @cached_property
    def whole(self) -> bool:
        """Whether whole recordings are held out, as they are if several have healthy rows."""
        return sum(len(x) > 0 for x in self.healthy) > 1

    @cached_property
    def folds(self) -> list[Ints]:
        """For each recording, the fold in which each row is held out.

        Recordings with the same faults take the folds in turn. A regime that only one recording
        shows is cut into unbroken parts instead, unless the other faults are enough to judge by.
        """
        shown = [sorted(set(regime[regime >= 0].tolist())) for regime in self.truth]
        seen = np.bincount([j for each in shown for j in each], minlength=self.faults + 1)
        cut = seen == 1
        if self.whole and seen[1:][~cut[1:]].sum() >= cut[1:].sum():
            cut[1:] &= np.array([[j] in shown for j in range(1, len(cut))], bool)
        turns = np.argsort(sorted(range(len(shown)), key=lambda k: shown[k][::-1])) % FOLDS
        found = []
        for (rows, regime), own, turn in zip(self.recordings, shown, turns, strict=True):
            found.append(fold := np.full(len(regime), turn))
            for j in (j for j in own if cut[j]):
                # Rows count by their values, so that no fold is left with a gap alone.
                values = (np.isfinite(rows.x[regime == j]).sum(1) + 1e-9).cumsum()
                fold[regime == j] = (values - 1e-10) * FOLDS // values[-1] % FOLDS
        return found

    @cached_property
    def used_folds(self) -> list[int]:
        return list(np.unique(np.concatenate(self.folds)).tolist())

    @cached_property
    def spacing(self) -> float | None:
        """The usual seconds between rows. Short gaps count, as weekends do among daily rows."""
        steps = np.concatenate([np.diff(each.rows.seconds) for each in self.recordings])
        if not len(steps := steps[steps >= 0]) or not steps.any():
            return None
        return float(steps[steps <= 4 * np.median(steps[steps > 0])].mean())

    def without(self, fold: int) -> list[Recording]:
        return [
            Recording(rows, np.where(own == fold, UNLABELLED, regime))
            for (rows, regime), own in zip(self.recordings, self.folds, strict=True)
        ]

    def fold_models(self, model: Evidence, alternatives: int) -> dict[int, Evidence]:
        return {fold: model._fitted(self.without(fold), alternatives) for fold in self.used_folds}

    def held_out(self, models: Mapping[int, Evidence]) -> list[Floats]:
        """Each recording's evidence, every row's from the model that did not see it."""
        found = []
        for (rows, _), folds in zip(self.recordings, self.folds, strict=True):
            evidence = None
            for fold in np.unique(folds).tolist():
                own = models[fold]._afresh(rows)
                evidence = np.where(
                    (folds == fold)[:, None], own, own if evidence is None else evidence
                )
            found.append(np.ascontiguousarray(evidence, float))
        return found

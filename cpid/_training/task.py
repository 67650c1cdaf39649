"""What `train` has been given, checked and in one form, and how its rows are held out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cpid._model.families.normal import LEAST_SPREAD
from cpid._model.regimes import MOST_STATES
from cpid._model.scoring.scorer import Rows, Scorer
from cpid._training.trial import FOLDS, SIMULATED_ALARMS, Episodes, held_out
from cpid._types import Floats, Ints

FEWEST_ROWS = 10
DOUBTS = 100
"""A simulation draws this many laws that the healthy rows could have come from."""

# Models with more states than this take long to solve.
_USUAL_STATES = MOST_STATES // 2


@dataclass(frozen=True, kw_only=True)
class Task:
    names: list[str]
    """Of all the regimes, the healthy one first."""
    samples: list[Rows]
    """The healthy rows, and then those of each alternative if they are labelled."""
    columns: list[str]
    symbols: tuple[Any, ...] | None = None
    shifts: tuple[float, ...] = ()
    factors: tuple[float, ...] = ()
    """Each watched column has an alternative for each shift, and then for each factor."""
    family: str | None = None
    trials: int | None = None
    trials_column: int | None = None
    run_length: float
    misidentification_rate: float
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def healthy(self) -> Rows:
        return self.samples[0]

    @property
    def labelled(self) -> bool:
        return len(self.samples) > 1

    @property
    def watched(self) -> list[int]:
        return [k for k in range(len(self.columns)) if k != self.trials_column]

    def alternatives_of(self, column: int) -> tuple[int, ...]:
        if self.labelled:
            return tuple(range(1, len(self.names)))
        each = len(self.shifts) + len(self.factors)
        return tuple(1 + self.watched.index(column) * each + k for k in range(each))

    @cached_property
    def centre(self) -> Floats:
        return np.asarray(np.nanmean(self.healthy.x, axis=0))

    @cached_property
    def constant(self) -> np.ndarray:
        return np.asarray(np.nanmax(self.healthy.x, axis=0) == np.nanmin(self.healthy.x, axis=0))

    @cached_property
    def unit(self) -> Floats:
        """Each column's healthy standard deviation, or a small one if it never changes."""
        pooled = np.concatenate([rows.x for rows in self.samples])
        span = np.nanmax(pooled, axis=0) - np.nanmin(pooled, axis=0)
        size = np.where(span > 0, span, np.where(self.centre != 0, np.abs(self.centre), 1))
        return np.where(self.constant, LEAST_SPREAD * size, np.nanstd(self.healthy.x, 0, ddof=1))

    @property
    def most_lags(self) -> int:
        return int(np.clip(_USUAL_STATES // (len(self.names) - 1) - 1, 0, 2))

    @property
    def horizon(self) -> int:
        """The rows after a change in which it may be found."""
        sizes = [*map(abs, self.shifts), *(abs(np.log(k)) for k in self.factors)]
        return int(np.clip(200 / min(sizes) ** 2, 100, 2000)) if sizes else 200

    @property
    def episodes(self) -> int:
        """For each alternative."""
        return int(np.clip(40_000 / self.horizon / (len(self.names) - 1), 16, 200))

    @property
    def simulated_rows(self) -> int:
        most = 2_000_000 / max(len(self.columns), len(self.names) - 1)
        return (
            int(np.clip(SIMULATED_ALARMS * self.run_length * len(self.watched), 0, most)) + 20_000
        )

    @cached_property
    def normal_rows(self) -> Floats:
        """Normal rows with the healthy ones' correlations, in the units of an imperfect fit."""
        z, rng = (self.healthy.x - self.centre) / self.unit, self.rng
        rows, shape = np.isfinite(z).sum(0), (DOUBTS, 1, len(self.columns))
        z = np.nan_to_num(z) / np.sqrt(rows - 1)
        variances, axes = np.linalg.eigh(z.T @ z)
        drawn = rng.standard_normal((DOUBTS, self.simulated_rows // DOUBTS, shape[2]))
        drawn += rng.standard_normal(shape) / rows.min() ** 0.5
        # A fit of several columns has less to go on in each direction.
        spare = max(rows.min() - shape[2], rows.min() // 2)
        drawn *= np.sqrt((rows.min() - 1) / rng.chisquare(spare, shape))
        return np.asarray(drawn.reshape(-1, shape[2]) @ (axes * variances.clip(0) ** 0.5).T)

    def folds(self) -> Iterator[list[Rows]]:
        """The samples, with the values of each fold in turn missing."""
        for k in range(FOLDS):
            yield [
                Rows(np.where((fold == k)[:, None], np.nan, rows.x), rows.seconds)
                for rows, fold in zip(self.samples, self._folds, strict=True)
            ]

    def held_out_ratios(self, scorers: Sequence[Scorer]) -> list[Floats]:
        """For each sample, from the scorers that were fitted to `folds`."""
        found = []
        for rows, fold in zip(self.samples, self._folds, strict=True):
            edges, parts = fold.searchsorted(np.arange(FOLDS + 1)), []
            for scorer, first, stop in zip(scorers, edges, edges[1:], strict=False):
                lead = min(first, scorer.lags)
                parts.append(scorer.log_ratios(rows.take(slice(first - lead, stop)))[lead:])
            found.append(np.concatenate(parts))
        return found

    @cached_property
    def _folds(self) -> list[Ints]:
        """Each row's. They share out the complete rows evenly, wherever the gaps are."""
        found = []
        for rows in self.samples:
            whole = np.isfinite(rows.x[:, slice(None) if self.labelled else self.watched[:1]]).all(
                1
            )
            fold = np.argmax(held_out(int(whole.sum())), axis=0)
            found.append(fold[(whole.cumsum() - 1).clip(0)])
        return found

    def episodes_of(self, log_ratios: Sequence[Floats]) -> Episodes:
        """From each alternative's own held-out rows."""
        parts = [own[stretches(len(own), self.episodes, self.horizon)] for own in log_ratios]
        truth = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return Episodes(np.concatenate(parts), truth)


def cross_validate(task: Task, fit: Callable[[Sequence[Rows]], Scorer]) -> list[Floats]:
    """Each sample's log ratios, every row's from a fit that did not see it."""
    return task.held_out_ratios([fit(samples) for samples in task.folds()])


def stretches(rows: int, most: int, length: int) -> Ints:
    """Row numbers of stretches that start evenly apart, and wrap round at the last row."""
    count = min(most, rows)
    return np.asarray(((np.arange(count) * rows // count)[:, None] + np.arange(length)) % rows)

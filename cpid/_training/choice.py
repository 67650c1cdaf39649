"""Choose each part's model by the delay that it ends up with."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpid._model.scoring.table import Part
from cpid._progress import Ticker
from cpid._training.counts import count_candidates, count_family, symbol_candidates
from cpid._training.peers import peer_candidates
from cpid._training.steps import step_candidates
from cpid._training.task import Task
from cpid._training.trial import Candidate, Promise, best, settle
from cpid._training.windows import window_candidates
from cpid._types import Floats


class Choice(NamedTuple):
    main: Candidate
    backup: Candidate | None = None
    """The best of the models that need neither times nor earlier rows."""

    @property
    def part(self) -> Part:
        return Part(scorer=self.main.scorer, backup=self.backup and self.backup.scorer)

    @property
    def healthy(self) -> Floats:
        """The evidence of the held-out rows."""
        found = self.main.scorer.weigh(self.main.healthy)
        if self.backup:
            instead = self.backup.scorer.weigh(self.backup.healthy)
            found = np.where(np.isnan(found), instead.repeat(self.main.scorer.lengths, 1), found)
        return np.asarray(found)

    def settled(self, promise: Promise, levels: Floats) -> "Choice":
        lowest = np.minimum.reduceat(levels, np.cumsum([0, *self.main.scorer.lengths[:-1]]))
        backup = self.backup and settle(self.backup, promise, lowest)
        return Choice(settle(self.main, promise, levels), backup)


def choose(task: Task, promise: Promise, level: float, ticker: Ticker) -> list[Choice]:
    """One for labelled regimes. Otherwise one for each column, and perhaps one for them all."""
    columns = task.watched[:1] if task.labelled else task.watched
    own, choices = promise._replace(run_length=promise.run_length * len(columns)), []
    for column in columns:
        main = backup = None
        for candidate in _candidates(task, column):
            ticker.show("trying models" + ("" if task.labelled else f" of {task.columns[column]}"))
            tried = settle(candidate, own, level)
            main = best(main, tried)
            if not (tried.scorer.lags or tried.scorer.needs_times):
                backup = main
        assert main
        needed = main.scorer.needs_times or (main.scorer.lags and not task.labelled)
        choices.append(Choice(main, backup if needed else None))
    if not task.labelled and all(choice.main.simulated is not None for choice in choices):
        choices += [Choice(settle(each, promise, level)) for each in peer_candidates(task)]
    return choices


def _candidates(task: Task, column: int) -> Iterator[Candidate]:
    """The simplest first. A simple law that passes its tests has no rivals."""
    if task.symbols:
        yield from symbol_candidates(task)
        return
    family = None if task.labelled and len(task.watched) > 1 else count_family(task, column)
    # Whole numbers that vary much less than counts do are readings, rounded.
    rounded = task.unit[column] ** 2 < task.centre[column] / 2
    # Only a model of counts can multiply their mean, or allow for their trials.
    required = task.family or family == "binomial" or (task.factors and not rounded)
    for candidate in count_candidates(task, column, family) if family else ():
        if required or task.labelled or candidate.simulated is not None:
            yield candidate
        if candidate.simulated is not None:
            return
    if not (family and required):
        yield from window_candidates(task) if task.labelled else step_candidates(task, column)

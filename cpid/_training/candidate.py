"""A fitted model with its evidence on held-out rows, and how well it would serve."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpid._evidence.protocol import Evidence
from cpid._evidence.thresholds import ARMED, VERDICT, Thresholds, fresh_belief, watch
from cpid._training.run_length import Curves, honest_weight, set_thresholds
from cpid._types import Floats, Ints

USUAL_RUN_LENGTH, USUAL_LIMIT = 2000, 0.05
"""Models are compared at these, so that one fit serves every run length and limit."""

_ISOLATIONS = (1.0, 3.0, 10.0, 30.0, 100.0, 1000.0, 1e4)
_BLIND_ISOLATION = 100.0
# Where the limit cannot be met, waiting may double the delay and add this many rows.
_PATIENCE = 10
# A trial that ends with a wrong name or none counts as this many of the longest trials.
_LOST = 2
# A more complex model must cut the cost to this share.
_GAIN = 0.95


class Trial(NamedTuple):
    """Held-out rows that begin with a change."""

    evidence: Floats
    regime: int
    place: tuple[int, slice] | None = None
    """Its recording and its rows, if it was recorded just so."""


class Outcomes(NamedTuple):
    """An entry for each trial."""

    regime: Ints
    named: Ints
    """0 where there was no alarm."""
    delay: Floats
    """NaN where there was no alarm."""

    @classmethod
    def of(cls, trials: Sequence[tuple[int, int, int]]) -> "Outcomes":
        regime, named, row = np.array(trials, int).reshape(-1, 3).T
        return cls(regime, named, np.where(named > 0, row, np.nan))

    @property
    def wrong(self) -> np.ndarray:
        return np.asarray((self.named > 0) & (self.named != self.regime))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A *state* is a column of the model's evidence. All of one model's states are rivals."""

    model: Evidence
    """Fitted to all the rows."""
    regimes: Sequence[int]
    """The regime that each state stands for."""
    evidence: Sequence[Floats]
    """For each recording and all its rows, from fits that did not see them."""
    truth: Sequence[Ints]
    """For each recording, its rows' regimes."""
    trials: Sequence[Trial]
    column: int | None = None
    """The one that it watches, if it is only one."""
    simulated: Floats | None = None
    """The evidence of healthy rows drawn from the fitted law, if the data passed its tests."""
    doubts: Sequence[str] = ()
    """Reasons why the held-out rows may not stand for the future. They are warned of."""
    notes: Sequence[str] = ()
    """Further sentences for `train` to print."""
    unseen_alarms: int = 0
    """False alarms on held-out rows that `evidence` does not show."""
    rivals: bool = True
    """False if its states can hold at the same time."""

    @cached_property
    def _healthy(self) -> list[Floats]:
        """Each unbroken stretch of healthy rows. Unlabelled rows give no evidence."""
        found = []
        for evidence, truth in zip(self.evidence, self.truth, strict=True):
            own = np.where((truth == 0)[:, None], evidence, np.nan)
            edges = np.flatnonzero(np.diff(truth <= 0, prepend=False, append=False))
            found += [own[first:stop] for first, stop in edges.reshape(-1, 2)]
        return found

    @cached_property
    def weight(self) -> float:
        return honest_weight(self._healthy) if self.simulated is None else 1.0

    @cached_property
    def held_out_curves(self) -> Curves:
        return Curves.of([self.weight * each for each in self._healthy])

    @cached_property
    def simulated_curves(self) -> Curves | None:
        return None if self.simulated is None else Curves.of([self.simulated])

    def decide(self, log_thresholds: Floats, limit: float) -> tuple[Thresholds, Outcomes]:
        """With the least isolation threshold that keeps wrong names within the limit.

        If none does, waiting must halve them and take little time, as it cannot part faults
        that look alike.
        """
        ones, tried = np.ones(len(self.regimes)), []
        group = np.arange(len(ones)) * (not self.rivals)
        # Trials that begin within a fault's rows are easier than its true beginning.
        blind = (
            self.simulated is None and self.column is None and not any(t.place for t in self.trials)
        )
        for isolation in _ISOLATIONS[_ISOLATIONS.index(_BLIND_ISOLATION) * blind :]:
            rule = Thresholds(self.weight * ones, log_thresholds, isolation * ones, group)
            tried.append((rule, outcomes := self.run_trials(rule)))
            wrong = int(outcomes.wrong.sum())
            # The trials are a sample, so the limit must be met with room to spare.
            if wrong + wrong**0.5 <= limit * len(self.trials) or not self.rivals:
                return tried[-1]
        first = tried[0][1]
        helpful = [
            (rule, own)
            for rule, own in tried
            if 2 * own.wrong.sum() <= first.wrong.sum()
            and np.nansum(own.delay) <= 2 * np.nansum(first.delay) + _PATIENCE * len(own.delay)
        ]
        return min([tried[0], *helpful], key=lambda pair: self._cost(pair[1]))

    def run_trials(self, thresholds: Thresholds) -> Outcomes:
        rule, fresh, counters = (
            thresholds.packed(),
            fresh_belief(len(self.regimes)),
            np.zeros(VERDICT + 1, int),
        )
        regimes, rows, counters[ARMED] = [0, *self.regimes], [], 1
        for evidence, regime, _ in self.trials:
            taken = watch(rule, fresh.copy(), counters, np.ascontiguousarray(evidence))
            rows.append((regime, regimes[counters[VERDICT]], taken - 1))
        return Outcomes.of(rows)

    def cost(self, share: float = 1) -> float:
        """The mean rows to a right alarm, given this share of the usual false alarms."""
        return self._cost(self.usual_outcomes(share))

    def usual_outcomes(self, share: float = 1) -> Outcomes:
        if share not in (known := vars(self).setdefault("_usual", {})):
            log_thresholds = log_thresholds_of([self], USUAL_RUN_LENGTH / share)[0]
            known[share] = self.decide(log_thresholds, USUAL_LIMIT)[1]
        return known[share]

    def _cost(self, outcomes: Outcomes) -> float:
        lost = _LOST * max((len(trial.evidence) for trial in self.trials), default=0)
        rows = np.where(outcomes.named == outcomes.regime, 1 + outcomes.delay, lost)
        return float(rows.mean()) if len(rows) else 0.0


def log_thresholds_of(candidates: Sequence[Candidate], run_length: float) -> list[Floats]:
    """Each one's log thresholds, such that together they keep the run length."""
    sizes = [len(each.regimes) for each in candidates]
    trusted = np.repeat([each.simulated is not None for each in candidates], sizes)
    held_out = _stacked([each.held_out_curves for each in candidates])
    simulated = [curves for each in candidates if (curves := each.simulated_curves)]
    log_thresholds = set_thresholds(
        held_out, _stacked(simulated or [held_out]), trusted, run_length
    )
    return np.split(log_thresholds, np.cumsum(sizes)[:-1])


def best(candidates: Iterable[Candidate], share: float = 1, rows: float = 0) -> Candidate:
    """Give the simplest first. A later one must also gain these `rows`."""
    chosen, least = None, np.inf
    for candidate in candidates:
        if (cost := candidate.cost(share)) < _GAIN * least - rows or chosen is None:
            chosen, least = candidate, cost
    assert chosen
    return chosen


def _stacked(curves: Sequence[Curves]) -> Curves:
    return Curves(*map(np.concatenate, zip(*curves, strict=True)))

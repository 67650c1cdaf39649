"""Weight a fitted scorer until it keeps the promise, and see what delay it ends up with."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import gamma, poisson

from cpid._model.scoring.windows import Windows
from cpid._training.kernel import StandIn, count_alarms, next_alarm
from cpid._types import Floats, Ints

FOLDS = 4
CONFIDENCE = 0.95
TO_CONFIRM = -math.log(1 - CONFIDENCE)
"""So many run lengths with no alarm confirm the promise."""
SIMULATED_ALARMS = 200
"""A simulation with this many knows the run length to about 7%."""

_CERTAINTIES = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
# Certainty may not lose this share of an alternative's trials.
_LOST = 0.2
# Where it cannot meet the limit, it may double the delay and add this many rows.
_PATIENCE = 10
# A wrong name beyond the limit counts as this many changes that were not found.
_WRONG = 5
# A more complex model must cut the cost to this share.
_GAIN = 0.95


class Episodes(NamedTuple):
    """Stretches of rows that begin with a change."""

    log_ratios: Floats
    """By episode, row and state."""
    truth: Ints
    """Each one's place among the scorer's alternatives."""

    def means(self, lengths: Sequence[int]) -> Floats:
        """Each state's mean log ratio, over the rows in which it holds."""
        means: list[float] = []
        for j, length in enumerate(lengths):
            for k in range(length):
                rows = slice(k, k + 1 if k < length - 1 else None)
                means.append(
                    np.nan_to_num(self.log_ratios[self.truth == j, rows, len(means)]).mean()
                )
        return np.array(means)


class Candidate(NamedTuple):
    scorer: Any
    """Fitted to all the rows."""
    healthy: Floats
    """The healthy rows' log ratios, each from a fit that did not see it."""
    episodes: Episodes
    simulated: Floats | None = None
    """The log ratios of rows drawn from the fitted law, if the data passed its tests."""
    certainty: float = 1.0
    cost: float = math.inf
    """The mean rows to an alarm, with a penalty for wrong names beyond the limit."""


class Promise(NamedTuple):
    run_length: float
    """For one scorer, which has its share of the false alarms."""
    misidentification_rate: float
    drift: float


def held_out(count: int) -> list[np.ndarray]:
    """A mask for each fold. Folds are unbroken, as neighbouring rows are alike."""
    fold = np.arange(count) * FOLDS // count
    return [fold == k for k in range(FOLDS)]


def allowed_alarms(expected: float) -> int:
    """The most that still show, with `CONFIDENCE`, that no more than `expected` are due."""
    return max(0, int(poisson.ppf(1 - CONFIDENCE, expected)) - 1)


def plausible_alarms(expected: float) -> int:
    """The most that do not refute a model which expects so many."""
    return int(poisson.ppf(0.995, expected))


def best(simpler: Candidate | None, other: Candidate) -> Candidate:
    return simpler if simpler and other.cost >= _GAIN * simpler.cost else other


def settle(candidate: Candidate, promise: Promise, levels: Floats | float) -> Candidate:
    """With the weight that keeps the run length, and the certainty that keeps the names right."""
    scorer = candidate.scorer
    ends = np.cumsum([0, *scorer.lengths])
    rule = StandIn(ends, np.ones(ends[-1]) * levels, promise.drift, 1.0)
    if candidate.simulated is not None:
        change: dict[str, Any] = {"weight": _by_simulation(candidate, promise, rule)}
    elif isinstance(scorer, Windows) and scorer.caps:
        change = {"handicaps": _handicaps(candidate, promise, rule)}
    else:
        change = {"weight": _by_held_out_rows(candidate, promise, rule)}
    return _timed(candidate._replace(scorer=scorer.model_copy(update=change)), promise, rule)


def run_lengths(log_ratios: Floats, run_length: float) -> float:
    """How many of them the rows with evidence make up."""
    return max(1, int(np.count_nonzero(~np.isnan(log_ratios[:, 0])))) / run_length


def _largest_weight(quiet: Callable[[float], bool], top: float) -> float:
    low: float = top
    high: float = top
    while low > 1e-9 and not quiet(low):
        low, high = low / 2, low
    while high > 1.01 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if quiet(middle) else (low, middle)
    return low


def _quiet(rule: StandIn, evidence: Floats, allowed: int) -> bool:
    return bool(count_alarms(rule, evidence, allowed).sum() <= allowed)


def _by_simulation(candidate: Candidate, promise: Promise, rule: StandIn) -> float:
    """The weight may pass 1 here, which makes up for a rule that is more cautious than asked."""
    rows, healthy = candidate.simulated, candidate.healthy
    assert rows is not None
    expected = run_lengths(rows, promise.run_length)
    # Where alarms are too rare to count, count those at lower levels. Their rate is in inverse
    # proportion to the level, to the power 1 / weight.
    rarity = max(1.0, SIMULATED_ALARMS / expected)
    allowed = allowed_alarms(expected * rarity)
    plausible = plausible_alarms(run_lengths(healthy, promise.run_length))

    def quiet(weight: float) -> bool:
        lowered = rule._replace(levels=rule.levels / rarity**weight)
        return _quiet(rule, weight * healthy, plausible) and _quiet(lowered, weight * rows, allowed)

    return _largest_weight(quiet, 2.0)


def _shortfall(
    candidate: Candidate, promise: Promise, rule: StandIn, tuned: int = 1
) -> tuple[int, float]:
    """The alarms allowed, and the share of the log level that the rows may reach.

    Too few rows must stay clear by a margin. Each unit of evidence makes alarms e times rarer.
    Each number that is `tuned` on the rows stops just short of one more alarm, which counts too.
    """
    expected = run_lengths(candidate.healthy, promise.run_length)
    height = max(1.0, float(np.log(rule.levels).mean()))
    margin = max(0.0, math.log(gamma.ppf(CONFIDENCE, tuned) / expected))
    return max(0, allowed_alarms(expected) - tuned + 1), max(1.0, height - margin) / height


def _by_held_out_rows(candidate: Candidate, promise: Promise, rule: StandIn) -> float:
    allowed, share = _shortfall(candidate, promise, rule)
    evidence = candidate.scorer.model_copy(update={"weight": 1.0}).weigh(candidate.healthy)
    return share * _largest_weight(lambda w: _quiet(rule, w * evidence, allowed), 1 / share)


def _handicaps(candidate: Candidate, promise: Promise, rule: StandIn) -> tuple[float, ...]:
    """One fault that is much like the healthy regime should not slow down all the others."""
    handicaps = np.zeros(len(rule.levels))
    while True:
        allowed, share = _shortfall(candidate, promise, rule, max(1, int((handicaps > 0).sum())))
        scorer = candidate.scorer.model_copy(update={"handicaps": tuple(handicaps.tolist())})
        lowered, most = rule._replace(levels=rule.levels**share), allowed + len(handicaps)
        counts = count_alarms(lowered, scorer.weigh(candidate.healthy), most)
        if counts.sum() <= allowed or handicaps.max() > 1e12:
            return tuple(scorer.handicaps)
        handicaps += (2 * counts >= counts.max()) * (0.1 * handicaps + 0.01)


def _timed(candidate: Candidate, promise: Promise, rule: StandIn) -> Candidate:
    """With the least certainty that meets the limit, or else the most that costs little delay."""
    log_ratios, truth = candidate.episodes
    evidence, limit = candidate.scorer.weigh(log_ratios), promise.misidentification_rate
    chosen, hastiest = candidate, None
    for certainty in _CERTAINTIES:
        strict = rule._replace(certainty=certainty)
        rows, named = np.array([next_alarm(strict, each, 0) for each in evidence]).T
        wrong = int(np.count_nonzero((named >= 0) & (named != truth)))
        found, taken = np.bincount(truth, named >= 0) / np.bincount(truth), 1 + rows.mean()
        first_found, first_taken, first_wrong = hastiest = hastiest or (found, taken, wrong)
        # Waiting to be sure between two faults that look alike would silence both.
        if (found < first_found - _LOST).any():
            break
        cost = taken + _WRONG * evidence.shape[1] * max(0, wrong / len(truth) - limit)
        met = wrong + wrong**0.5 <= limit * len(truth)
        worthwhile = wrong < first_wrong and taken <= 2 * first_taken + _PATIENCE
        if met or worthwhile or certainty == 1:
            chosen = candidate._replace(certainty=certainty, cost=cost)
        if met:
            break
    return chosen

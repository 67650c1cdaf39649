"""A trained rule's belief and decision.

The belief is the paper's recursion (4), written for the odds of each state against the healthy
one. Where the change is rare, the odds are p nu_j R_j, and R_j <- (R_j + 1) L_j for a row with the
likelihood ratio L_j. That is also the statistic of Shiryaev and Roberts. The rule announces j when
R_j reaches its *threshold*, and its odds against each *rival* reach the *isolation* threshold.
Its rivals are the other states that cannot hold at the same time.
"""

import math
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._types import Floats, Ints

# Rows of a rule. Evidence is multiplied by WEIGHT. The rivals of a state are those from FIRST to
# STOP. After PATIENCE rows at its threshold, a state is announced even if its name is in doubt.
WEIGHT, THRESHOLD, ISOLATION, PATIENCE, FIRST, STOP = range(6)
# Rows of a belief. BEST is the part of R that is due to the likeliest time of change, WHEN. AGAINST
# is the evidence that a held alarm is over, or -1. WAITED counts the rows at the threshold.
R, BEST, WHEN, AGAINST, WAITED = range(5)
# Counters. VERDICT is 0, or s + 1 for an alarm of state s, or -s - 1 for its recovery.
STEP, ARMED, VERDICT = range(3)

MOST_LOG_THRESHOLD = 400.0
_CEILING, _MOST_EVIDENCE = 1e200, 200.0
# With true likelihood ratios, a lasting change is taken to be over less than once in 100,000 rows.
_RECOVERED = math.log(1e5)
# No single row ends an alarm.
_MOST_AGAINST = 4.0


class Thresholds(NamedTuple):
    """Each has an entry for each state."""

    weight: Floats
    log_threshold: Floats
    isolation: Floats
    group: Ints
    """States that are rivals have the same number, and are neighbours."""

    def packed(self) -> Floats:
        first, stop = (self.group.searchsorted(self.group, side) for side in ("left", "right"))
        patience = 5 + 10 * np.log(self.isolation)
        return np.array(
            [self.weight, np.exp(self.log_threshold), self.isolation, patience, first, stop]
        )


def fresh_belief(states: int) -> Floats:
    belief = np.zeros((WAITED + 1, states))
    belief[AGAINST] = -1
    return belief


@leaf
def watch(rule: Floats, belief: Floats, counters: Ints, evidence: Floats) -> int:
    """Take rows up to the first verdict, and return how many were taken."""
    counters[VERDICT], states = 0, evidence.shape[1]
    for row in range(len(evidence)):
        counters[STEP] += 1
        first, reached, over = 0, False, -1
        while first < states:
            stop = int(rule[STOP, first])
            # A second fault must explain the rows better than one that is already held.
            present = 0.0
            for s in range(first, stop):
                if belief[AGAINST, s] >= 0 and rule[WEIGHT, s] * evidence[row, s] > present:
                    present = rule[WEIGHT, s] * evidence[row, s]
            for s in range(first, stop):
                e = rule[WEIGHT, s] * evidence[row, s]
                if e != e:
                    continue
                if belief[AGAINST, s] >= 0:
                    belief[AGAINST, s] = max(0.0, belief[AGAINST, s] + min(-e, _MOST_AGAINST))
                    over = s if belief[AGAINST, s] >= _RECOVERED else over
                    continue
                ratio = math.exp(min(e - present, _MOST_EVIDENCE))
                if belief[BEST, s] < 1:
                    belief[BEST, s], belief[WHEN, s] = 1.0, counters[STEP]
                belief[BEST, s] = min(belief[BEST, s] * ratio, _CEILING)
                belief[R, s] = min((belief[R, s] + 1) * ratio, _CEILING)
                belief[WAITED, s] = (
                    belief[WAITED, s] + 1 if belief[R, s] >= rule[THRESHOLD, s] else 0.0
                )
                reached |= belief[WAITED, s] > 0
            first = stop
        if reached and counters[ARMED]:
            counters[VERDICT] = _announced(rule, belief)
        if not counters[VERDICT]:
            counters[VERDICT] = -over - 1
        if counters[VERDICT]:
            return row + 1
    return len(evidence)


@inline
def _announced(rule: Floats, belief: Floats) -> int:
    """Of the states that are due, the one with the highest odds, plus 1. Otherwise 0."""
    chosen, most = 0, 0.0
    for s in range(belief.shape[1]):
        if belief[WAITED, s] > 0 and belief[R, s] > most:
            sure = True
            for rival in range(int(rule[FIRST, s]), int(rule[STOP, s])):
                if belief[WAITED, s] > rule[PATIENCE, s]:
                    sure &= belief[WAITED, rival] == 0 or belief[R, s] >= belief[R, rival]
                elif rival != s:
                    sure &= belief[R, s] >= rule[ISOLATION, s] * belief[R, rival]
            if sure:
                chosen, most = s + 1, belief[R, s]
    return chosen


@leaf
def count_alarms(evidence: Floats, thresholds: Floats, odds: Floats, counts: Floats) -> None:
    """Add to `counts` one state's alarms at each threshold, with restarts. `odds` is scratch."""
    for k in range(len(thresholds)):
        odds[k] = 0.0
    for e in evidence:
        if e == e:
            ratio = math.exp(min(e, _MOST_EVIDENCE))
            for k in range(len(thresholds)):
                now = (odds[k] + 1) * ratio
                counts[k] += 1.0 if now >= thresholds[k] else 0.0
                odds[k] = 0.0 if now >= thresholds[k] else now


def log_odds(evidence: Floats) -> Floats:
    """log R after each row, with no alarm and no restart: a sum over every time of change."""
    e = np.nan_to_num(evidence).clip(-1e3, _MOST_EVIDENCE)
    after = e.cumsum(0)
    starts = np.where(np.isnan(evidence), -np.inf, e - after)
    return np.asarray(after + np.logaddexp.accumulate(starts, axis=0))


def decide_on(rule: Floats, odds: Floats) -> Ints:
    """For each row of R: the state that is announced with no waiting, plus 1, or else 0."""
    due = odds >= rule[THRESHOLD]
    for s, (first, stop) in enumerate(rule[FIRST:].T.astype(int)):
        rivals = np.delete(odds[:, first:stop], s - first, axis=1).max(1, initial=0)
        due[:, s] &= odds[:, s] >= rule[ISOLATION, s] * rivals
    return np.where(due.any(1), 1 + (odds * due).argmax(1), 0)

"""A quick stand-in for the solved rule, by which many models and weights are tried.

Each state has a Shiryaev-Roberts statistic R, which is its posterior odds in other units. The
stand-in stops when the sum of R / level reaches 1, and the leading alternative is `certainty` times
as likely as a wrong one. The levels are read from the solved rule once there is one.
"""

import math
from typing import NamedTuple

import numpy as np

from cpid._jit import kernel
from cpid._types import Floats, Ints


class StandIn(NamedTuple):
    ends: Ints
    """Alternative j has the states from ends[j] to ends[j + 1]."""
    levels: Floats
    drift: float
    """Taken off all the evidence, and twice where that is missing."""
    certainty: float


@kernel
def next_alarm(rule: StandIn, evidence: Floats, first: int) -> tuple[int, int]:
    """Starting afresh at row `first`: the row of the alarm and its alternative, or -1 for none."""
    R = np.zeros(len(rule.levels))
    for row in range(first, len(evidence)):
        reached, total, most, leader = 0.0, 0.0, 0.0, 0
        for j in range(len(rule.ends) - 1):
            low, high, own = rule.ends[j], rule.ends[j + 1], 0.0
            for s in range(high - 1, low - 1, -1):
                e = evidence[row, s]
                arriving = (R[s - 1] if s > low else 1.0) + (R[s] if s == high - 1 else 0.0)
                R[s] = arriving * math.exp((min(e, 300.0) if e == e else -rule.drift) - rule.drift)
                own += R[s]
                reached += R[s] / rule.levels[s]
            total += own
            if own > most:
                most, leader = own, j
        if reached >= 1 and (total - most) * rule.certainty <= total:
            return row, leader
        if total > 1e100:
            R *= 1e100 / total
    return len(evidence), -1


@kernel
def count_alarms(rule: StandIn, evidence: Floats, most: int) -> Ints:
    """By alternative, restarting after each. It gives up once there are more than `most`."""
    counts, row = np.zeros(len(rule.ends) - 1, np.int64), -1
    for _ in range(most + 1):
        row, leader = next_alarm(rule, evidence, row + 1)
        if leader < 0:
            break
        counts[leader] += 1
    return counts

"""Page's CUSUM for each alternative, to set beside a rule.

It has no cycles, memory or weights: it takes the rows to be independent draws from simple laws.
"""

from collections.abc import Sequence

import numpy as np

from cpid._backtest.kernel import run_cusum
from cpid._backtest.score import Raised, Recording
from cpid._model.problem import Problem
from cpid._model.scoring.scorer import Rows
from cpid._types import Floats


def plain_log_ratios(problem: Problem, x: Floats) -> Floats:
    """A column for each alternative. A missing or impossible row gives 0."""
    if scoring := problem._scoring:
        rows = Rows(np.where(np.isinf(x), np.nan, x), np.full(len(x), np.nan))
        ratios = np.zeros((len(x), problem.M))
        for scorer in (part.scorer for part in scoring.parts):
            if (own := scorer.plain_log_ratios(rows, scoring.centre, scoring.unit)) is not None:
                ratios[:, np.array(scorer.alternatives) - 1] = own
        return np.nan_to_num(ratios)
    whole = np.isfinite(x).all(1, keepdims=True)
    # A regime with several states is taken as their mixture.
    states = problem._space.ratios(np.where(whole, x, 0))[0]
    logs = np.log((problem._entries @ states).clip(1e-300)).T
    return np.asarray((logs[:, 1:] - logs[:, :1]) * whole)


def matched_cusum(
    problem: Problem, recordings: Sequence[Recording], false_alarms: int, *, hold: bool
) -> tuple[list[Raised], float]:
    """Its alarms and its threshold: the lowest that gives no more than so many false alarms."""
    ratios = [plain_log_ratios(problem, recording.x) for recording in recordings]

    def too_many(threshold: float) -> bool:
        alarmed = (run_cusum(own, threshold, hold) > 0 for own in ratios)
        pairs = zip(alarmed, recordings, strict=True)
        return sum(int((at & (r.truth == 0)).sum()) for at, r in pairs) > false_alarms

    low = high = 1 + max(float(own.clip(0, 1e100).sum(0).max()) for own in ratios)
    while low > 1e-3 and not too_many(low):
        low, high = low / 2, low
    while high > 1.001 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if too_many(middle) else (low, middle)
    decisions = [run_cusum(own, high, hold) for own in ratios]
    return [[(int(row), int(d[row])) for row in np.flatnonzero(d)] for d in decisions], high

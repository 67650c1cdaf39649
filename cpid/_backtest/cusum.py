"""Page's CUSUM for each alternative, to set beside a rule.

It has no cycles, memory or weights: it takes the rows to be independent draws from simple laws.
"""

from collections.abc import Sequence

import numpy as np

from cpid._backtest.kernel import run_cusum
from cpid._backtest.replay import Part, Replay, start_of
from cpid._monitor.plan import Plan
from cpid._types import Floats


def plain_log_ratios(plan: Plan, part: Part) -> Floats:
    """A column for each alternative. A missing or impossible row gives 0."""
    rows, detector = part.batch.rows, plan.detector
    if detector and detector.rival:
        return np.nan_to_num(detector.rival._afresh(rows))
    if plan.model:
        evidence = plan.model.score(rows, start_of(plan, part))
        regimes = detector.regimes if detector else plan.solution.problem._model.regime[1:]
        firsts = regimes.searchsorted(np.arange(1, len(plan.names)))
        return np.nan_to_num(np.fmax.reduceat(evidence, firsts, axis=1))
    problem, whole = plan.solution.problem, np.isfinite(rows.x).all(1, keepdims=True)
    # A regime with several states is taken as their mixture.
    states = problem._space.ratios(np.where(whole, rows.x, 0))[0]
    logs = np.log((problem._entries @ states).clip(1e-300)).T
    return np.asarray((logs[:, 1:] - logs[:, :1]) * whole)


def matched_cusum(
    plan: Plan, parts: Sequence[Part], false_alarms: int, *, hold: bool
) -> list[Replay]:
    """At the lowest threshold that gives no more than so many false alarms."""
    ratios = [np.ascontiguousarray(plain_log_ratios(plan, part)) for part in parts]

    def too_many(threshold: float) -> bool:
        alarmed = (run_cusum(own, threshold, hold) > 0 for own in ratios)
        pairs = zip(alarmed, parts, strict=True)
        return sum(int((at & (part.truth == 0)).sum()) for at, part in pairs) > false_alarms

    low = high = 1 + max(float(own.clip(0, 1e100).sum(0).max()) for own in ratios)
    while low > 1e-3 and not too_many(low):
        low, high = low / 2, low
    while high > 1.001 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if too_many(middle) else (low, middle)
    found = []
    for own, part in zip(ratios, parts, strict=True):
        rows = np.flatnonzero(decisions := run_cusum(own, high, hold))
        found.append(Replay.of(part.name, part.names, part.truth, np.c_[rows, decisions[rows]], ()))
    return found

"""CUSUM's loop over rows."""

import numpy as np

from cpid._jit import kernel
from cpid._types import Floats, Ints


@kernel
def run_cusum(log_ratios: Floats, threshold: float, hold: bool) -> Ints:
    """Each row's decision, or 0. It restarts after an alarm.

    With `hold`, it first waits until the rows have counted as much against the alarm's alternative
    as it took to raise it.
    """
    decisions, sums = np.zeros(len(log_ratios), np.int64), np.zeros(log_ratios.shape[1])
    held, against = 0, 0.0
    for row in range(len(log_ratios)):
        if held:
            against = max(0.0, against - log_ratios[row, held - 1])
            held = 0 if against > threshold else held
            continue
        leader = 0
        for j in range(len(sums)):
            sums[j] = max(0.0, sums[j] + log_ratios[row, j])
            leader = j if sums[j] > sums[leader] else leader
        if sums[leader] > threshold:
            decisions[row], held, against = leader + 1, (leader + 1) * hold, 0.0
            sums[:] = 0
    return decisions

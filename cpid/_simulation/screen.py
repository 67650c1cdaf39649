"""A table that settles, for up to 64 rules at once, most of the question "stop here?".

Beliefs are binned by (1 - pi_0, pi_2). For each bin, one bit for each rule says that it may stop
there, one that it surely does, and one that it then announces 2. What is left open goes to the
rule itself, so the table changes no result. Only M <= 2 is settled this way; for more alternatives
the table knows how large pi_0 can be.
"""

import numpy as np

from cpid._jit import inline, kernel
from cpid._model.rule import Rules
from cpid._types import Floats, Ints

MOST_RULES = 64
MAYBE, SURELY, SECOND = range(3)
_MARGIN = 1e-9


def make_screen(rules: Rules) -> Ints:
    """Indexed by row, column and kind of bit. A finer table repays itself over more rules."""
    return _classify(rules, 256 if len(rules.a) > 4 else 64)


@kernel
def _classify(rules: Rules, bins: int) -> Ints:
    count, _, m = rules.a.shape
    rows = bins + 1 if m == 2 else 1
    # Toggle a rule's bit where an interval starts and ends; a running xor then fills them all.
    toggles = np.zeros((2, 2, rows, bins + 2), np.uint64)
    for r in range(count):
        bit = np.uint64(1) << np.uint64(r)
        for row in range(rows):
            for j in range(min(m, 2)):
                if m > 2 or rules.spans.shape[1] > 1:
                    ceiling = rules.ceiling[r].max()
                    limits = (1 - ceiling, 2.0, 1.0, 0.0)
                else:
                    limits = _limits(rules, r, j, row / bins, (row + (m == 2)) / bins)
                for kind in (MAYBE, SURELY):
                    first = int(min(max(limits[2 * kind], -1), 2) * bins + bins + kind) - bins
                    stop = (
                        int(min(max(limits[2 * kind + 1], -1), 2) * bins + bins + 1 - kind) - bins
                    )
                    first, stop = max(first, 0), min(stop, bins + 1)
                    if first < stop:
                        toggles[kind, j, row, first] ^= bit
                        toggles[kind, j, row, stop] ^= bit
    screen = np.empty((rows, bins + 1, 3), np.uint64)
    for row in range(rows):
        for column in range(bins + 1):
            for kind in range(2):
                for j in range(2):
                    toggles[kind, j, row, column + 1] ^= toggles[kind, j, row, column]
            here = toggles[:, :, row, column]
            screen[row, column, MAYBE] = here[MAYBE, 0] | here[MAYBE, 1]
            screen[row, column, SURELY] = here[SURELY, 0] | here[SURELY, 1]
            screen[row, column, SECOND] = here[SURELY, 1]
    return screen


@inline
def _limits(
    rules: Rules, r: int, j: int, low: float, high: float
) -> tuple[float, float, float, float]:
    """For pi_2 in [low, high]: the range of 1 - pi_0 that may lie in Gamma^(j), and that must."""
    a, m = rules.a[r], rules.a.shape[2]
    may_from = must_from = -1.0
    may_to = must_to = 2.0
    first, stop = rules.spans[r, 0, j, 0], rules.spans[r, 0, j, 1]
    for k in range(first, stop + m - 1):
        # The last constraint is that j is the better decision.
        plane = rules.planes[: m + 1, k] if k < stop else a[:, 1 - j]
        g_0, g_1, g_2 = plane[0] - a[0, j], plane[1] - a[1, j], plane[m] - a[m, j]
        margin = _MARGIN * (abs(g_0) + abs(g_1) + abs(g_2) + a[0, j] + a[1, j] + a[m, j]) + 1e-300
        slope, at_low, at_high = g_1 - g_0, g_0 + (g_2 - g_1) * low, g_0 + (g_2 - g_1) * high
        may_from, may_to = _narrow(may_from, may_to, slope, max(at_low, at_high) + margin)
        must_from, must_to = _narrow(must_from, must_to, slope, min(at_low, at_high) - margin)
    return may_from, may_to, must_from, must_to


@inline
def _narrow(start: float, stop: float, slope: float, offset: float) -> tuple[float, float]:
    """The part of an interval where slope x + offset >= 0."""
    if slope > 0:
        return max(start, -offset / slope), stop
    if slope < 0:
        return start, min(stop, -offset / slope)
    return (start, stop) if offset >= 0 else (2.0, -1.0)


@inline
def find_bins(screen: Ints, pi: Floats, count: int, out: Ints) -> None:
    """For each of a batch's beliefs, the flat index of its bin's first bit mask."""
    rows, columns = screen.shape[:2]
    unchanged, last = pi[0], pi[len(pi) - 1]
    for n in range(count):
        column = np.uint32((1 - unchanged[n]) * (columns - 1))
        out[n] = np.uint32(3 * (np.uint32(last[n] * (rows - 1)) * np.uint32(columns) + column))

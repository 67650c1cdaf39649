"""Set each state's threshold, so that healthy rows raise no more false alarms than were promised.

The work that does not depend on the run length is done once: `Curves` holds each state's false
alarms at every threshold. Setting the thresholds for a run length then only reads those.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cpid._evidence.thresholds import MOST_LOG_THRESHOLD, count_alarms, log_odds
from cpid._types import Bools, Floats

CONFIDENCE = 0.95
SIMULATED_ALARMS = 200
"""A simulation with this many knows the run length to about 7%."""

_THRESHOLDS = 64
# The weight is judged on stretches of this many rows, so that one wild spell does not decide it.
_STRETCH = 4000


class Curves(NamedTuple):
    """A row for each state."""

    log_thresholds: Floats
    """Rising. The last is the least at which there is no alarm, unless that is out of reach."""
    counts: Floats
    """The alarms at that threshold, or at a higher one if they are more."""
    rows: Floats
    """Those that gave evidence."""

    @classmethod
    def of(cls, streams: Sequence[Floats]) -> "Curves":
        """From the weighted evidence of unbroken stretches of healthy rows."""
        tops = np.max([log_odds(each).max(0, initial=0) for each in streams], axis=0)
        log_thresholds = (
            np.geomspace(1, 1.001 + tops.clip(max=MOST_LOG_THRESHOLD), _THRESHOLDS).T - 1
        )
        thresholds, counts = np.exp(log_thresholds, order="C"), np.zeros((len(tops), _THRESHOLDS))
        for each in streams:
            for s, column in enumerate(np.ascontiguousarray(each.T)):
                count_alarms(column, thresholds[s], np.empty(_THRESHOLDS), counts[s])
        rows = np.sum([(~np.isnan(each)).sum(0) for each in streams], axis=0).clip(1)
        return cls(log_thresholds, np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1], rows)

    def at(self, log_threshold: float) -> Floats:
        """The alarms at this threshold, rounded up to those of the listed threshold below it."""
        below = ((self.log_thresholds <= log_threshold).sum(1) - 1).clip(0)
        return self.counts[np.arange(len(below)), below]

    def least_threshold(self, alarms: Floats | float) -> Floats:
        """The log of the lowest threshold with at most so many."""
        first = (self.counts > np.reshape(alarms, (-1, 1))).sum(1).clip(max=_THRESHOLDS - 1)
        return self.log_thresholds[np.arange(len(first)), first]


def honest_weight(streams: Sequence[Floats]) -> float:
    """At most 1, and such that healthy evidence rises no higher than true ratios would.

    Real rows are alike, and models err, so raw evidence claims too much. With true ratios, the
    highest sum over some of n rows is about log n. The weight is that of the median state.
    """
    e = np.nan_to_num(np.concatenate(streams)).clip(-1e3, 1e3)
    peaks = []
    for stretch in np.array_split(e, 1 + len(e) // _STRETCH):
        sums = stretch.cumsum(0)
        peaks.append((sums - np.minimum.accumulate(sums.clip(max=0))).max(0, initial=1e-9))
    peak, due = np.median(peaks, axis=0), math.log(min(len(e), _STRETCH) + 1)
    return float(min(1.0, due / np.median(peak), MOST_LOG_THRESHOLD / 4 / peak.max()))


def allowed_alarms(expected: float) -> int:
    """The most that still show, with `CONFIDENCE`, that no more than `expected` are due."""
    return max(0, math.floor(special.pdtrik(1 - CONFIDENCE, expected)))


def least_run_length(rows: float, alarms: int) -> float:
    """With `CONFIDENCE`, if false alarms come as a Poisson process."""
    return float(rows / special.gammaincinv(alarms + 1, CONFIDENCE))


def by_held_out_rows(curves: Curves, run_length: float) -> Floats:
    """The log thresholds of states that together are to keep this run length.

    None is below that at which true ratios would keep it. Those that must be higher stop just short
    of one more alarm, which counts too. Where the rows are too few for that, the thresholds stay
    clear of them by a margin, reckoning that each unit of evidence makes alarms e times rarer.
    """
    floor, expected = math.log(run_length * len(curves.rows)), curves.rows.max() / run_length
    counts, allowed = curves.at(floor), allowed_alarms(expected)
    if least_run_length(curves.rows.max(), 0) >= run_length:
        caps = np.arange(min(allowed, counts.max()) + 1)[:, None]
        if (fits := np.minimum(counts, caps + 1).sum(1) <= allowed + 1).any():
            return curves.least_threshold(float(caps[fits].max())).clip(floor)
    quiet, raised, log_thresholds = curves.least_threshold(0), 1, np.full(len(counts), floor)
    for _ in range(2):
        margin = max(0, math.log(special.gammaincinv(raised, CONFIDENCE) / expected))
        log_thresholds = quiet * floor / max(1, floor - margin)
        raised = max(1, int((log_thresholds > floor).sum()))
    return log_thresholds.clip(floor, MOST_LOG_THRESHOLD)


def by_simulation(simulated: Curves, held_out: Curves, run_length: float) -> Floats:
    """The log thresholds of states whose law passed its tests, each for this run length.

    Where alarms are too rare to count, their rate is in inverse proportion to the threshold. The
    thresholds are raised further if the held-out rows would refute them.
    """
    log_thresholds = []
    for thresholds, counts, rows in zip(*simulated, strict=True):
        wanted = float(special.pdtrik(1 - CONFIDENCE, max(SIMULATED_ALARMS, rows / run_length)))
        k = int(np.clip((counts >= wanted).sum() - 1, 0, None))
        most = special.gammaincinv(counts[k] + 1, CONFIDENCE)
        log_thresholds.append(max(0.0, thresholds[k] + math.log(most * run_length / rows)))
    plausible = np.ceil(special.pdtrik(0.995, held_out.rows / run_length))
    return np.maximum(log_thresholds, held_out.least_threshold(np.nan_to_num(plausible)))


def set_thresholds(
    held_out: Curves, simulated: Curves, trusted: Bools, run_length: float
) -> Floats:
    """Each state has an even share of the false alarms. `simulated` is of the `trusted` ones."""
    log_thresholds, states = np.empty(len(trusted)), len(trusted)
    if trusted.any():
        own = Curves(*(part[trusted] for part in held_out))
        log_thresholds[trusted] = by_simulation(simulated, own, run_length * states)
    if rest := states - int(trusted.sum()):
        own = Curves(*(part[~trusted] for part in held_out))
        log_thresholds[~trusted] = by_held_out_rows(own, run_length * states / rest)
    return log_thresholds

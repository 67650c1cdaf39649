"""A model of one column of counts, for factors on their mean.

A row's mean is its exposure times a rate. The rate is the healthy one plus the terms, times the
stream's own *ratio*: its counts over those that were due, in the rows that looked healthy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpid._archive import insist
from cpid._evidence.healthy.column import Column, values_of
from cpid._evidence.healthy.terms import describe, explained, fit_terms
from cpid._evidence.protocol import Recording
from cpid._jit import inline, leaf
from cpid._types import Floats

LEAST_SHARE = 0.02
"""A mean of nothing is modelled as this share of the usual one, so that a count stays possible."""

# The model's numbers. TRIALS is 0 unless the law is binomial. Each factor and its log follow, and
# then the terms.
_COLUMN, _EXPOSURES, _TRIALS, _RATE, _EXCESS, _BORROWED, _KEPT, _FIRST = range(8)
# A stream's memory. A CUSUM for each factor follows, and rows are learnt only while all are low.
_SEEN, _DUE, _SUMS = range(3)
_SUSPECT, _MOST_SUM = 4.0, 16.0
# So many borrowed counts are never outweighed.
_FIXED = 1e30
_POSSIBLE = np.zeros(1, bool)


@inline
def _ratio(p: Floats, at: int, count: float, rate: float, exposure: float) -> float:
    """The log-likelihood ratio of the factor at `p[at]`."""
    factor, mean = p[at], rate * exposure
    if p[_TRIALS]:
        chance = min(factor * rate, 1 - LEAST_SHARE * (1 - rate))
        misses = (exposure - count) * math.log((1 - chance) / (1 - rate))
        return float(count * math.log(chance / rate) + misses)
    if not p[_EXCESS]:
        return float(count * p[at + 1] - (factor - 1) * mean)
    size = 1 / p[_EXCESS]
    return float(
        count * p[at + 1] - (count + size) * math.log1p((factor - 1) * mean / (size + mean))
    )


@leaf
def _score(p: Floats, x: Floats, seconds: Floats, local: Floats, m: Floats, out: Floats) -> None:
    states = out.shape[1]
    for row in range(len(out)):
        count = x[row, int(p[_COLUMN])]
        exposure = x[row, int(p[_EXPOSURES])] if p[_EXPOSURES] >= 0 else max(p[_TRIALS], 1.0)
        low, high = explained(p, _FIRST + 2 * states, x, row, local[row])
        if not (abs(count) < 1e100 and 0 < exposure < 1e100 and low == low):
            for s in range(states):
                out[row, s] = np.nan
            continue
        ratio = m[_SEEN] / m[_DUE]
        usual = min(max(count / (exposure * ratio), p[_RATE] + low), p[_RATE] + high)
        usual = max(usual, LEAST_SHARE * p[_RATE])
        rate = min(usual * ratio, 1 - 1e-9) if p[_TRIALS] else usual * ratio
        # An overdispersed row tells less, and so does one of a stream whose ratio is unsure.
        worth = 1 / (1 + p[_EXCESS] * rate * exposure)
        trust, suspect = m[_SEEN] / (m[_SEEN] + worth * max(count, rate * exposure)), False
        for s in range(states):
            out[row, s] = trust * _ratio(p, _FIRST + 2 * s, count, rate, exposure)
            m[_SUMS + s] = min(max(m[_SUMS + s] + out[row, s], 0.0), _MOST_SUM)
            suspect |= m[_SUMS + s] > _SUSPECT
        if not suspect and count >= 0:
            m[_SEEN] += (1 - p[_KEPT]) * (p[_BORROWED] - m[_SEEN]) + worth * count
            m[_DUE] += (1 - p[_KEPT]) * (p[_BORROWED] - m[_DUE]) + worth * usual * exposure


@dataclass(eq=False, kw_only=True)
class Counts(Column, kind="counts"):
    family: str
    factors: Sequence[float] = ()
    """If there are none, `fit` learns one for each labelled fault."""
    labelled: bool = False
    stated: bool = True
    """False if the column only looked like counts, so that other values may yet be readings."""
    trials: int | None = None
    exposures: int | None = None
    """The column of each count's trials or exposure."""
    rate: float = 1.0
    excess: float = 0.0
    """The variance is the mean, plus this times its square."""
    borrowed: float = _FIXED
    """The counts that a stream's ratio of 1 is worth at its start. `fit` sets it, unless fixed."""
    kept: float = 1.0
    """The share of a stream's counts that is remembered from one row to the next."""

    _kernel = _score

    def _states(self) -> int:
        return len(self.factors)

    def _numbers(self) -> list[float]:
        exposures = -1 if self.exposures is None else self.exposures
        trials = (self.trials or 1) * (self.family == "binomial")
        factors = [each for factor in self.factors for each in (factor, math.log(factor))]
        return [
            self.column,
            exposures,
            trials,
            self.rate,
            self.excess,
            self.borrowed,
            self.kept,
            *factors,
        ]

    def start(self) -> Floats:
        return np.append([self.borrowed] * 2, np.zeros(len(self.factors)))

    def accept(self, memory: Floats) -> None:
        memory[:_SUMS], memory[_SUMS:] = 1e-3, 0

    def counted(self, recordings: Sequence[Recording], regime: int = 0) -> tuple[Floats, Floats]:
        """Each row's count and exposure, or NaN for both."""
        x = values_of(recordings, self.column, regime)
        n = np.full(len(x), float(self.trials or 1))
        n = n if self.exposures is None else values_of(recordings, self.exposures, regime)
        known = (x >= 0) & (n > 0)
        return np.where(known, x, np.nan), np.where(known, n, np.nan)

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        def rate_of(x: Floats, n: Floats) -> float:
            # Half an event keeps what was never seen from being impossible.
            total = np.nansum(n) + (self.family == "binomial")
            return float((np.nansum(x) + 0.5) / total) if np.nansum(n) else self.rate

        (x, n), rows = self.counted(recordings), [each.rows for each in recordings]
        self.rate = rate_of(x, n)
        self.terms, self.heights, added = fit_terms(self.terms, rows, x / n, robust=False)
        due = n * (self.rate + added).clip(LEAST_SHARE * self.rate)
        if self.labelled:
            faults = (self.counted(recordings, j + 1) for j in range(alternatives))
            self.factors = [rate_of(*each) / self.rate for each in faults]
        if self.borrowed < _FIXED:
            stream = np.arange(len(rows)).repeat([len(each.x) for each in rows])
            if self.kept < 1:
                stream = stream * len(x) + np.arange(len(x)) // round(1 / (1 - self.kept))
            stream, known = np.unique(stream, return_inverse=True)[1], np.isfinite(due)
            seen, dues = (np.bincount(stream, np.where(known, each, 0)) for each in (x, due))
            ratios = (seen + 0.5) / (dues + 0.5)
            self.borrowed = 1 / (2 * float(np.var(ratios[dues > 0])) + 1e-6) if known.any() else 1.0
            due = due * ratios[stream]
        if self.family == "negative_binomial":
            self.excess = max(
                0.0, float(np.nansum((x - due) ** 2 - due) / (np.nansum(due**2) or 1))
            )

    def _impossible(self, x: Floats) -> np.ndarray:
        if x.size == 1 and self.family != "binomial" and (one := x.item()) >= 0 and not one % 1:
            return _POSSIBLE
        counts = x[:, self.column]
        if not self.stated:
            return np.asarray((counts < 0) & (np.floor(counts) == counts))
        wrong = (counts < 0) | (np.floor(counts) < counts)
        if self.family == "binomial":
            # Counts that were never over 1 may be, unless their trials were stated.
            most = (self.trials or np.inf) if self.exposures is None else x[:, self.exposures]
            wrong |= counts > most
        return np.asarray(wrong if self.exposures is None else wrong | (x[:, self.exposures] < 0))

    def _check(self, width: int) -> None:
        insist(self.exposures is None or 0 <= self.exposures < width)
        super()._check(width)

    def describe(self) -> str:
        if self.family == "binomial":
            trials = f"{self.trials or 1}" if self.exposures is None else "a varying number of"
            law = f"binomial counts in {trials} trial{'s' * (trials != '1')}"
            law += f", with a chance of {self.rate:.3g}"
        else:
            law = "overdispersed (negative binomial)" if self.excess else "Poisson"
            law += f" counts with a mean of {self.rate:.3g}"
            law += " for each unit of exposure" * (self.exposures is not None)
        own = "with a rate that wanders" if self.kept < 1 else "with a rate of each stream's own"
        return ", ".join([law, *describe(self.terms), *[own] * (self.borrowed < _FIXED)])

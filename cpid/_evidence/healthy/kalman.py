"""The filter of `Readings`, and its evidence.

A reading, less its terms, is the sum of a *level*, a *swing* and *noise*. The level is a random
walk with a drift. The swing is an autoregression of order 1. Any of them may be absent. A Kalman
filter tracks the first two, and trusts a reading less the further out it is under Student's t.

The filter would soon learn a step. So for each step it also tracks the odds that it has begun and
how much of it has been learnt, and the evidence is about the rest. Once a step is plain it is
*held*: the healthy level stays where it was, as the *anchor*, and rows are judged against that. It
is let go when the level is back, or when the anchor could have wandered so far by now.
"""

import math

import numpy as np

from cpid._evidence.healthy.terms import explained
from cpid._jit import inline, leaf
from cpid._types import Floats, Ints

# The model's numbers. NOISE, SWING and WANDER are variances; WANDER and DRIFT are for one interval,
# and a second is PER_SECOND of those. DF is 0 for the normal law. The square of an error is
# multiplied by BELOW or ABOVE, which skews a t law.
COLUMN, CENTRE, PER_UNIT, NOISE, SWING, PHI, WANDER, DRIFT, PER_SECOND, DF, BELOW, ABOVE = range(12)
# REPEAT is the surprise of a reading just like the last. LEAST is the smallest step. A step is
# plain at the odds PLAIN, or after a jump whose square is JUMP variances. The old state moves FADE
# of the way to the state in a row, and ROUGH moves ADAPT of the way to the last row's. The STEPS
# steps, the factors and the terms begin at FIRST.
REPEAT, LEAST, PLAIN, JUMP, FADE, ADAPT, STEPS, FIRST = range(12, 20)
# A stream's memory. The first five are the state and its covariance, where AWAY is the swing.
# UNSURE counts down the rows in which a new level is not yet trusted.
LEVEL, AWAY, LEVEL_VAR, BOTH_VAR, AWAY_VAR, TIME, SKIPPED, LAST, UNSURE, ERROR, ROUGH = range(11)
# HELD is a step, or 0. SINCE counts intervals from the anchor. From ODDS on, each step has its odds
# and the parts of it that the level and the swing have learnt.
OLD_LEVEL, OLD_AWAY, HELD, ANCHOR, ANCHOR_VAR, SINCE, ODDS = range(11, 18)

_FARTHEST, _LONGEST_GAP = 1e9, 1000
# A jump must be this share of the least step to be held.
_JUMP_SHARE = 0.75
# A step begins at half its size, and ends at this much less, so that an alarm does not flicker.
_LEAN = 1 / 6
# Lower odds of an earlier start are not worth following.
_LEAST_ODDS = 0.02
# A factor below this means a sensor that is frozen, and that may be so at any value.
FROZEN = 0.25


@inline
def _advance(p: Floats, m: Floats, seconds: float) -> float:
    """Predict the state at this row. Returns the intervals since the last, less than 0 if back."""
    steps = (seconds - m[TIME]) * p[PER_SECOND]
    if math.isfinite(steps) and p[PER_SECOND] > 0:
        passed = max(abs(steps), 1.0)
        # A clock that goes back or far ahead may be wrong, and the trend then has not gone so far.
        if steps < 0 or steps > _LONGEST_GAP:
            m[LEVEL_VAR] += (p[DRIFT] * steps) ** 2
    else:
        steps = passed = 1 + m[SKIPPED]
        # Rows with no times may have been away for any time, and a trend goes on.
        m[LEVEL_VAR] += (10 * p[DRIFT] * m[SKIPPED]) ** 2
    m[TIME], m[SKIPPED] = seconds, 0.0
    phi = p[PHI] if passed < 1.5 else p[PHI] ** passed
    m[LEVEL] += p[DRIFT] * steps
    m[LEVEL_VAR] += p[WANDER] * passed
    m[AWAY] *= phi
    m[BOTH_VAR] *= phi
    m[AWAY_VAR] = p[SWING] + phi * phi * (m[AWAY_VAR] - p[SWING])
    return float(steps)


@inline
def _spread(m: Floats) -> float:
    """The variance of the prediction."""
    return float(max(m[LEVEL_VAR] + 2 * m[BOTH_VAR] + m[AWAY_VAR], 0.0))


@inline
def _square(p: Floats, error: float) -> float:
    return float(error * error * (p[BELOW] if error < 0 else p[ABOVE]))


@inline
def _learn(p: Floats, m: Floats, error: float) -> tuple[float, float]:
    """Returns the shares of the error that went to the level and to the swing."""
    spread, noise = _spread(m), p[NOISE]
    if p[DF]:
        noise *= max(1.0, (p[DF] + _square(p, error) / (spread + noise)) / (p[DF] + 1))
    level, away, scale = m[LEVEL_VAR] + m[BOTH_VAR], m[AWAY_VAR] + m[BOTH_VAR], 1 / (spread + noise)
    m[LEVEL] += level * scale * error
    m[AWAY] += away * scale * error
    # In this form a huge variance does not cancel.
    shared = m[LEVEL_VAR] * m[AWAY_VAR] - m[BOTH_VAR] ** 2
    m[LEVEL_VAR] = (m[LEVEL_VAR] * noise + shared) * scale
    m[BOTH_VAR] = (m[BOTH_VAR] * noise - shared) * scale
    m[AWAY_VAR] = (m[AWAY_VAR] * noise + shared) * scale
    return level * scale, away * scale


@inline
def _fall(p: Floats, square: float) -> float:
    """How far the log density is below its peak."""
    return float((p[DF] + 1) / 2 * math.log1p(square / p[DF]) if p[DF] else square / 2)


@inline
def _moved(p: Floats, error: float, variance: float, step: float) -> float:
    """The log-likelihood ratio of a step."""
    if not p[DF]:
        return step * (error - step / 2) / variance
    # A t law's ratio falls again far out. It is held at its extremes, so that a larger step never
    # gives less evidence, and one wild value gives only so much.
    width = p[DF] * variance
    side = width * (p[ABOVE] if error < step / 2 else p[BELOW])
    if error * (error - step) > side:
        error = step / 2 + math.copysign(math.sqrt(step * step / 4 + side), error - step / 2)
    ratio = (width + _square(p, error)) / (width + _square(p, error - step))
    return float((p[DF] + 1) / 2 * math.log(ratio))


@inline
def _begun(p: Floats, m: Floats, j: int, error: float, variance: float) -> float:
    """The evidence of step j, whether it begins at this row or began before."""
    step, at = p[FIRST + j], ODDS + 3 * j
    odds, learnt = m[at], m[at + 1] + m[at + 2]
    evidence = _moved(p, error, variance, step)
    if odds < _LEAST_ODDS or m[at + 1] / step > 0.9:
        m[at] = math.exp(min(evidence, 50.0)) if evidence > -4 else 0.0
        m[at + 1] = m[at + 2] = 0.0
        return evidence
    if learnt == 0:
        m[at] = (odds + 1) * math.exp(min(evidence, 50.0))
        return evidence
    earlier = _moved(p, error, variance, step - learnt)
    top = max(evidence, earlier)
    old, new = odds * math.exp(earlier - top), math.exp(evidence - top)
    m[at] = (old + new) * math.exp(min(top, 50.0))
    m[at + 1] *= old / (old + new)
    m[at + 2] *= old / (old + new)
    return top + math.log((old + new) / (odds + 1))


@inline
def _distrust_first(p: Floats, m: Floats, error: float) -> None:
    """A level that rests on one or two readings may be an outlier's, so a jump replaces it."""
    m[UNSURE] = 3.0 if m[LEVEL_VAR] > p[LEAST] ** 2 / 4 else max(m[UNSURE] - 1, 0.0)
    if m[UNSURE] and error * error > p[JUMP] * (_spread(m) + p[NOISE]):
        m[LEVEL_VAR] += 100 * error * error


@inline
def _hold(p: Floats, m: Floats, step: float, level: float, away: float) -> None:
    """`level` and `away` are what the filter has learnt of the step."""
    m[HELD], m[ANCHOR], m[ANCHOR_VAR], m[SINCE] = step, m[LEVEL] - level, m[LEVEL_VAR], 0.0
    m[LEVEL], m[AWAY] = m[ANCHOR] + step, m[AWAY] - away
    m[LEVEL_VAR] += (step / 3) ** 2
    for k in range(ODDS, len(m)):
        m[k] = 0.0


@inline
def _lasting(p: Floats) -> float:
    """The variance of the mean of many rows, times their number."""
    return float(p[NOISE] + p[SWING] * (1 + p[PHI]) / (1 - p[PHI]))


@inline
def _follow(p: Floats, m: Floats, error: float, before: float) -> None:
    """While a step is held the level follows the rows, to about an eighth of the step."""
    m[LEVEL_VAR] += min((m[HELD] / 8) ** 4 / _lasting(p), _lasting(p) / 16)
    if error * error > p[JUMP] * (_spread(m) + p[NOISE]):
        m[LEVEL_VAR] += error * error
    _learn(p, m, error)
    # One wild time must not let it go, so the last row's time must agree.
    wandered = p[WANDER] * min(abs(m[SINCE]), abs(before))
    gone = (m[LEVEL] - m[ANCHOR]) * math.copysign(1.0, m[HELD])
    if gone < (0.5 - _LEAN) * abs(m[HELD]) or gone * gone < 4 * (m[ANCHOR_VAR] + wandered):
        m[LEVEL], m[LEVEL_VAR] = m[ANCHOR], m[ANCHOR_VAR] + p[WANDER] * abs(m[SINCE])
        m[HELD], m[AWAY], m[BOTH_VAR], m[AWAY_VAR] = 0.0, 0.0, 0.0, p[SWING]
        m[OLD_LEVEL] = np.nan


@inline
def _roughen(p: Floats, m: Floats, error: float, variance: float) -> None:
    """Rows that have lately been ROUGH times as noisy tell less of a step. A step is not noise."""
    square, m[ERROR] = (error - m[ERROR]) ** 2 / 2, error
    m[ROUGH] = max(1.0, m[ROUGH] + p[ADAPT] * (min(square / variance, 9 * m[ROUGH]) - m[ROUGH]))


@inline
def _scaled(p: Floats, error: float, change: float, variance: float, factor: float) -> float:
    """The log-likelihood ratio of a factor on the spread. `change` is from the last reading."""
    square = own = _square(p, error) / variance
    if factor < FROZEN and change * change < 2 * variance * square:
        own = change * change / (2 * variance)
    evidence = _fall(p, square) - _fall(p, own / factor**2) - math.log(factor)
    return float(max(evidence, p[REPEAT]) if change == 0 and factor < 1 else evidence)


@leaf
def score(p: Floats, x: Floats, seconds: Floats, local: Floats, m: Floats, out: Floats) -> None:
    steps, states, column = int(p[STEPS]), out.shape[1], int(p[COLUMN])
    for row in range(len(out)):
        y = (x[row, column] - p[CENTRE]) * p[PER_UNIT]
        low, high = explained(p, FIRST + states, x, row, local[row])
        if y != y or low != low:
            m[SKIPPED] += 1
            for s in range(states):
                out[row, s] = np.nan
            continue
        y = min(max(y, -_FARTHEST), _FARTHEST)
        change, m[LAST] = y - m[LAST], y
        passed, before = _advance(p, m, seconds[row]), m[SINCE]
        y -= min(max(y - m[AWAY] - (m[ANCHOR] if m[HELD] else m[LEVEL]), low), high)
        if m[HELD]:
            m[SINCE] += passed
            m[ANCHOR] += p[DRIFT] * passed
            error = y - m[ANCHOR] - m[AWAY]
            variance = m[AWAY_VAR] + p[NOISE] + m[ANCHOR_VAR] + p[WANDER] * abs(m[SINCE])
            # A swing could be behind a small step, and its rows tell little more than one does.
            # A t law bounds each row's say anyway.
            small = not p[DF] and (m[LEVEL] - m[ANCHOR]) ** 2 < p[JUMP] * p[SWING]
            wide = variance + _lasting(p) - p[NOISE] if small else variance
            for j in range(steps):
                out[row, j] = _moved(p, error + _LEAN * m[HELD], wide * m[ROUGH], p[FIRST + j])
        else:
            error = y - m[LEVEL] - m[AWAY]
            if m[LEVEL_VAR]:
                _distrust_first(p, m, error)
            variance = _spread(m) + p[NOISE]
            for j in range(steps):
                out[row, j] = _begun(p, m, j, error, variance * m[ROUGH])
            _hold_if_plain(p, m, y, error, variance * m[ROUGH])
        if m[HELD]:
            _follow(p, m, y - m[LEVEL] - m[AWAY], before)
        elif m[LEVEL_VAR] + m[AWAY_VAR]:
            to_level, to_swing = _learn(p, m, error)
            for j in range(steps):
                at = ODDS + 3 * j
                left = p[FIRST + j] - m[at + 1] - m[at + 2]
                m[at + 1] += to_level * left
                m[at + 2] = p[PHI] * (m[at + 2] + to_swing * left)
            if p[FADE]:
                _hold_if_risen(p, m, passed, variance)
        if p[ADAPT]:
            _roughen(p, m, error, variance)
        for s in range(steps, states):
            out[row, s] = _scaled(p, error, change, variance, p[FIRST + s])
            # A sensor that froze far from its usual level has not stepped there.
            if change == 0 and p[FIRST + s] < 1 and p[REPEAT] > 2:
                for j in range(steps):
                    out[row, j] = min(out[row, j], 0.0)


@inline
def _hold_if_plain(p: Floats, m: Floats, y: float, error: float, variance: float) -> None:
    """That takes a level that was known, and a reading that is over halfway there."""
    if m[LEVEL_VAR] > p[LEAST] ** 2:
        return
    if abs(error) > _JUMP_SHARE * p[LEAST] and error * error > p[JUMP] * variance:
        step = math.copysign(p[LEAST], error)
        if (y - m[LEVEL]) / step > 0.5:
            _hold(p, m, step, 0.0, 0.0)
    for j in range(int(p[STEPS])):
        step, at = p[FIRST + j], ODDS + 3 * j
        if m[at] > p[PLAIN] and (y - m[LEVEL] + m[at + 1]) / step > 0.5:
            _hold(p, m, math.copysign(p[LEAST], step), m[at + 1], m[at + 2])


@inline
def _hold_if_risen(p: Floats, m: Floats, passed: float, variance: float) -> None:
    """A quick filter follows a step that takes a few rows, so it is compared with an older self."""
    unsure = variance > p[NOISE] + p[LEAST] ** 2 / 16
    if unsure or abs(passed) * p[FADE] >= 1 or m[OLD_LEVEL] != m[OLD_LEVEL]:
        m[OLD_LEVEL], m[OLD_AWAY] = m[LEVEL], m[AWAY]
        return
    kept = 1 - p[FADE] * max(abs(passed), 1.0)
    level = kept * (m[LEVEL] - m[OLD_LEVEL] - p[DRIFT] * passed)
    away = kept * (m[AWAY] - m[OLD_AWAY])
    m[OLD_LEVEL], m[OLD_AWAY] = m[LEVEL] - level, m[AWAY] - away
    step = math.copysign(p[LEAST], level + away)
    if (level + away) / step > _JUMP_SHARE and (level + m[AWAY]) / step > 0.5:
        _hold(p, m, step, level, away)
        m[LEVEL] = m[ANCHOR] + level + away


@leaf
def misfit(p: Floats, y: Floats, seconds: Floats, stops: Ints, start: Floats, m: Floats) -> float:
    """Minus the log-likelihood of recordings that end at `stops`, but for a constant."""
    total, first = 0.0, 0
    for stop in stops:
        for k in range(len(m)):
            m[k] = start[k]
        for row in range(first, stop):
            if y[row] != y[row]:
                m[SKIPPED] += 1
                continue
            _advance(p, m, seconds[row])
            error, variance = y[row] - m[LEVEL] - m[AWAY], _spread(m) + p[NOISE]
            width = variance * (p[BELOW] + 2 + p[ABOVE])
            total += _fall(p, _square(p, error) / variance) + math.log(width) / 2
            _learn(p, m, error)
        first = stop
    return total

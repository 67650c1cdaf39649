"""Choose the terms of a column: curves in the given columns, and cycles."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cpid._evidence.healthy.column import usual_interval
from cpid._evidence.healthy.terms import (
    CYCLE,
    DAY,
    GIVEN,
    KIND,
    MONTHLY,
    PERIODS,
    PIECES,
    TERM_SIZE,
    WIDTH,
    fit_terms,
    places,
    term,
)
from cpid._evidence.protocol import Recording, Rows
from cpid._types import Floats, Ints

_PIECES = {
    "quarter-hourly": (3, 15, 90),
    "hourly": (4, 12, 60, 360),
    "daily": (12, 24, 48, 96, 288),
    "weekly": (7, 56, 168, 336),
    "yearly": (12, 26, 52, 365),
}
_FEWEST_PERIODS = 2.9
# A cycle must cut the error on other periods to this share, and a finer one to that.
_GAIN, _FINER = 0.9, 0.97
NOTHING = 1e-3
"""In standard deviations: an error that is not worth explaining."""


def find_terms(recordings: Sequence[Recording], y: Floats, given: Sequence[int]) -> Floats:
    """`y` is the column in all the recordings, in its standard deviations."""
    rows, terms = [each.rows for each in recordings], np.zeros((0, TERM_SIZE))
    if given:
        terms = _curves(rows, y, given)
    local, interval = np.concatenate([each.local for each in rows]), usual_interval(recordings)
    stream = np.arange(len(rows)).repeat([len(each.x) for each in rows])
    # Rows with no time would be lost to the fit.
    if not interval or np.isfinite(y + local).sum() < 0.5 * np.isfinite(y).sum():
        return terms
    # Short periods come first, so a longer one is taken only for what they leave.
    left = y - fit_terms(terms, rows, y, robust=True)[2]
    known = np.flatnonzero(np.isfinite(left + local))
    # The time that the longest recording covers. A long gap or a wild time adds little.
    steps = np.abs(np.diff(local[known])).clip(max=max(4 * DAY, 4 * interval))
    span = interval + np.bincount(stream[known][1:], steps * (np.diff(stream[known]) == 0), 1).max()
    for name, period in PERIODS.items():
        if period < 2 * interval or len(known) < 21 or span < _FEWEST_PERIODS * period:
            continue
        turn = np.unique(stream[known] * 1e9 + local[known] // period, return_inverse=True)[1]
        own = _less_running_mean(left[known], stream[known], round(period / interval))
        least, found = _GAIN * np.abs(own - np.median(own)).mean() - NOTHING, None
        for each in _cycles(name, interval, float(np.median(local[known] % interval))):
            if (error := _error(own, places(each, rows)[known], each, turn)) < least:
                least, found = _FINER * error - NOTHING, each
        if found is not None:
            terms = np.vstack([terms, found])
            left = y - fit_terms(terms, rows, y, robust=True)[2]
    return _without_spare(terms)


def _cycles(name: str, interval: float, offset: float) -> Iterator[Floats]:
    """Knots fall on the rows' own times, so that a sharp edge stays sharp."""
    period = PERIODS[name]
    if name == "monthly":
        # The second counts from a week before the month's end, so that its last days line up.
        yield from (term(MONTHLY, origin, period, 30) for origin in (0, -7 * DAY))
        return
    for pieces in sorted({*_PIECES[name], min(round(period / interval), _PIECES[name][-1])}):
        if period / pieces > 0.99 * interval:
            yield term(CYCLE, offset, period, pieces)


def _without_spare(terms: Floats) -> Floats:
    """A cycle adds nothing to a longer one that has a knot wherever it has."""
    spacing = terms[:, WIDTH] / terms[:, PIECES]
    cycle = terms[:, KIND] == CYCLE
    within = (terms[:, WIDTH] % terms[:, [WIDTH]] == 0) & (spacing[:, None] % spacing == 0)
    return terms[(within & cycle & cycle[:, None]).sum(1) <= 1]


def _less_running_mean(y: Floats, stream: Ints, window: int) -> Floats:
    at, sums = np.arange(len(y)), np.append(0, y.cumsum())
    begins, ends = stream.searchsorted(stream), stream.searchsorted(stream, "right")
    first = np.maximum(np.minimum(at - window // 2, ends - window), begins)
    stop = np.minimum(first + window, ends)
    return np.asarray(y - (sums[stop] - sums[first]) / (stop - first))


def _error(y: Floats, place: Floats, numbers: Floats, turn: Ints) -> float:
    """The mean error when each period is predicted from the others, a quarter of them at a time."""
    knots = int(numbers[PIECES]) + (numbers[KIND] == MONTHLY)
    knot, fold = np.rint(place).astype(int) % knots, turn % 4
    cell, shape = fold * knots + knot, (4, knots)
    counts = np.bincount(cell, minlength=4 * knots).reshape(shape)
    others, heights, due = counts.sum(0) - counts, np.zeros(shape), np.zeros((4, len(y)))
    below = np.floor(place).astype(int)
    for robust in (False, True, True):
        errors = y - due
        if robust:
            most = 3 * np.abs(errors[:, :: 1 + len(y) // 1000]).mean()
            errors = errors.clip(-most, most)
        for k in range(4):
            heights[k] += np.bincount(knot, errors[k] * (fold != k), knots) / others[k].clip(1)
        if not robust:
            # One wild period would spoil a mean, so the first guess is the median of the quarters.
            means = np.bincount(cell, y, 4 * knots).reshape(shape) / counts.clip(1)
            full = (counts > 0).all(0)
            for k in range(4):
                heights[k, full] = np.median(np.delete(means, k, 0)[:, full], axis=0)
        due = heights[:, below % knots] * (1 + below - place) + heights[:, (below + 1) % knots] * (
            place - below
        )
    errors = y - due[fold, np.arange(len(y))]
    return float(np.abs(errors - np.median(errors)).mean())


def _curves(rows: Sequence[Rows], y: Floats, given: Sequence[int]) -> Floats:
    """A straight line in each. Then more pieces, and products of two, as far as BIC allows."""

    def curve(pieces: int, *columns: int) -> Floats:
        values = places(term(GIVEN, 0, 1, 1, *columns), rows)
        values = values[np.isfinite(values + y)]
        low, high = (values.min(), values.max()) if len(values) else (0, 1)
        return term(GIVEN, low, high - low or 1, pieces, *columns)

    def cost(terms: list[Floats]) -> float:
        left = y - fit_terms(np.array(terms), rows, y, robust=False)[2]
        parts = np.split(left, np.cumsum([len(each.x) for each in rows]))
        parts = [own - own.mean() for part in parts if len(own := part[np.isfinite(part)])]
        left = np.concatenate([np.zeros(1), *parts])
        knots = sum(each[PIECES] for each in terms)
        return float(len(left) * np.log(left.var() + 1e-20) + knots * np.log(len(left)))

    terms = [curve(1, column) for column in given]
    least = cost(terms)
    for pair in itertools.combinations(given, 2):
        if (own := cost(tried := [*terms, curve(1, *pair)])) < least:
            terms, least = tried, own
    for pieces, (k, column) in itertools.product((2, 4, 8, 16, 32), enumerate(given)):
        if (own := cost(tried := [*terms[:k], curve(pieces, column), *terms[k + 1 :]])) < least:
            terms, least = tried, own
    return np.array(terms)

"""The part of a column that its cycles and the given columns explain.

It is a sum of *terms*. Each is a curve of straight pieces over one coordinate: the place in a
period, the day of the month, a given column, or the product of two. A term is a row of numbers,
and the *heights* of all the terms' knots follow one another in one vector.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cpid._archive import insist
from cpid._evidence.protocol import Rows
from cpid._jit import inline, leaf
from cpid._types import Floats

# A term's numbers. Its PIECES cover WIDTH from ORIGIN. OTHER is a second COLUMN, or -1. LOW and
# HIGH are its least and greatest heights.
KIND, COLUMN, OTHER, ORIGIN, WIDTH, PIECES, LOW, HIGH, TERM_SIZE = range(9)
CYCLE, MONTHLY, GIVEN = range(3)

DAY = 86_400.0
PERIODS = {
    "quarter-hourly": 900.0,
    "hourly": 3600.0,
    "daily": DAY,
    "weekly": 7 * DAY,
    "monthly": 365.2425 * DAY / 12,
    "yearly": 365.2425 * DAY,
}


def term(kind: int, origin: float, width: float, pieces: int, *columns: int) -> Floats:
    return np.array([kind, *(*columns, -1, -1)[:2], origin, width, pieces, 0, 0], float)


def packed(terms: Floats, heights: Floats) -> Floats:
    """The number of terms, and then each one's numbers followed by its heights."""
    parts = np.split(heights, np.cumsum(terms[:, PIECES] + 1).astype(int))
    return np.concatenate([[len(terms)], *map(np.append, terms, parts)])


def check(terms: Floats, heights: Floats, width: int) -> None:
    insist(terms.shape[1:] == (TERM_SIZE,) and np.isfinite(terms).all())
    insist((terms[:, PIECES] >= 1).all() and not (terms[:, PIECES] % 1).any())
    insist(heights.shape == ((terms[:, PIECES] + 1).sum(),))
    insist(np.isin(terms[:, KIND], (CYCLE, MONTHLY, GIVEN)).all())
    given = terms[terms[:, KIND] == GIVEN]
    insist((given[:, COLUMN] >= 0).all() and (given[:, [COLUMN, OTHER]] < width).all())


def cycle_names(terms: Floats) -> list[str]:
    periods = terms[terms[:, KIND] != GIVEN, WIDTH]
    return [name for name, period in PERIODS.items() if period in periods]


def describe(terms: Floats) -> list[str]:
    cycles = [f"{'an' if name == 'hourly' else 'a'} {name} cycle" for name in cycle_names(terms)]
    given = ["less what the given columns explain"] * bool((terms[:, KIND] == GIVEN).any())
    return [f"with {' and '.join(cycles)}"] * bool(cycles) + given


@inline
def _day_of_month(seconds: float) -> float:
    """From 0. Years that begin in March have months of 153 days in five, and leap days last."""
    days = np.floor(seconds / DAY) + 719_468
    days -= 146_097 * np.floor(days / 146_097)
    days -= 36_524 * min(np.floor(days / 36_524), 3.0)
    days -= 1461 * np.floor(days / 1461)
    days -= 365 * min(np.floor(days / 365), 3.0)
    return float(days - np.floor((153 * np.floor((5 * days + 2) / 153) + 2) / 5))


@inline
def _place(p: Floats, at: int, x: Floats, row: int, local: float) -> float:
    """In pieces from the first knot of the term at `p[at]`."""
    if p[at + KIND] == MONTHLY:
        return _day_of_month(local - p[at + ORIGIN])
    if p[at + KIND] == CYCLE:
        periods = (local - p[at + ORIGIN]) / p[at + WIDTH]
        return float((periods - np.floor(periods)) * p[at + PIECES])
    value = x[row, int(p[at + COLUMN])]
    if p[at + OTHER] >= 0:
        value *= x[row, int(p[at + OTHER])]
    return float((value - p[at + ORIGIN]) / p[at + WIDTH] * p[at + PIECES])


@inline
def explained(p: Floats, at: int, x: Floats, row: int, local: float) -> tuple[float, float]:
    """The least and the most that the terms packed at `p[at]` may add to a row.

    They differ if it has no time, or if a given value is beyond those of training. They are NaN if
    a given value is missing.
    """
    low = high = 0.0
    count, at = int(p[at]), at + 1
    for _ in range(count):
        place, pieces = _place(p, at, x, row, local), p[at + PIECES]
        if math.isfinite(place):
            inside = min(max(place, 0.0), pieces)
            knot = int(min(inside, pieces - 1))
            height = p[at + TERM_SIZE + knot]
            slope = p[at + TERM_SIZE + knot + 1] - height
            height, doubt = height + slope * (place - knot), abs(slope * (place - inside)) / 2
            low, high = low + height - doubt, high + height + doubt
        elif p[at + KIND] == GIVEN:
            return np.nan, np.nan
        else:
            low, high = low + p[at + LOW], high + p[at + HIGH]
        at += TERM_SIZE + int(pieces) + 1
    return low, high


@leaf
def _add(p: Floats, x: Floats, local: Floats, out: Floats) -> None:
    for row in range(len(out)):
        low, high = explained(p, 0, x, row, local[row])
        out[row] = (low + high) / 2


def added(numbers: Floats, rows: Rows) -> Floats:
    """What packed terms add to each row."""
    x, local = np.ascontiguousarray(rows.x), np.ascontiguousarray(rows.local)
    _add(numbers, x, local, out := np.empty(len(x)))
    return out


@leaf
def _places(numbers: Floats, x: Floats, local: Floats, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = _place(numbers, 0, x, row, local[row])


def places(numbers: Floats, recordings: Sequence[Rows]) -> Floats:
    """One term's, for all the recordings' rows in turn."""
    found = [np.empty(len(rows.x)) for rows in recordings]
    for rows, out in zip(recordings, found, strict=True):
        _places(numbers, np.ascontiguousarray(rows.x), np.ascontiguousarray(rows.local), out)
    return np.concatenate(found)


def fit_terms(
    terms: Floats, recordings: Sequence[Rows], y: Floats, robust: bool
) -> tuple[Floats, Floats, Floats]:
    """The terms with their ranges, their heights, and what they add to each of `y`, 0 on average.

    By least squares, with Huber's weights if `robust`. Beside the terms each recording has a level
    that may change once in the longest period, so that drift is not taken for part of a cycle.
    """
    if not len(terms):
        return terms, np.zeros(0), np.zeros(len(y))
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    where = [places(each, recordings) for each in terms]
    placed = np.isfinite(sum(where))
    known, pieces = placed & np.isfinite(y), terms[:, PIECES].astype(int).tolist()
    where.append(_slow_places(terms, recordings))
    pieces.append(int(where[-1].max()) + 1)
    design = _design([np.nan_to_num(each) for each in where], pieces)
    # Knots with no rows near them follow their neighbours: in a straight line, for a given column.
    orders = [*(1 + (terms[:, KIND] == GIVEN) * (terms[:, PIECES] > 1)), 1]
    bends = sparse.block_diag([_differences(*each) for each in zip(pieces, orders, strict=True)])
    penalty = 1e-3 * (bends.T @ bends) + 1e-9 * sparse.identity(design.shape[1])
    own, y, weights = design[known], y[known], np.ones(known.sum())
    for _ in range(3 if robust else 1):
        pulled = own.multiply(weights[:, None]).T
        heights = spsolve((pulled @ own + penalty).tocsc(), pulled @ y)
        errors = np.abs(y - own @ heights) + 1e-9
        weights = (2 * np.median(errors) / errors).clip(max=1) if len(y) else weights
    *parts, level = np.split(heights, np.cumsum(pieces)[:-1] + np.arange(1, len(pieces)))
    *masses, _ = np.split(own.T @ np.ones(len(y)), np.cumsum([len(part) for part in parts]))
    terms, level[:] = terms.copy(), 0
    for numbers, part, mass in zip(terms, parts, masses, strict=True):
        if numbers[KIND] == CYCLE:
            part[[0, -1]] = np.average(part[[0, -1]], weights=mass[[0, -1]] + 1e-9)
        part -= np.average(part, weights=mass + 1e-9)
        numbers[[LOW, HIGH]] = part.min(), part.max()
    return terms, np.concatenate(parts), np.where(placed, design @ heights, np.nan)


def _slow_places(terms: Floats, recordings: Sequence[Rows]) -> Floats:
    """Each recording has knots of its own, a period apart. Wild times and gaps add only two."""
    period, found, first = terms[terms[:, KIND] != GIVEN, WIDTH].max(initial=0), [], 0.0
    for rows in recordings:
        steps = np.nan_to_num(np.abs(np.diff(rows.local, prepend=rows.local[:1])))
        found.append(first + (steps / (period or np.inf)).clip(max=2).cumsum())
        first = np.floor(found[-1].max(initial=first)) + 2
    return np.concatenate(found)


def _design(where: Sequence[Floats], pieces: Sequence[int]) -> Any:
    """Each row's weights on the two knots about it, for each term."""
    from scipy import sparse

    columns, weights, first = [], [], 0
    for place, count in zip(where, pieces, strict=True):
        knot = place.clip(0, count - 1).astype(int)
        columns += [first + knot, first + knot + 1]
        weights += [1 + knot - place, place - knot]
        first += count + 1
    starts = np.arange(len(where[0]) + 1) * len(columns)
    entries = np.ravel(weights, "F"), np.ravel(columns, "F"), starts
    return sparse.csr_array(entries, shape=(len(where[0]), first))


def _differences(pieces: int, order: int) -> Any:
    from scipy import sparse

    weights = [-1.0, 1.0] if order == 1 else [1.0, -2.0, 1.0]
    return sparse.diags(weights, range(order + 1), shape=(pieces + 1 - order, pieces + 1))

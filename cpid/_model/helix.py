"""Signals for one continuous variable: points that wind round the curve of its likelihoods.

Any M + 1 of them in a row are the corners of a thin cell, and those cells enclose the curve. So
each bin can be split over a few signals close to it, which adds a little information, or be
reported as the nearest signal, which loses a little. A mesh needs several times as many signals
for the same gap, as its cells are as wide as they are long.

The shape only steers: a bin is kept if it is found to lie in a cell, and is otherwise left over.
But the proof in a rule file names a helix by its length, so a new shape needs a new name there.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cpid._model.bins import Bins, Signals, bins, directions
from cpid._model.space import Space
from cpid._types import Bools, Floats, Ints

# The radius allows this much for the curve's bend along a cell, and for the width of a bin.
_BEND, _WIDTH = 0.1, 1.1
# In logs. Further out, a cell would be too long to follow the curve.
_WIDEST = 2.0
# A state's ratio counts as this power of its share of the likelihood.
_RELEVANCE = 0.15
_ROUNDING = 2.0**-49

_bins = lru_cache(maxsize=6)(bins)


@lru_cache(maxsize=24)
def helix(space: Space, detail: int, count: int) -> tuple[Signals, Bins]:
    """About `count` signals, which may be 0, and the bins that they do not stand for."""
    every, size = _bins(space, detail), len(space.laws)
    if not count:
        return Signals(np.empty((0, size)), np.empty(0), np.empty((0, size))), every
    points, place = _wind(every, count)
    first, weights, inside = _split(points, every.richer, place.repeat(size))
    held = inside.reshape(-1, size).all(1)
    kept, nearest = held.repeat(size), place[held].round().astype(int)
    corners = first[kept, None] + np.arange(size)
    mass = np.bincount(corners.ravel(), weights[kept].ravel(), len(points))
    poorer = np.column_stack([np.bincount(nearest, f, len(points)) for f in every.poorer[held].T])
    used = (mass > 0) | poorer.any(1)
    rest = every._replace(richer=every.richer[~kept], poorer=every.poorer[~held])
    return Signals(points[used], mass[used].astype(float), poorer[used].astype(float)), rest


def _wind(every: Bins, count: int) -> tuple[Floats, Floats]:
    """The points, and each bin's place among them: NaN if it is too far out to be held."""
    (length, size), logs = every.poorer.shape, _logs(every.poorer)
    steps, shares = np.gradient(logs, axis=0), directions(directions(every.poorer) ** _RELEVANCE)
    squares = (shares * (steps - (shares * steps).sum(1, keepdims=True)) ** 2).sum(1)
    # The gap is the mass times the squared spacing, and the cube root makes its sum least.
    spans = np.cbrt(every.poorer.sum(1) * np.minimum(squares, 1)) + 1e-100
    place = (spans.cumsum() - spans / 2) * (count / spans.sum())
    centres = np.column_stack([np.interp(np.arange(count + 1), place, column) for column in logs.T])
    # It runs on past both ends, since a curve may end where it has mass.
    centres, place = (
        np.pad(centres, ((size, size), (0, 0)), "reflect", reflect_type="odd"),
        place + size,
    )
    nearest, widths, tangents = (
        place.round().astype(int),
        np.zeros(len(centres)),
        np.gradient(centres, axis=0),
    )
    away = _logs(every.richer).reshape(length, size, size) - logs[:, None]
    own = np.sqrt(np.einsum("nki,nki->nk", away, away)).max(1)
    np.maximum.at(widths, nearest, np.where(own < _WIDEST, own, 0))
    widths = sliding_window_view(np.pad(widths, 2), 5).max(1)
    radius = _BEND * (size - 1) ** 2 * (tangents**2).sum(1) + _WIDTH * (size - 2) * widths
    points = centres + np.minimum(radius, _WIDEST)[:, None] * _normals(tangents)
    points = directions(np.exp(points - points.max(1, keepdims=True)))
    return points, np.where(radius[nearest] < _WIDEST, place, np.nan)


def _logs(vectors: Floats) -> Floats:
    """Less their mean, as only the ratios matter."""
    size = vectors.shape[1]
    return np.asarray(np.log(vectors + 1e-300) @ (np.eye(size) - 1 / size))


def _normals(tangents: Floats) -> Floats:
    """Unit vectors across the curve, which point at the corners of a regular simplex in turn."""
    count, m = len(tangents), tangents.shape[1] - 1
    ahead = tangents @ _contrasts(m + 1).T + 1e-100
    ahead /= np.linalg.norm(ahead, axis=1, keepdims=True)
    turns = np.column_stack([np.zeros(m), _contrasts(m).T / np.sqrt(1 - 1 / m)])
    # They start across the first axis. A reflection carries them from each tangent to the next.
    before = np.vstack([np.copysign(np.eye(m)[0], ahead[0, 0]), ahead[:-1]])
    axes = (before + ahead) / (np.linalg.norm(before + ahead, axis=1, keepdims=True) + 1e-100)
    frames = list(accumulate(np.eye(m) - 2 * axes[:, None] * axes[..., None], np.matmul))
    return np.asarray(
        np.einsum("nj,njk->nk", turns[np.arange(count) % m], frames) @ _contrasts(m + 1)
    )


def _contrasts(size: int) -> Floats:
    """Helmert's orthonormal rows, which each sum to 0."""
    k = np.arange(1, size)[:, None]
    return np.asarray((np.tri(size - 1, size) - k * np.eye(size - 1, size, 1)) / np.sqrt(k * k + k))


def _split(points: Floats, vectors: Floats, place: Floats) -> tuple[Ints, Floats, Bools]:
    """Each vector as a sum over a cell: the first corner, the weights, and whether one fits."""
    size = points.shape[1]
    cells = sliding_window_view(points, size, axis=0)
    scales = 1 / (cells.max(2) + 1e-200)
    inverses = np.linalg.pinv(cells * scales[..., None]) * scales[:, None]
    first, weights = np.zeros(len(vectors), int), np.zeros(vectors.shape)
    inside = np.zeros(len(vectors), bool)
    for shift in (0, 1, -1):
        left = np.flatnonzero(~inside & ~np.isnan(place))
        tried = (place[left] - size / 2 + 1 + shift).astype(int).clip(0, len(cells) - 1)
        corners, inverse = cells.take(tried, axis=0), inverses.take(tried, axis=0)
        miss = wanted = vectors.take(left, axis=0)
        found = np.zeros(wanted.shape)
        for _ in range(2):  # The second pass restores the digits that a thin cell loses.
            found += np.einsum("nki,ni->nk", inverse, miss)
            miss = wanted - np.einsum("nik,nk->ni", corners, found)
        first[left], weights[left] = tried, found
        inside[left] = ((found >= 0) & (np.abs(miss) <= _ROUNDING * wanted)).all(1)
    return first, weights, inside

"""The few of many planes that bound a stopping region."""

import numpy as np

from cpid._solver import constants
from cpid._solver.kernels.facets import slopes, undominated, upper_chain
from cpid._types import Floats, Ints


def facets(planes: Floats, a: Floats, j: int, corner: int) -> Floats:
    """Planes that leave the same set {pi: h_j(pi) <= every plane} as all of them, shuffled.

    `corner` is a state in which decision j costs nothing. Divided by its probability, a plane is
    the constraint w . y <= 1 on y >= 0. That is implied by the others if w is dominated by a mean
    of theirs, so only the upper side of their convex hull matters.
    """
    m = planes.shape[1] - 1
    w, index = np.empty((len(planes), m)), np.empty(len(planes), np.int64)
    count = slopes(planes, np.array(a[:, j]), corner, w, index)
    w, index = w[:count], index[:count]
    if len(w) > 4 * m and m < constants.MOST_FOR_HULLS:
        near = undominated(w)
        w, index = w.take(near, axis=0), index[near]
        if m == 1:
            index = index[[w.argmax()]]
        elif m == 2:
            index = index[upper_chain(w)]
        else:
            index = index[_upper_hull(w)]
    scatter = np.argsort(np.arange(len(index)) * 0.6180339887 % 1)
    return planes[index[scatter]]


def _upper_hull(w: Floats) -> Ints:
    """The hull's vertices that may face the positive orthant."""
    from scipy.spatial import ConvexHull, QhullError

    # A projective map keeps the hull, and keeps a few huge slopes from swamping its precision.
    scaled = w / np.maximum(w.max(0), 1)
    scaled /= w.shape[1] + 1 - scaled.sum(1, keepdims=True)
    # The images of the points at minus infinity along each axis hide the side that is dominated.
    try:
        hull = ConvexHull(np.vstack([scaled, -np.eye(w.shape[1])]), qhull_options="QJ")
    except QhullError:
        return np.arange(len(w))
    return np.asarray(hull.vertices[hull.vertices < len(w)])

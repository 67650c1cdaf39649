"""Sets of planes: their lower envelope, and the few of them that bound a stopping region."""

import numpy as np

from cpid._jit import kernel, reduction
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

# Above this M, convex hulls are too slow and keep too much.
MOST_EXACT = 4
_BLOCK = 256


def lowest(planes: Floats, beliefs: Floats) -> Floats:
    """The least of plane . pi at each belief; 1e300 if there are no planes."""
    out = np.empty(len(beliefs))
    columns = np.zeros((max(4, planes.shape[1]), len(planes)))
    columns[: planes.shape[1]] = planes.T
    cost = 20 + columns.size / 16
    in_ranges(lambda a, b: _lowest(columns, beliefs[a:b], out[a:b]), len(out), cost)
    return out


@kernel
def _lowest(columns: Floats, beliefs: Floats, out: Floats) -> None:
    size = beliefs.shape[1]
    points, sums = np.zeros((len(columns), _BLOCK)), np.empty(_BLOCK)
    for first in range(0, len(beliefs), _BLOCK):
        least = out[first : first + _BLOCK]
        for n in range(len(least)):
            least[n] = 1e300
            for i in range(size):
                points[i, n] = beliefs[first + n, i]
        _lower_to(least, columns, points, sums)


@reduction
def _lower_to(least: Floats, columns: Floats, points: Floats, sums: Floats) -> None:
    for k in range(columns.shape[1]):
        w, x, y, z = columns[0, k], columns[1, k], columns[2, k], columns[3, k]
        if len(columns) == 4:
            for n in range(len(least)):
                value = w * points[0, n] + x * points[1, n] + y * points[2, n] + z * points[3, n]
                least[n] = value if value < least[n] else least[n]
            continue
        for n in range(len(least)):
            sums[n] = 0.0
        for i in range(len(columns)):
            for n in range(len(least)):
                sums[n] += columns[i, k] * points[i, n]
        for n in range(len(least)):
            least[n] = sums[n] if sums[n] < least[n] else least[n]


def facets(planes: Floats, a: Floats, j: int) -> Floats:
    """Planes that leave the same set {pi: h_j(pi) <= every plane} as all of them, shuffled.

    Dividing by pi_j, a plane is the constraint w . y <= 1 on y >= 0. It is implied by the others
    if w is dominated by a mean of theirs, so only the upper side of their convex hull matters.
    """
    w, index = _slopes(planes, np.array(a[:, j]), j + 1)
    m = w.shape[1]
    if len(w) > 4 * m and m <= MOST_EXACT:
        if m == 1:
            index = index[[w.argmax()]]
        elif m == 2:
            index = index[_upper_chain(w, np.argsort(-w[:, 0]))]
        else:
            index = index[_upper_hull(w)]
    scatter = np.argsort(np.arange(len(index)) * 0.6180339887 % 1)
    return planes[index[scatter]]


@kernel
def _slopes(planes: Floats, stopping: Floats, corner: int) -> tuple[Floats, Ints]:
    """w for each plane that lies below h_j somewhere, and its index."""
    size = planes.shape[1]
    w, index = np.empty((len(planes), size - 1)), np.empty(len(planes), np.int64)
    count = 0
    for k in range(len(planes)):
        cuts, scale = False, 1 / max(planes[k, corner], 1e-200)
        for i in range(size - 1):
            other = i + (i >= corner)
            w[count, i] = (stopping[other] - planes[k, other]) * scale
            cuts |= w[count, i] > 0
        index[count] = k
        count += cuts
    return w[:count], index[:count]


@kernel
def _upper_chain(w: Floats, from_right: Ints) -> Ints:
    """In the plane: the hull's vertices from the rightmost point to the highest."""
    chain, count = np.empty(len(w), np.int64), 0
    for k in from_right:
        if count and w[k, 1] <= w[chain[count - 1], 1]:
            continue
        while count > 1:
            near, far = w[chain[count - 1]], w[chain[count - 2]]
            if (near[0] - far[0]) * (w[k, 1] - far[1]) > (near[1] - far[1]) * (w[k, 0] - far[0]):
                break
            count -= 1
        chain[count] = k
        count += 1
    return chain[:count]


def _upper_hull(w: Floats) -> Ints:
    """The hull's vertices that may face the positive orthant."""
    from scipy.spatial import ConvexHull, QhullError

    # A projective map keeps the hull, and keeps a few huge slopes from swamping its precision.
    scaled = w / np.maximum(w.max(0), 1e-9 * np.abs(w).max(0) + 1e-300)
    scaled /= w.shape[1] + 1 - scaled.sum(1, keepdims=True)
    # The images of the points at minus infinity along each axis hide the side that is dominated.
    try:
        hull = ConvexHull(np.vstack([scaled, -np.eye(w.shape[1])]), qhull_options="QJ")
    except QhullError:
        return np.arange(len(w))
    return np.asarray(hull.vertices[hull.vertices < len(w)])

"""The few of many planes that bound a stopping region."""

import numpy as np

from cpid._jit import kernel
from cpid._types import Floats, Ints

# Above this M, convex hulls are too slow and keep too much.
MOST_EXACT = 4


def facets(planes: Floats, a: Floats, j: int) -> Floats:
    """Planes that leave the same set {pi: h_j(pi) <= every plane} as all of them, shuffled.

    Dividing by pi_j, a plane is the constraint w . y <= 1 on y >= 0. It is implied by the others
    if w is dominated by a mean of theirs, so only the upper side of their convex hull matters.
    """
    w, index = _slopes(planes, np.array(a[:, j]), j + 1)
    m = w.shape[1]
    if len(w) > 4 * m and m <= MOST_EXACT:
        near = _undominated(w)
        w, index = w.take(near, axis=0), index[near]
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
def _undominated(w: Floats) -> Ints:
    """Leave out the points that a grid shows to be below another in every coordinate."""
    count, axes = len(w), w.shape[1] - 1
    ticks = int((count / 4) ** (1 / max(axes, 1))) + 2
    cell = np.zeros(count, np.int64)
    for i in range(axes):
        scale = 1e-300
        for n in range(count):
            scale = max(scale, w[n, i])
        for n in range(count):
            # This never falls as w rises, even after rounding. The last tick is left empty.
            tick = (ticks - 1.001) / (2 - w[n, i] / scale)
            cell[n] = cell[n] * ticks + int(tick)
    highest = np.full(ticks**axes, -np.inf)
    for n in range(count):
        highest[cell[n]] = max(highest[cell[n]], w[n, axes])
    diagonal = 0
    for i in range(axes):
        stride = ticks**i
        diagonal += stride
        for k in range(len(highest) - stride - 1, -1, -1):
            if k // stride % ticks < ticks - 1:
                highest[k] = max(highest[k], highest[k + stride])
    kept = 0
    for n in range(count):
        beaten = highest[cell[n] + diagonal] > w[n, axes]
        cell[kept] = n
        kept += not beaten
    return cell[:kept]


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
    scaled = w / np.maximum(w.max(0), 1)
    scaled /= w.shape[1] + 1 - scaled.sum(1, keepdims=True)
    # The images of the points at minus infinity along each axis hide the side that is dominated.
    try:
        hull = ConvexHull(np.vstack([scaled, -np.eye(w.shape[1])]), qhull_options="QJ")
    except QhullError:
        return np.arange(len(w))
    return np.asarray(hull.vertices[hull.vertices < len(w)])

"""Pruning planes by their slopes, as `planes.facets` describes."""

import numpy as np

from cpid._jit import leaf
from cpid._types import Floats, Ints


@leaf
def slopes(planes: Floats, stopping: Floats, corner: int, w: Floats, index: Ints) -> int:
    """Write w for each plane that lies below h_j somewhere, and its index; return their number."""
    size, count = planes.shape[1], 0
    for k in range(len(planes)):
        cuts, scale = False, 1 / max(planes[k, corner], 1e-200)
        for i in range(size - 1):
            other = i + (i >= corner)
            w[count, i] = (stopping[other] - planes[k, other]) * scale
            cuts |= w[count, i] > 0
        index[count] = k
        count += cuts
    return count


def undominated(w: Floats) -> Ints:
    """Leave out the points that a grid shows to be below another in every coordinate."""
    count, axes = len(w), w.shape[1] - 1
    ticks = int((count / 4) ** (1 / max(axes, 1))) + 2
    cell = np.zeros(count, np.int64)
    return cell[: _by_grid(w, ticks, cell, np.full(ticks**axes, -np.inf))]


@leaf
def _by_grid(w: Floats, ticks: int, cell: Ints, highest: Floats) -> int:
    """Return how many points are kept, and list them at the start of `cell`."""
    count, axes = len(w), w.shape[1] - 1
    for i in range(axes):
        scale = 1e-300
        for n in range(count):
            scale = max(scale, w[n, i])
        for n in range(count):
            # This never falls as w rises, even after rounding. The last tick is left empty.
            tick = (ticks - 1.001) / (2 - w[n, i] / scale)
            cell[n] = cell[n] * ticks + int(tick)
    for n in range(count):
        highest[cell[n]] = max(highest[cell[n]], w[n, axes])
    diagonal, stride = 0, 1
    for _ in range(axes):
        diagonal += stride
        for k in range(len(highest) - stride - 1, -1, -1):
            if k // stride % ticks < ticks - 1:
                highest[k] = max(highest[k], highest[k + stride])
        stride *= ticks
    kept = 0
    for n in range(count):
        beaten = highest[cell[n] + diagonal] > w[n, axes]
        cell[kept] = n
        kept += not beaten
    return kept


def upper_chain(w: Floats) -> Ints:
    """In the plane: the hull's vertices from the rightmost point to the highest."""
    order = np.argsort(-w[:, 0])
    return order[: _keep_hull(w, order)]


@leaf
def _keep_hull(w: Floats, chain: Ints) -> int:
    count = 0
    for n in range(len(chain)):
        k = chain[n]
        if count and w[k, 1] <= w[chain[count - 1], 1]:
            continue
        while count > 1:
            near, far = w[chain[count - 1]], w[chain[count - 2]]
            if (near[0] - far[0]) * (w[k, 1] - far[1]) > (near[1] - far[1]) * (w[k, 0] - far[0]):
                break
            count -= 1
        chain[count] = k
        count += 1
    return count

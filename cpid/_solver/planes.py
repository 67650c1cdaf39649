"""The lower envelope of a set of planes."""

import numpy as np

from cpid._jit import kernel
from cpid._simd import Lanes, fma, full, load, minimum, store
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

_LANES = (0,) * 32
_RUN = 96


def lowest(planes: Floats, beliefs: Floats) -> Floats:
    """The least of plane . pi at each belief; 1e300 if there are no planes."""
    return _search(planes, beliefs, locate=False)[0]


def which_lowest(planes: Floats, beliefs: Floats) -> Ints:
    """The plane that is lowest at each belief."""
    return _search(planes, beliefs, locate=True)[1]


def _search(planes: Floats, beliefs: Floats, *, locate: bool) -> tuple[Floats, Ints]:
    planes, heights = np.ascontiguousarray(planes), np.full(len(beliefs), 1e300)
    which = np.zeros(len(beliefs) * locate, int)

    def search(a: int, b: int) -> None:
        _lowest(planes, beliefs[a:b], heights[a:b], which[a:b], _LANES)

    in_ranges(search, len(beliefs), 20 + planes.size / 25)
    return heights, which


@kernel
def _lowest(planes: Floats, beliefs: Floats, out: Floats, which: Ints, lanes: Lanes) -> None:
    size, block = beliefs.shape[1], len(lanes)
    points, least = np.zeros((max(size, 3), block)), np.empty((1, block))
    # To find the plane too, note which run of planes was lowest, and search that run again.
    run = _RUN if len(which) else max(len(planes), 1)
    for first in range(0, len(beliefs), block):
        count = min(block, len(beliefs) - first)
        for n in range(count):
            for i in range(size):
                points[i, n] = beliefs[first + n, i]
        # The block's first three coordinates stay in registers while the planes go by.
        x, y, z = load(points, 0, lanes), load(points, 1, lanes), load(points, 2, lanes)
        for start in range(0, len(planes), run):
            best = full(1e300, lanes)
            for k in range(start, min(start + run, len(planes))):
                height = fma(planes[k, min(2, size - 1)], z, fma(planes[k, 1], y, planes[k, 0] * x))
                for i in range(3, size):
                    height = fma(planes[k, i], load(points, i, lanes), height)
                best = minimum(best, height)
            store(least, 0, best)
            for n in range(count):
                if least[0, n] < out[first + n]:
                    out[first + n] = least[0, n]
                    if len(which):
                        which[first + n] = start
    for n in range(len(which)):
        start, lowest_yet = which[n], np.inf
        for k in range(start, min(start + run, len(planes))):
            value = 0.0
            for i in range(size):
                value += planes[k, i] * beliefs[n, i]
            if value < lowest_yet:
                which[n], lowest_yet = k, value

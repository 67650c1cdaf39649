"""The lower envelope of a set of planes."""

import numpy as np

from cpid._jit import inline, kernel
from cpid._jit.simd import Lanes, as_bits, fma, full, load, minimum, store, trailing_zeros, where
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

_LANES = (0,) * 32
_RUN = 96
_PLANES = (0,) * 16
# Lines of beliefs are worth following if they are this long on average, and the planes this many.
_LONG_LINE, _MANY = 16, 1000


def lowest(planes: Floats, beliefs: Floats) -> Floats:
    """The least of plane . pi at each belief; 1e300 if there are no planes."""
    if len(planes) < _MANY or len(starts := _line_starts(beliefs)) > len(beliefs) / _LONG_LINE:
        return _search(planes, beliefs, locate=False)[0]
    order = np.argsort(planes[:, 0] - planes[:, -1])
    padding = np.full(-len(order) % len(_PLANES), order[-1])
    columns = np.ascontiguousarray(planes.take(np.append(order, padding), axis=0).T)
    heights = np.empty(len(beliefs))

    def search(a: int, b: int) -> None:
        _lowest_on_lines(columns, beliefs, starts[a : b + 1], heights)

    in_ranges(search, len(starts) - 1, len(planes))
    return heights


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


@kernel
def _line_starts(beliefs: Floats) -> Ints:
    """Split beliefs into *lines*, in which mass only moves from pi_0 to pi_M, as in a lattice."""
    starts, count, last = np.zeros(len(beliefs) + 1, np.int64), 1, beliefs.shape[1] - 1
    for n in range(1, len(beliefs)):
        first = starts[count - 1]
        gained, lost = beliefs[n, last] - beliefs[first, last], beliefs[first, 0] - beliefs[n, 0]
        follows = beliefs[n, last] > beliefs[n - 1, last] and abs(gained - lost) < 1e-15
        for i in range(1, last):
            follows &= beliefs[n, i] == beliefs[first, i]
        starts[count] = n
        count += not follows
    starts[count] = len(beliefs)
    return starts[: count + 1]


@kernel
def _lowest_on_lines(columns: Floats, beliefs: Floats, starts: Ints, out: Floats) -> None:
    """The planes are sorted by how fast they fall along a line, so the lowest comes ever later.

    Each belief then has only to search between the answers for two others, found by bisection.
    """
    last_block = columns.shape[1] // len(_PLANES) - 1
    found, lanes = np.empty(len(beliefs), np.int64), np.empty((2, len(_PLANES)))
    for line in range(len(starts) - 1):
        first, stop, stride = starts[line], starts[line + 1], 1
        while 2 * stride <= stop - first:
            stride *= 2
        while stride:
            for n in range(first + stride - 1, stop, 2 * stride):
                low = found[n - stride] if n - stride >= first else 0
                high = found[n + stride] if n + stride < stop else last_block
                out[n], found[n] = _lowest_block(columns, beliefs[n], low, high, lanes)
            stride //= 2


@inline
def _lowest_block(
    columns: Floats, pi: Floats, low: int, high: int, lanes: Floats
) -> tuple[float, int]:
    """The least height in these blocks of planes and those between, and a block that has it."""
    blocks = columns.shape[1] // len(_PLANES)
    least, place = full(1e300, _PLANES), full(0.0, _PLANES)
    for block in range(low, high + 1):
        height = pi[0] * load(columns, block, _PLANES)
        for i in range(1, len(pi)):
            height = fma(pi[i], load(columns, i * blocks + block, _PLANES), height)
        least, place = minimum(height, least), where(height < least, block, place)
    store(lanes, 0, least)
    store(lanes, 1, place)
    best = 1e300
    for lane in range(len(_PLANES)):
        best = min(best, lanes[0, lane])
    return best, max(int(lanes[1, trailing_zeros(as_bits(least == best))]), low)

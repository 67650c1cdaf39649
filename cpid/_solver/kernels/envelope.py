"""Finding the lowest of many planes at many beliefs."""

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import as_bits, fma, full, load, minimum, scratch, store, trailing_zeros, where
from cpid._solver.kernels.tree import MOST_CORNERS
from cpid._types import Floats, Ints

_BLOCK, _RUN, _WIDTH = 32, 96, 16
_BELIEFS, PLANES, _ROOM = (0,) * _BLOCK, (0,) * _WIDTH, MOST_CORNERS * _BLOCK


@leaf
def lowest_anywhere(planes: Floats, beliefs: Floats, out: Floats, which: Ints) -> None:
    size, block, lanes = beliefs.shape[1], _BLOCK, _BELIEFS
    points, least = scratch(_ROOM, 0.0), scratch(_BLOCK, 0.0)
    for i in range(max(size, 3)):
        store(points, i, full(0.0, lanes))
    # To find the plane too, note which run of planes was lowest, and search that run again.
    run = _RUN if len(which) else max(len(planes), 1)
    for first in range(0, len(beliefs), block):
        count = min(block, len(beliefs) - first)
        for n in range(count):
            for i in range(size):
                points[i * block + n] = beliefs[first + n, i]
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
                if least[n] < out[first + n]:
                    out[first + n] = least[n]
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


def line_starts(beliefs: Floats) -> Ints:
    """Split beliefs into *lines*, in which mass only moves from pi_0 to pi_M, as in a lattice."""
    starts = np.zeros(len(beliefs) + 2, np.int64)
    return starts[: _find_lines(beliefs, starts) + 1]


@leaf
def _find_lines(beliefs: Floats, starts: Ints) -> int:
    count, last = 1, beliefs.shape[1] - 1
    for n in range(1, len(beliefs)):
        first = starts[count - 1]
        gained, lost = beliefs[n, last] - beliefs[first, last], beliefs[first, 0] - beliefs[n, 0]
        follows = beliefs[n, last] > beliefs[n - 1, last] and abs(gained - lost) < 1e-15
        for i in range(1, last):
            follows &= beliefs[n, i] == beliefs[first, i]
        starts[count] = n
        count += not follows
    starts[count] = len(beliefs)
    return count


@leaf
def lowest_on_lines(
    columns: Floats, beliefs: Floats, starts: Ints, found: Ints, out: Floats
) -> None:
    """The planes are sorted by how fast they fall along a line, so the lowest comes ever later.

    Each belief then has only to search between the answers for two others, found by bisection.
    """
    last_block = columns.shape[1] // len(PLANES) - 1
    for line in range(len(starts) - 1):
        first, stop, stride = starts[line], starts[line + 1], 1
        while 2 * stride <= stop - first:
            stride *= 2
        while stride:
            for n in range(first + stride - 1, stop, 2 * stride):
                low = found[n - stride] if n - stride >= first else 0
                high = found[n + stride] if n + stride < stop else last_block
                out[n], found[n] = _lowest_block(columns, beliefs[n], low, high)
            stride //= 2


@inline
def _lowest_block(columns: Floats, pi: Floats, low: int, high: int) -> tuple[float, int]:
    """The least height in these blocks of planes and those between, and a block that has it."""
    blocks = columns.shape[1] // len(PLANES)
    least, place = full(1e300, PLANES), full(0.0, PLANES)
    for block in range(low, high + 1):
        height = pi[0] * load(columns, block, PLANES)
        for i in range(1, len(pi)):
            height = fma(pi[i], load(columns, i * blocks + block, PLANES), height)
        least, place = minimum(height, least), where(height < least, block, place)
    heights, places = scratch(_WIDTH, 0.0), scratch(_WIDTH, 0.0)
    store(heights, 0, least)
    store(places, 0, place)
    best = 1e300
    for lane in range(len(PLANES)):
        best = min(best, heights[lane])
    return best, max(int(places[trailing_zeros(as_bits(least == best))]), low)

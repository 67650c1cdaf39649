"""Finding the lowest of many planes at many beliefs."""

import numpy as np

from cpid._jit import inline, kernel
from cpid._jit.simd import Lanes, as_bits, fma, full, load, minimum, store, trailing_zeros, where
from cpid._types import Floats, Ints

BELIEFS = (0,) * 32


_RUN = 96


PLANES = (0,) * 16


@kernel
def lowest_anywhere(
    planes: Floats, beliefs: Floats, out: Floats, which: Ints, lanes: Lanes
) -> None:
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
def line_starts(beliefs: Floats) -> Ints:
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
def lowest_on_lines(columns: Floats, beliefs: Floats, starts: Ints, out: Floats) -> None:
    """The planes are sorted by how fast they fall along a line, so the lowest comes ever later.

    Each belief then has only to search between the answers for two others, found by bisection.
    """
    last_block = columns.shape[1] // len(PLANES) - 1
    found, lanes = np.empty(len(beliefs), np.int64), np.empty((2, len(PLANES)))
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
    blocks = columns.shape[1] // len(PLANES)
    least, place = full(1e300, PLANES), full(0.0, PLANES)
    for block in range(low, high + 1):
        height = pi[0] * load(columns, block, PLANES)
        for i in range(1, len(pi)):
            height = fma(pi[i], load(columns, i * blocks + block, PLANES), height)
        least, place = minimum(height, least), where(height < least, block, place)
    store(lanes, 0, least)
    store(lanes, 1, place)
    best = 1e300
    for lane in range(len(PLANES)):
        best = min(best, lanes[0, lane])
    return best, max(int(lanes[1, trailing_zeros(as_bits(least == best))]), low)

"""The lower envelope of a set of planes."""

import numpy as np

from cpid._solver import constants
from cpid._solver.kernels.envelope import (
    PLANES,
    line_starts,
    lowest_anywhere,
    lowest_on_lines,
)
from cpid._threads import in_ranges
from cpid._types import Floats, Ints


def lowest(planes: Floats, beliefs: Floats) -> Floats:
    """The least of plane . pi at each belief; 1e300 if there are no planes."""
    if (
        len(planes) < constants.MANY_PLANES
        or len(starts := line_starts(beliefs)) > len(beliefs) / constants.LONG_LINE
    ):
        return _search(planes, beliefs, locate=False)[0]
    order = np.argsort(planes[:, 0] - planes[:, -1])
    padding = np.full(-len(order) % len(PLANES), order[-1])
    columns = np.ascontiguousarray(planes.take(np.append(order, padding), axis=0).T)
    heights, found = np.empty(len(beliefs)), np.empty(len(beliefs), np.int64)

    def search(a: int, b: int) -> None:
        lowest_on_lines(columns, beliefs, starts[a : b + 1], found, heights)

    in_ranges(search, len(starts) - 1, len(planes))
    return heights


def which_lowest(planes: Floats, beliefs: Floats) -> Ints:
    """The plane that is lowest at each belief."""
    return _search(planes, beliefs, locate=True)[1]


def _search(planes: Floats, beliefs: Floats, *, locate: bool) -> tuple[Floats, Ints]:
    planes, heights = np.ascontiguousarray(planes), np.full(len(beliefs), 1e300)
    which = np.zeros(len(beliefs) * locate, int)

    def search(a: int, b: int) -> None:
        lowest_anywhere(planes, beliefs[a:b], heights[a:b], which[a:b])

    in_ranges(search, len(beliefs), 20 + planes.size / 25)
    return heights, which

"""A partition of the simplex into cells, made by halving cells across an edge.

The cells form a binary tree whose root is the simplex itself. Neighbours need not meet face to
face: a bound only needs each point written as a mean of some nodes.

The solver keeps one mesh of beliefs and, for large observation spaces, one of likelihood vectors.
"""

import numpy as np

from cpid._jit import static_size
from cpid._solver.kernels.tree import (
    CHILD,
    SLOT,
    TO_CHILD,
    TO_HIGH,
    Places,
    Tree,
    descend,
    interpolate,
    mean_of_corners,
    share_among_corners,
)
from cpid._solver.proof import Cells
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

_OF_NODES = ("nodes", "family", "position", "partners")
_OF_CELLS = ("corners", "link")


class Mesh:
    def __init__(self, size: int) -> None:
        self.tree = Tree(
            size=static_size(size),
            counts=np.array([size, 1]),
            nodes=np.eye(size),
            family=np.zeros((size, 4), np.uint32),
            position=np.zeros(size),
            partners=np.zeros(size, np.uint64),
            corners=np.arange(size, dtype=np.uint32)[None],
            link=np.zeros(1, np.uint64),
        )

    @classmethod
    def of(cls, cells: Cells) -> "Mesh":
        """A mesh in which to locate points, but not to halve. ValueError if it is no tree."""
        count, size = cells.corners.shape
        halved = np.flatnonzero(cells.link)
        link = cells.link[halved]
        child, slots = link >> TO_CHILD & CHILD, np.maximum(link & SLOT, link >> TO_HIGH & SLOT)
        if ((child <= halved) | (child + 1 >= count) | (slots >= size)).any():
            raise ValueError("its cells do not form a tree")
        mesh = cls(size)
        mesh.tree = mesh.tree._replace(
            counts=np.array([len(cells.nodes), count]), **cells._asdict()
        )
        return mesh

    def __len__(self) -> int:
        return int(self.tree.counts[0])

    @property
    def cells(self) -> int:
        return int(self.tree.counts[1])

    @property
    def nodes(self) -> Floats:
        return self.tree.nodes[: len(self)]

    @property
    def memory(self) -> int:
        """Bytes, counting what halving its cells needs."""
        size = self.tree.nodes.shape[1]
        return 2 * (self.cells * (24 + 4 * size) + len(self) * (40 + 24 * size))

    def copy(self) -> "Mesh":
        mesh = Mesh.__new__(Mesh)
        used = (
            {"counts": 2}
            | dict.fromkeys(_OF_NODES, len(self))
            | dict.fromkeys(_OF_CELLS, self.cells)
        )
        arrays = {key: getattr(self.tree, key)[:rows].copy() for key, rows in used.items()}
        mesh.tree = self.tree._replace(**arrays)
        return mesh

    def snapshot(self) -> Cells:
        """The mesh as it is now. Later halving only adds to these arrays' links."""
        return Cells(self.nodes, self.tree.corners[: self.cells], self.tree.link[: self.cells])

    def reserve(self, nodes: int, cells: int) -> None:
        """Make room for this many in all."""
        tree = self.tree
        for keys, wanted, used in ((_OF_NODES, nodes, len(self)), (_OF_CELLS, cells, self.cells)):
            if wanted > len(getattr(tree, keys[0])):
                tree = tree._replace(**{k: longer(getattr(tree, k)[:used], wanted) for k in keys})
        self.tree = tree

    def extend(self, values: Floats) -> Floats:
        """Interpolate rows of values, given at the older nodes, onto the newer."""
        extended = longer(values, len(self))
        interpolate(self.tree.family, self.tree.position, extended, len(values))
        return extended

    def ancestors(self, count: int) -> Ints:
        """For each node, a nearby one among the oldest `count`: its nearer parent's, in turn."""
        older, younger = self.tree.family[: len(self), :2].T
        found = np.where(self.tree.position[: len(self)] <= 0.5, older, younger).astype(np.int64)
        found[:count] = np.arange(min(count, len(self)))
        while found.max() >= count:
            found = found[found]
        return found

    def locate(self, points: Floats) -> Places:
        places = Places(np.empty(len(points), np.uint32), np.array(points, float, order="C"))
        in_ranges(lambda a, b: descend(self.tree, places, a, b), len(points), 50)
        return places

    def mean(self, places: Places, values: Floats) -> Floats:
        """Interpolate rows of values that are given at the nodes."""
        means = np.zeros((len(places.cell), values.shape[1]))
        mean_of_corners(self.tree.corners, places, values, means)
        return means

    def spread(self, places: Places, rows: Floats) -> Floats:
        """Share a row for each point among its corners: the transpose of `mean`."""
        shares = np.zeros((len(self), rows.shape[1]))
        share_among_corners(self.tree.corners, places, rows, shares)
        return shares


def longer(array: np.ndarray, rows: int) -> np.ndarray:
    """A copy with more rows, which are not filled in."""
    longer = np.empty((rows, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer

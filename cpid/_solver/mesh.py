"""A partition of the simplex into cells, made by halving cells across an edge.

The cells form a binary tree whose root is the simplex itself. Neighbours need not meet face to
face: a bound only needs each point written as a mean of some nodes.

The solver keeps one mesh of beliefs and, for large observation spaces, one of likelihood vectors.
"""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, kernel, leaf, regimes
from cpid._threads import in_ranges
from cpid._types import Floats, Ints

_SLOT_BITS = 5
_SLOT = (1 << _SLOT_BITS) - 1
_EMPTY = -1
_BATCH = 128


class Places(NamedTuple):
    """Points, each written as a mean of the corners of its cell."""

    cell: Ints
    weight: Floats


class Tree(NamedTuple):
    """A mesh as kernels see it. The arrays have room to spare beyond `counts`."""

    size: Sized
    """Its length is the number of coordinates, and of a cell's corners."""
    counts: Ints
    """The numbers of nodes and of cells."""
    nodes: Floats
    ends: Ints
    """The two older nodes that each node lies between, the lower-numbered first."""
    position: Floats
    """How far each node lies from its first end to its second."""
    by_edge: Ints
    """A hash table of nodes, by their ends."""
    corners: Ints
    link: Ints
    """For a halved cell, its first child and the slots of the two corners; else 0."""
    cut: Floats
    """For a halved cell, the position of its new corner."""


class Mesh:
    def __init__(self, size: int) -> None:
        self.tree = Tree(
            size=regimes(size),
            counts=np.array([size, 1]),
            nodes=np.eye(size),
            ends=np.zeros((size, 2), np.uint32),
            position=np.zeros(size),
            by_edge=np.empty(0, np.int32),
            corners=np.arange(size, dtype=np.uint32)[None],
            link=np.zeros(1, np.int64),
            cut=np.zeros(1),
        )
        self.reserve(256, 2048)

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
        return 2 * (self.cells * (32 + 4 * size) + len(self) * (40 + 16 * size))

    def reserve(self, nodes: int, cells: int) -> None:
        """Make room for this many in all."""
        tree = self.tree
        if nodes > len(tree.nodes):
            grown = {
                key: longer(getattr(tree, key), nodes) for key in ("nodes", "ends", "position")
            }
            by_edge = np.full(1 << (2 * nodes).bit_length(), _EMPTY, np.int32)
            tree = tree._replace(by_edge=by_edge, **grown)
            _index_nodes(tree)
        if cells > len(tree.link):
            grown = {key: longer(getattr(tree, key), cells) for key in ("corners", "link", "cut")}
            tree = tree._replace(**grown)
        self.tree = tree

    def extend(self, values: Floats) -> Floats:
        """Interpolate rows of values, given at the older nodes, onto the newer."""
        extended = longer(values, len(self))
        _interpolate(self.tree, extended, len(values))
        return extended

    def locate(self, points: Floats) -> Places:
        places = Places(np.empty(len(points), np.uint32), np.array(points, float, order="C"))
        in_ranges(lambda a, b: descend(self.tree, places, a, b), len(points), 100)
        return places

    def mean(self, places: Places, values: Floats) -> Floats:
        """Interpolate rows of values that are given at the nodes."""
        return _mean(self.tree.corners, places, values)

    def spread(self, places: Places, rows: Floats) -> Floats:
        """Share a row for each point among its corners: the transpose of `mean`."""
        return _spread(self.tree.corners, places, rows, len(self))


def longer(array: np.ndarray, rows: int) -> np.ndarray:
    longer = np.zeros((rows, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


@kernel
def descend(tree: Tree, places: Places, start: int, stop: int) -> None:
    """Turn a range of points, given in `places.weight`, into their cells and weights."""
    _descend(tree, places, start, stop, np.empty(_BATCH, np.uint64))


@leaf
def _descend(tree: Tree, places: Places, start: int, stop: int, moving: Ints) -> None:
    cells, weight = places
    for first in range(start, stop, _BATCH):
        count = min(_BATCH, stop - first)
        for k in range(count):
            moving[k], cells[first + k] = first + k, 0
        # A level at a time for many points, so that their loads and divisions overlap.
        while count and tree.link[0]:
            kept = np.uint64(0)
            for k in range(count):
                n = moving[k]
                cells[n] = child = step_down(tree, cells[n], weight, n)
                moving[kept] = n
                kept += np.uint64(tree.link[child] != 0)
            count = int(kept)


@inline
def step_down(tree: Tree, cell: int, weight: Floats, n: int) -> int:
    """Rewrite point n's weights for the half of `cell` that holds it, and return that half."""
    link, t = tree.link[cell], tree.cut[cell]
    low, high = np.uint64(link & _SLOT), np.uint64(link >> _SLOT_BITS & _SLOT)
    # The new corner takes all the weight of one end, and a matching part of the other's.
    at_low, at_high = weight[n, low], weight[n, high]
    by_low, by_high = at_low / (1 - t), at_high / t
    side, taken = np.uint64(by_high < by_low), min(by_low, by_high)
    weight[n, low] = abs(at_low - taken * (1 - t))
    weight[n, high] = abs(at_high - taken * t)
    weight[n, low ^ (side * (low ^ high))] = taken
    return np.uint64(link >> 2 * _SLOT_BITS) + side  # type: ignore[return-value]


@inline
def _slot(tree: Tree, u: int, v: int) -> int:
    """The entry of `by_edge` that holds the node between u < v, or else is free for it."""
    mask = len(tree.by_edge) - 1
    slot = ((np.int64(u) << 32 | np.int64(v)) * 0x2545F4914F6CDD1D >> 34) & mask
    while True:
        node = tree.by_edge[slot]
        if node == _EMPTY or (tree.ends[node, 0] == u and tree.ends[node, 1] == v):
            return int(slot)
        slot = (slot + 1) & mask


@inline
def node_between(tree: Tree, u: int, v: int) -> int:
    """The node on this edge, or a negative number if it has none."""
    return int(tree.by_edge[_slot(tree, min(u, v), max(u, v))])


@inline
def add_node(tree: Tree, u: int, v: int, t: float) -> int:
    """Put a node at t from u to v, where u < v."""
    node = tree.counts[0]
    tree.counts[0] += 1
    tree.by_edge[_slot(tree, u, v)] = node
    tree.ends[node, 0], tree.ends[node, 1], tree.position[node] = u, v, t
    for i in range(len(tree.size)):
        tree.nodes[node, i] = (1 - t) * tree.nodes[u, i] + t * tree.nodes[v, i]
    return int(node)


@inline
def halve(tree: Tree, cell: int, low: int, high: int, node: int) -> int:
    """Split a cell at `node`, whose ends are its corners in these slots; return the first half."""
    child = tree.counts[1]
    tree.counts[1] += 2
    tree.link[cell] = (child << _SLOT_BITS | high) << _SLOT_BITS | low
    tree.cut[cell] = tree.position[node]
    for k in range(len(tree.size)):
        tree.corners[child, k] = tree.corners[child + 1, k] = tree.corners[cell, k]
    tree.corners[child, low] = tree.corners[child + 1, high] = node
    return int(child)


@leaf
def _index_nodes(tree: Tree) -> None:
    for node in range(tree.nodes.shape[1], tree.counts[0]):
        tree.by_edge[_slot(tree, tree.ends[node, 0], tree.ends[node, 1])] = node


@leaf
def _interpolate(tree: Tree, values: Floats, first: int) -> None:
    for node in range(first, len(values)):
        u, v, t = tree.ends[node, 0], tree.ends[node, 1], tree.position[node]
        for i in range(values.shape[1]):
            values[node, i] = (1 - t) * values[u, i] + t * values[v, i]


@kernel
def _mean(corners: Ints, places: Places, values: Floats) -> Floats:
    out = np.zeros((len(places.cell), values.shape[1]))
    for n in range(len(out)):
        for k in range(corners.shape[1]):
            for i in range(values.shape[1]):
                out[n, i] += places.weight[n, k] * values[corners[places.cell[n], k], i]
    return out


@kernel
def _spread(corners: Ints, places: Places, rows: Floats, nodes: int) -> Floats:
    out = np.zeros((nodes, rows.shape[1]))
    for n in range(len(rows)):
        for k in range(corners.shape[1]):
            for i in range(rows.shape[1]):
                out[corners[places.cell[n], k], i] += places.weight[n, k] * rows[n, i]
    return out

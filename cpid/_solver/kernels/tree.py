"""The binary tree of a mesh's cells: finding a point in it, and halving a cell."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import absolute, as_bits, as_floats, full, gather, load, scratch, store, where
from cpid._types import Floats, Ints, Unsigned

MOST_CELLS = 2**30

# A link is one word, so that a step down the tree takes one load. From the top: the leading bits of
# the cut's position as a float, the first child, and the slots of the cut edge's two ends.
CUT = np.uint64(0xFFFFFF << 40)
CHILD, SLOT = np.uint64(MOST_CELLS - 1), np.uint64(31)
TO_CHILD, TO_HIGH = np.uint64(10), np.uint64(5)

_WIDTH = 16
_POINTS = (0,) * _WIDTH
MOST_CORNERS = int(SLOT) + 1
_ROOM = MOST_CORNERS * _WIDTH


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
    family: Ints
    """For each node, the columns named below."""
    position: Floats
    """How far each node lies from its older parent to its younger."""
    partners: Ints
    """For each node u, bit v % 64 is set if a node lies between u and v."""
    corners: Ints
    link: Ints
    """0 for a cell that is not halved."""


# A node lies between its two parents. The children of which it is the younger parent form a list.
_OLDER, _YOUNGER, _LAST_CHILD, _SIBLING = range(4)


@leaf
def descend(tree: Tree, places: Places, start: int, stop: int) -> None:
    """Turn a range of points, given in `places.weight`, into their cells and weights."""
    size, width = len(tree.size), _WIDTH
    weights, cells = scratch(_ROOM, 0.0), scratch(_WIDTH, np.uint64(0))
    for first in range(start, stop, width):
        count = min(width, stop - first)
        for k in range(width):
            for i in range(size):
                weights[i * width + k] = places.weight[np.uint64(first + min(k, count - 1)), i]
        store(cells, 0, _descend(tree, weights))
        for k in range(count):
            places.cell[np.uint64(first + k)] = cells[k]
            for i in range(size):
                places.weight[np.uint64(first + k), i] = weights[i * width + k]


@inline
def _descend(tree: Tree, points: Floats) -> Any:
    """`step_down` to the leaves for a vector of points. Its divisions are saved for the end."""
    size, cell, scale = len(tree.size), full(0, _POINTS), full(1.0, _POINTS)
    weights = scratch(_ROOM, 0.0)  # With few states, these stay in registers.
    for i in range(size):
        store(weights, i, load(points, i, _POINTS))
    while True:
        link = gather(tree.link, cell)
        if not as_bits(link != 0):
            break
        # For a point that has reached its leaf, t is 0 and nothing changes.
        t, low, high = as_floats(link & CUT), link & SLOT, link >> TO_HIGH & SLOT
        at_low = at_high = load(weights, 0, _POINTS)
        for i in range(1, size):
            weight = load(weights, i, _POINTS)
            at_low, at_high = where(low == i, weight, at_low), where(high == i, weight, at_high)
        left = at_high * (1.0 - t) - at_low * t
        second = left < 0.0
        factor, left = where(second, t, 1.0 - t), absolute(left)
        at_low, at_high = where(second, left, at_low), where(second, at_high, left)
        for i in range(size):
            others = factor * load(weights, i, _POINTS)
            store(weights, i, where(low == i, at_low, where(high == i, at_high, others)))
        child = link >> TO_CHILD & CHILD
        cell, scale = where(link != 0, where(second, child + 1, child), cell), scale * factor
    for i in range(size):
        store(points, i, load(weights, i, _POINTS) / scale)
    return cell


@inline
def step_down(tree: Tree, cell: Unsigned, weight: Floats, n: int) -> bool:
    """Rewrite point n's weights for the half of `cell` that holds it; is that the second half?"""
    link = tree.link[cell]
    t, low, high = np.uint64(link & CUT).view(np.float64), link & SLOT, link >> TO_HIGH & SLOT
    # The new corner takes all the weight of one end, and a matching part of the other's.
    at_low, at_high = weight[n, low], weight[n, high]
    by_low, by_high = at_low / (1 - t), at_high / t
    second, taken = by_high < by_low, min(by_low, by_high)
    weight[n, low] = abs(at_low - taken * (1 - t))
    weight[n, high] = abs(at_high - taken * t)
    weight[n, high if second else low] = taken
    return bool(second)


@inline
def may_be_split(tree: Tree, u: int, v: int) -> bool:
    """Whether a node lies on this edge. It is quick, but now and then says so wrongly."""
    bits = np.uint64(63)
    return bool(tree.partners[u] >> (v & bits) & tree.partners[v] >> (u & bits) & np.uint64(1))


@inline
def node_between(tree: Tree, u: int, v: int) -> int:
    """The node on the edge u < v, or 0 if it has none."""
    node = tree.family[v, _LAST_CHILD]
    while node and tree.family[node, _OLDER] != u:
        node = tree.family[node, _SIBLING]
    return int(node)


@inline
def add_node(tree: Tree, u: int, v: int, t: float) -> Unsigned:
    """Put a node on the edge u < v, at t from u as nearly as a link can say."""
    node = np.uint32(tree.counts[0])
    t = np.uint64(np.float64(t).view(np.uint64) & CUT).view(np.float64)
    tree.counts[0] += 1
    family, bit, bits = tree.family, np.uint64(1), np.uint64(63)
    family[node, _OLDER], family[node, _YOUNGER], family[node, _LAST_CHILD] = u, v, 0
    family[node, _SIBLING], family[v, _LAST_CHILD] = family[v, _LAST_CHILD], node
    tree.partners[u] |= bit << (v & bits)
    tree.partners[v] |= bit << (u & bits)
    tree.partners[node], tree.position[node] = 0, t
    for i in range(len(tree.size)):
        tree.nodes[node, i] = (1 - t) * tree.nodes[u, i] + t * tree.nodes[v, i]
    return node


@inline
def halve(tree: Tree, cell: Unsigned, low: int, high: int, node: Unsigned) -> Unsigned:
    """Split a cell at `node`, whose parents are in these slots; return the first half."""
    first = np.uint64(tree.counts[1])
    second = first + np.uint64(1)
    tree.counts[1] += 2
    cut = np.float64(tree.position[node]).view(np.uint64)
    tree.link[cell] = cut | first << TO_CHILD | np.uint64(high) << TO_HIGH | np.uint64(low)
    tree.link[first] = tree.link[second] = 0
    for k in range(len(tree.size)):
        corner = tree.corners[cell, k]
        tree.corners[first, k] = node if k == low else corner
        tree.corners[second, k] = node if k == high else corner
    return first


@leaf
def interpolate(family: Ints, position: Floats, values: Floats, first: int) -> None:
    for node in range(np.uint64(first), np.uint64(len(values))):
        u, v, t = family[node, _OLDER], family[node, _YOUNGER], position[node]
        for i in range(values.shape[1]):
            values[node, i] = (1 - t) * values[u, i] + t * values[v, i]


@leaf
def mean_of_corners(corners: Ints, places: Places, values: Floats, out: Floats) -> None:
    for n in range(len(out)):
        for k in range(corners.shape[1]):
            for i in range(values.shape[1]):
                out[n, i] += places.weight[n, k] * values[corners[places.cell[n], k], i]


@leaf
def share_among_corners(corners: Ints, places: Places, rows: Floats, out: Floats) -> None:
    for n in range(len(rows)):
        for k in range(corners.shape[1]):
            for i in range(rows.shape[1]):
                out[corners[places.cell[n], k], i] += places.weight[n, k] * rows[n, i]

"""The paper's maps of the simplex, and stopping regions as exact polygons and polyhedra."""

import math

import numpy as np

from cpid._types import Floats

# The images L(e_0), L(e_1), ...: pi_i is the distance to the side opposite corner i.
TRIANGLE = np.array([[0, 0], [2 / math.sqrt(3), 0], [1 / math.sqrt(3), 1]])
TETRAHEDRON = np.array(
    [
        [0, 0, 0],
        [1.5**0.5, 0, 0],
        [1.5**0.5 / 2, 1.5 * 0.5**0.5, 0],
        [1.5**0.5 / 2, 0.5 * 0.5**0.5, 1],
    ]
)

_TURN, _TILT = math.radians(-48), math.radians(20)
# How the tetrahedron is seen: the rows point to the right, up, and towards the viewer.
VIEW = np.array(
    [
        [math.cos(_TURN), math.sin(_TURN), 0],
        [-math.sin(_TURN) * math.sin(_TILT), math.cos(_TURN) * math.sin(_TILT), math.cos(_TILT)],
        [math.sin(_TURN) * math.cos(_TILT), -math.cos(_TURN) * math.cos(_TILT), math.sin(_TILT)],
    ]
)


def clip(polygon: Floats, constraints: Floats) -> Floats:
    """The part of a convex polygon of beliefs, or of a segment, where every g . pi >= 0."""
    for g in constraints[(constraints @ polygon.T < 0).any(1)]:
        heights = polygon @ g
        if (heights >= 0).all():
            continue
        kept = []
        for k, (point, height) in enumerate(zip(polygon, heights, strict=True)):
            before, previous = polygon[k - 1], heights[k - 1]
            if height * previous < 0:
                kept.append(before + (point - before) * previous / (previous - height))
            if height >= 0:
                kept.append(point)
        polygon = np.reshape(kept, (-1, polygon.shape[1]))
    return polygon


def polyhedron(constraints: Floats, corner: int) -> tuple[Floats, Floats]:
    """The triangles that bound Gamma^(j) in the tetrahedron, and their outward normals."""
    from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

    g = np.vstack([constraints[constraints.any(1)], np.eye(4)])
    # The region holds its corner, so some point near that lies strictly inside.
    near = (
        np.eye(4)[corner] + share * (0.25 - np.eye(4)[corner]) for share in 0.3 ** np.arange(1, 25)
    )
    inside = next((point for point in near if (g @ point > 0).all()), None)
    nothing = np.empty((0, 3, 3)), np.empty((0, 3))
    if inside is None:
        return nothing
    try:
        spaces = -np.column_stack([g[:, 1:] - g[:, :1], g[:, 0]])
        hull = ConvexHull(HalfspaceIntersection(spaces, inside[1:]).intersections @ TETRAHEDRON[1:])
    except QhullError:  # too small or too flat to see
        return nothing
    return hull.points[hull.simplices], hull.equations[:, :3]

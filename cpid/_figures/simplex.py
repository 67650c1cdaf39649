"""Stopping regions in the paper's triangle and tetrahedron."""

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb

from cpid._figures.geometry import TETRAHEDRON, TRIANGLE, VIEW, clip, polyhedron
from cpid._figures.slice import Slice
from cpid._figures.style import INK, SHADE, colour
from cpid._model.lattice import lattice
from cpid._types import Floats

_LIGHT = np.array([-0.35, 0.5, 0.79])
_RESOLUTION = 300


def draw_simplex(ax: Any, part: Slice, seed: int | None) -> None:
    """Under the paper's map L, with each corner named."""
    image = _tetrahedron(ax, part) if len(part.corners) == 4 else _triangle(ax, part)
    (left, bottom), (right, top) = image.min(0), image.max(0)
    for (x, y), name in zip(image, part.names, strict=True):
        above = y == top
        align = "left" if x == left else "right" if x == right else "center"
        drop = -0.025 if above else 0.03 if y == bottom else 0.07
        ax.text(x, y - drop, name, ha=align, va="bottom" if above else "top", color=INK)
    ax.set(xlim=(left - 0.03, right + 0.03), ylim=(bottom - 0.1, top + 0.1), aspect="equal")
    part.draw_path(ax, seed, lambda beliefs: beliefs @ image)
    ax.set_axis_off()


def _triangle(ax: Any, part: Slice) -> Floats:
    seen = _polygons(ax, part) if part.has_planes else _contours(ax, part)
    a = part.solution.problem.a[part.corners]
    for j, k in itertools.combinations(seen, 2):
        best = clip(np.eye(3), a.T - a[:, j])
        tie = best[np.abs(best @ (a[:, j] - a[:, k])) <= 1e-9 * a.max()]
        ax.plot(*(tie @ TRIANGLE).T, ls=(0, (4, 3)), color=INK, lw=0.8)
    ax.fill(*TRIANGLE.T, fill=False, edgecolor=INK, lw=1)
    return TRIANGLE


def _polygons(ax: Any, part: Slice) -> list[int]:
    """Draw the exact regions, and return the decisions that have one, from 0."""
    a = part.solution.problem.a[part.corners]
    seen: list[int] = []
    for j in range(part.solution.problem.M):
        polygon = clip(np.eye(3), part.constraints(j + 1)) @ TRIANGLE
        x, y = polygon.T
        cross = x * np.roll(y, 1) - y * np.roll(x, 1)
        area = abs(cross.sum()) / 2
        # Decisions that cost the same here share a region, which goes to the lowest.
        if area > 0 and not any(np.array_equal(a[:, j], a[:, k]) for k in seen):
            seen.append(j)
            ink = colour(j + 1)
            ax.fill(x, y, facecolor=(*to_rgb(ink), SHADE), edgecolor=ink, lw=1.2)
            if area > 0.008:
                centre = (polygon + np.roll(polygon, 1, axis=0)).T @ cross / (3 * cross.sum())
                _name_region(ax, centre)
    return seen


def _contours(ax: Any, part: Slice) -> list[int]:
    """The same for a rule that can only be asked, one belief at a time."""
    beliefs = lattice(2, _RESOLUTION)
    points, decisions = beliefs @ TRIANGLE, part.decide(beliefs)
    seen = np.unique(decisions[decisions > 0]).tolist()
    for j in seen:
        inside = decisions == j
        ax.tricontourf(*points.T, inside, [0.5, 1.5], colors=[colour(j)], alpha=SHADE)
        if inside.mean() > 0.014:
            _name_region(ax, points[inside].mean(0))
    return [j - 1 for j in seen]


def _tetrahedron(ax: Any, part: Slice) -> Floats:
    """Painted from back to front. Each region is convex, so its front faces never overlap."""
    seen = TETRAHEDRON @ VIEW.T
    for place in np.argsort(seen[:, 2]):
        if j := part.corners[place]:
            faces, normals = (
                array @ VIEW.T for array in polyhedron(part.constraints(j), int(place))
            )
            front = normals[:, 2] > 0
            if front.any():
                tint = 0.25 + 0.45 * (normals[front] @ _LIGHT).clip(0)[:, None]
                shades = tint + (1 - tint) * np.array(to_rgb(colour(j)))
                ax.add_collection(
                    PolyCollection(
                        list(faces[front, :, :2]), facecolors=shades, edgecolors=shades, lw=0.4
                    )
                )
                flat = faces.reshape(-1, 3)[:, :2]
                _name_region(ax, (flat.min(0) + flat.max(0)) / 2)
    for edge in itertools.combinations(seen[:, :2], 2):
        ax.plot(*np.transpose(edge), color=INK, lw=0.8)
    return seen[:, :2]


def _name_region(ax: Any, centre: Floats) -> None:
    ax.text(*centre, "stop", ha="center", va="center", color=INK, fontsize="small")

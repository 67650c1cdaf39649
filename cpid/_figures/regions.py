"""Pictures of one solution: its stopping regions, and V beside h."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb

from cpid._errors import InputError
from cpid._figures.geometry import TETRAHEDRON, TRIANGLE, VIEW, clip, polyhedron
from cpid._figures.style import INK, colour, literal, new_axes
from cpid._model.rule import constraints
from cpid._simulation.sample import sample_path
from cpid._solver.solution import Solution
from cpid._types import Floats

if TYPE_CHECKING:
    import xarray as xr

MOST_PANELS = 24
_TRIES = 50
_LIGHT = np.array([-0.35, 0.5, 0.79])


def regions(
    solution: Solution,
    ax: Axes | None = None,
    *,
    seed: int | None = 0,
    steps_left: int | None = None,
    face: Sequence[int] | None = None,
) -> Axes:
    """Shade each stopping region Gamma^(j), under the paper's map L.

    M = 2 gives the triangle and M = 3 the tetrahedron. Where beliefs lie on
    a line this is `value`. Larger M gives a slice.

    Args:
        solution: From `cpid.solve`.
        ax: Where to draw.
        seed: Of the sample path; None draws none.
        steps_left: With a horizon, draw Gamma_n for this n.
        face: The slice: three regimes by number, outside which the belief is 0. Default (0, 1, 2).
    """
    corners = _corners(solution, face)
    if len(corners) == 2:
        return value(solution, ax, face=corners)
    stage, m = solution._stage(steps_left), solution.problem.M
    bounds = [constraints(solution._rule, stage, j)[:, corners] for j in range(m)]
    ax = new_axes(ax, (5.0, 4.6))
    if len(corners) == 4:
        image = _tetrahedron(ax, bounds, corners)
    else:
        image = _triangle(ax, solution, bounds, corners)
    (left, bottom), (right, top) = image.min(0), image.max(0)
    for (x, y), regime in zip(image, corners, strict=True):
        name, above = literal(solution.problem.names[regime]), y == top
        align = "left" if x == left else "right" if x == right else "center"
        drop = -0.025 if above else 0.03 if y == bottom else 0.07
        ax.text(x, y - drop, name, ha=align, va="bottom" if above else "top", color=INK)
    ax.set(xlim=(left - 0.03, right + 0.03), ylim=(bottom - 0.1, top + 0.1), aspect="equal")
    holds_paths = set(range(solution.problem.p0 == 1, m + 1)) <= set(corners)
    if seed is not None and steps_left is None and holds_paths:
        _path(ax, solution, seed, corners, image)
    ax.set_axis_off()
    return ax


def _corners(solution: Solution, face: Sequence[int] | None) -> list[int]:
    problem = solution.problem
    if face is None:
        regimes = list(range(problem.is_hypothesis_test, problem.M + 1))
        return regimes if len(regimes) <= 4 else regimes[:3]
    if (
        len(set(face)) != len(face)
        or len(face) not in (2, 3)
        or not set(face) <= set(range(problem.M + 1))
    ):
        raise InputError(
            f"face: must be two or three different regimes, by number from 0 to {problem.M}"
        )
    return list(face)


def _triangle(ax: Any, solution: Solution, bounds: list[Floats], corners: list[int]) -> Floats:
    a = solution.problem.a[corners]
    seen: list[int] = []
    for j, g in enumerate(bounds):
        polygon = clip(np.eye(3), g) @ TRIANGLE
        x, y = polygon.T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        # Decisions that cost the same here share a region, which goes to the lowest.
        if area > 0 and not any(np.array_equal(a[:, j], a[:, k]) for k in seen):
            seen.append(j)
            ax.fill(x, y, facecolor=(*to_rgb(colour(j + 1)), 0.45), edgecolor=colour(j + 1), lw=1.2)
            if area > 0.008:
                cross = x * np.roll(y, 1) - y * np.roll(x, 1)
                centre = (polygon + np.roll(polygon, 1, axis=0)).T @ cross / (3 * cross.sum())
                _name_region(ax, centre, j + 1)
    for j, k in itertools.combinations(seen, 2):
        best = clip(np.eye(3), a.T - a[:, j])
        tie = best[np.abs(best @ (a[:, j] - a[:, k])) <= 1e-9 * a.max()]
        ax.plot(*(tie @ TRIANGLE).T, ls=(0, (4, 3)), color=INK, lw=0.8)
    ax.fill(*TRIANGLE.T, fill=False, edgecolor=INK, lw=1)
    return TRIANGLE


def _tetrahedron(ax: Any, bounds: list[Floats], corners: list[int]) -> Floats:
    """Painted from back to front. Each region is convex, so its front faces never overlap."""
    seen = TETRAHEDRON @ VIEW.T
    for place in np.argsort(seen[:, 2]):
        if j := corners[place]:
            faces, normals = (array @ VIEW.T for array in polyhedron(bounds[j - 1], int(place)))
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
                _name_region(ax, (flat.min(0) + flat.max(0)) / 2, j)
    for edge in itertools.combinations(seen[:, :2], 2):
        ax.plot(*np.transpose(edge), color=INK, lw=0.8)
    return seen[:, :2]


def _name_region(ax: Any, centre: Floats, j: int) -> None:
    ax.text(*centre, rf"$\Gamma^{{({j})}}$", ha="center", va="center", color=INK)


def _path(ax: Any, solution: Solution, seed: int, corners: list[int], image: Floats) -> None:
    """The seed's first path that sees the change, if one is found soon."""
    for number in range(_TRIES):
        path = sample_path(solution, seed, number)
        if path.theta < len(path.beliefs) - 1 or len(path.beliefs) > 20_000:
            break
    points, sigma = path.beliefs[:, corners] @ image, len(path.beliefs) - 1
    ax.plot(*points.T, color=INK, lw=0.7, marker=".", ms=3 * (sigma < 200), zorder=4)
    if path.theta <= sigma:
        ax.plot(
            *points[[path.theta]].T,
            "o",
            mfc="white",
            mec=INK,
            ms=6,
            zorder=5,
            label=rf"$\theta$ = {path.theta}",
        )
    if path.stopped:
        ax.plot(*points[[-1]].T, "s", color=INK, ms=5, zorder=5, label=rf"$\sigma$ = {sigma}")
    title = rf"$\mu$ = {path.mu} ({literal(solution.problem.names[path.mu])})"
    if path.stopped or path.theta <= sigma:
        ax.legend(
            title=title,
            loc="upper left",
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            handletextpad=0.2,
            alignment="left",
        )


def value(solution: Solution, ax: Axes | None = None, *, face: Sequence[int] | None = None) -> Axes:
    """V and h between two corners of the simplex, with the thresholds where they part.

    `face` is two regimes by number: by default (0, 1), or the first two hypotheses of a test.
    """
    problem = solution.problem
    ends = _corners(solution, face or ((2, 1) if problem.is_hypothesis_test else (0, 1)))
    if len(ends) != 2:
        raise InputError("face: must be two regimes")
    ax, line = new_axes(ax), np.eye(problem.M + 1)[ends]
    stops = [
        clip(line, constraints(solution._rule, solution._stage(None), j))[:, ends[1]]
        for j in range(problem.M)
    ]
    x = np.unique(np.concatenate([np.linspace(0, 1, 801), *stops]).clip(0, 1))
    beliefs = np.column_stack([1 - x, x]) @ line
    v = solution.value(beliefs)
    ax.plot(x, problem.h(beliefs), color=INK, ls=(0, (4, 3)), lw=1, label="$h$: stop now")
    ax.plot(x, v, color=INK, lw=1.8, label="$V$")
    for j, span in enumerate(stops):
        if len(span) and np.ptp(span) > 0:
            label = f"announce {literal(problem.names[j + 1])}"
            ax.axvspan(span.min(), span.max(), color=colour(j + 1), alpha=0.3, lw=0, label=label)
            for edge in {span.min(), span.max()} - {0, 1}:
                digits = min(9, 3 + int(-math.log10(max(1 - edge, 1e-9))))
                ax.axvline(edge, color=colour(j + 1), lw=1)
                ax.text(
                    edge,
                    1.01,
                    f"{edge:.{digits}g}",
                    transform=ax.get_xaxis_transform(),
                    ha="center",
                    va="bottom",
                )
    ax.set(
        xlim=(0, 1),
        ylim=(0, min(1.8 * v.max(), 1.08 * problem.h(beliefs).max()) or 1),
        ylabel="expected cost",
    )
    ax.set_xlabel(f"posterior of {literal(problem.names[ends[1]])}")
    ax.legend(frameon=False, fontsize="small", loc="lower center")
    return ax


def panels(
    solutions: "Mapping[str, Solution] | xr.Dataset",
    axes: Sequence[Axes] | None = None,
    *,
    seed: int | None = None,
    face: Sequence[int] | None = None,
) -> list[Axes]:
    """Small multiples of `regions`: of solutions by title, or of a dataset's configurations."""
    if hasattr(solutions, "data_vars"):
        from cpid._results.dataset import solutions_of

        titled = solutions_of(cast("xr.Dataset", solutions), MOST_PANELS)
    else:
        titled = dict(solutions)
    if axes is None:
        import matplotlib.pyplot as plt

        columns = (
            len(titled)
            if len(titled) <= 3
            else min(math.ceil(len(titled) / 2), max(4, math.ceil(len(titled) / 4)))
        )
        rows = math.ceil(len(titled) / columns)
        size = (5.4, 4.8) if len(titled) == 1 else (3.7 * columns, 3.7 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titled))]
    flat = list(np.ravel(np.array(axes, object)))
    if len(flat) < len(titled):
        raise InputError(f"axes: {len(titled)} are needed, not {len(flat)}")
    for ax, (title, solution) in zip(flat, titled.items(), strict=False):
        regions(solution, ax, seed=seed, face=face).set_title(
            literal(title), fontsize="medium", pad=16 * ax.axison
        )
    return flat

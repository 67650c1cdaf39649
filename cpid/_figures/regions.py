"""Pictures of where rules stop, and the choice of the view that shows it best."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, cast, get_args

import numpy as np
from matplotlib.axes import Axes

from cpid._errors import InputError
from cpid._figures.log_odds import draw_odds, draw_thresholds
from cpid._figures.simplex import draw_simplex
from cpid._figures.slice import Slice
from cpid._figures.style import check_view, literal, new_axes
from cpid._figures.value import value
from cpid._solver.solution import Solution

if TYPE_CHECKING:
    import xarray as xr

MOST_PANELS = 24
View = Literal["auto", "posteriors", "log-odds", "thresholds"]


def regions(
    solution: Solution,
    ax: Axes | None = None,
    *,
    seed: int | None = 0,
    steps_left: int | None = None,
    face: Sequence[int] | None = None,
    view: View = "auto",
) -> Axes:
    """Shade the beliefs at which the rule stops, in a colour for each alternative.

    Where regimes have hidden states, the picture is the slice in which those have their mean
    shares at the alarm. Where there are only two regimes, it is that of `value`.

    Args:
        solution: From `cpid.solve`.
        ax: Where to draw. Default: a new figure.
        seed: Of the simulated path that is drawn too; None draws none.
        steps_left: With a horizon, draw the regions for this many steps before it.
        face: Two or three regimes by number. The others are given a posterior of 0.
        view: "posteriors" is the paper's triangle or tetrahedron. "log-odds" has three regimes on
            log scales, and "thresholds" has a row for each alternative. "auto" takes the first,
            unless a threshold is above 0.95 or there are too many regimes for it.

    Returns:
        The axes.

    Examples:
        >>> cpid.plot.regions(solution, view="log-odds").get_xlabel()
        'odds of low to steady'
    """
    part = Slice(solution, face, steps_left)
    view = _choose([part], view, face)
    if view == "thresholds":
        if steps_left is not None or face is not None:
            raise InputError("view: thresholds shows the whole rule, with no face or steps_left")
        draw_thresholds(ax := new_axes(ax, _size(solution, view)), solution)
    elif len(part.corners) == 2:
        return value(solution, ax, face=part.corners, view=view)
    elif view == "log-odds":
        three = Slice(solution, part.corners[:3], steps_left)
        draw_odds(ax := new_axes(ax, _size(solution, view)), three, seed)
    else:
        draw_simplex(ax := new_axes(ax, _size(solution, view)), part, seed)
    part.note_if_trained(ax)
    return cast(Axes, ax)


def _choose(parts: list[Slice], view: View, face: Sequence[int] | None) -> View:
    """One view for them all, so that they can be compared."""
    check_view(view, get_args(View)[1:])
    if view != "auto":
        return view
    thin = any(part.has_slivers() for part in parts)
    too_many = any(not part.is_whole or (thin and len(part.corners) > 3) for part in parts)
    if too_many and face is None and parts[0].steps_left is None:
        return "thresholds"
    return "log-odds" if thin else "posteriors"


def _size(solution: Solution, view: View) -> tuple[float, float]:
    return (7.0, 1.5 + 0.19 * solution.problem.M) if view == "thresholds" else (5.2, 4.7)


def panels(
    solutions: "Mapping[str, Solution] | xr.Dataset",
    axes: Sequence[Axes] | None = None,
    *,
    seed: int | None = None,
    face: Sequence[int] | None = None,
    view: View = "auto",
) -> list[Axes]:
    """Draw `regions` for several rules side by side, all in one view.

    Args:
        solutions: Solutions by title, or a sweep's results. Up to 24 configurations of those are
            solved again.
        axes: One for each. Default: a new figure.
        seed: As for `regions`.
        face: As for `regions`.
        view: As for `regions`.

    Returns:
        The axes.

    Examples:
        >>> [ax.get_title() for ax in cpid.plot.panels(results.sel(c=1))]
        ['false_alarm=10', 'false_alarm=40']
    """
    if hasattr(solutions, "data_vars"):
        from cpid._results.dataset import solutions_of

        titled = solutions_of(cast("xr.Dataset", solutions), MOST_PANELS)
    else:
        titled = dict(solutions)
    if not titled:
        raise InputError("solutions: there are none to draw")
    view = _choose([Slice(solution, face) for solution in titled.values()], view, face)
    if axes is None:
        import matplotlib.pyplot as plt

        columns = (
            len(titled)
            if len(titled) <= 3
            else min(math.ceil(len(titled) / 2), max(4, math.ceil(len(titled) / 4)))
        )
        rows = math.ceil(len(titled) / columns)
        width, height = max(_size(solution, view) for solution in titled.values())
        if len(titled) > 1 and view != "thresholds":
            width = height = 3.7
        figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titled))]
    flat = list(np.ravel(np.array(axes, object)))
    if len(flat) < len(titled):
        raise InputError(f"axes: {len(titled)} are needed, not {len(flat)}")
    for ax, (title, solution) in zip(flat, titled.items(), strict=False):
        regions(solution, ax, seed=seed, face=face, view=view)
        ax.set_title(literal(title), fontsize="medium", pad=16 * ax.axison)
        ax.spines[["top", "right"]].set_visible(False)
    return flat

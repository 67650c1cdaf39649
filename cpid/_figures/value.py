"""V beside h, between two regimes."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from cpid._errors import InputError
from cpid._figures.geometry import clip
from cpid._figures.slice import Slice
from cpid._figures.style import INK, check_view, colour, literal, log_odds_axis, new_axes
from cpid._solver.solution import Solution
from cpid._types import Floats


def value(
    solution: Solution,
    ax: Axes | None = None,
    *,
    face: Sequence[int] | None = None,
    view: Literal["auto", "posteriors", "log-odds"] = "auto",
) -> Axes:
    """Draw the cost of stopping now, h, and that of acting for the best, V, between two regimes.

    The rule stops where the two meet.

    Args:
        solution: From `cpid.solve`.
        ax: Where to draw. Default: a new figure.
        face: The two regimes, by number. Default (0, 1), or the first two hypotheses of a test.
        view: The scale of the posterior. "auto" takes log-odds where a threshold is above 0.95.

    Returns:
        The axes.

    Examples:
        >>> cpid.plot.value(solution, face=(0, 2)).get_xlabel()
        'posterior of high'
    """
    problem = solution.problem
    part = Slice(solution, face or ((2, 1) if problem.is_hypothesis_test else (0, 1)))
    if len(part.corners) != 2:
        raise InputError("face: must be two regimes")
    check_view(view, ("posteriors", "log-odds"))
    ax, margin = new_axes(ax), (1 - max([0.9, *part.thresholds()])) / 30
    near_ends = np.geomspace(margin, 0.5, 1000)
    x = np.unique([*np.linspace(0, 1, 801), *near_ends, *(1 - near_ends)])
    stops = _stops(part, x)
    x = np.unique(np.concatenate([x, *stops.values()]).clip(0, 1))
    if view == "log-odds" or (view == "auto" and part.has_slivers()):
        log_odds_axis(ax, margin, 1 - margin)
        x = x[(margin <= x) & (x <= 1 - margin)]
    beliefs = np.column_stack([1 - x, x]) @ part.vertices
    v, h = solution.value(beliefs), problem.h(beliefs)
    ax.plot(x, h, color=INK, ls=(0, (4, 3)), lw=1, label="$h$: stop now")
    ax.plot(x, v, color=INK, lw=1.8, label="$V$: act for the best")
    for j, span in stops.items():
        label = f"announce {literal(problem.names[j])}"
        ax.axvspan(*span.clip(x[0], x[-1]), color=colour(j), alpha=0.3, lw=0, label=label)
        for edge in span[(x[0] < span) & (span < x[-1])]:
            digits = min(9, 3 + int(-math.log10(max(1 - edge, 1e-9))))
            ax.axvline(edge, color=colour(j), lw=1)
            above = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
            ax.text(edge, 1.01, f"{edge:.{digits}g}", **above)
    ax.set(xlim=(x[0], x[-1]), ylim=(0, min(1.8 * v.max(), 1.08 * h.max()) or 1))
    ax.set(xlabel=f"posterior of {part.names[1]}", ylabel="mean cost to come")
    ax.legend(frameon=False, fontsize="small", loc="lower center")
    part.note_if_trained(ax)
    return ax


def _stops(part: Slice, x: Floats) -> dict[int, Floats]:
    """Where each decision's region begins and ends: exactly, or else among the x."""
    decisions = range(1, part.solution.problem.M + 1)
    if part.has_planes:
        inside = [clip(np.eye(2), part.constraints(j))[:, 1] for j in decisions]
    else:
        decided = part.decide(np.column_stack([1 - x, x]))
        inside = [x[decided == j] for j in decisions]
    return {
        j: np.array([points.min(), points.max()])
        for j, points in zip(decisions, inside, strict=True)
        if len(points) and np.ptp(points) > 0
    }

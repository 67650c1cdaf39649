"""Stopping regions on log scales, where high costs do not make them thin."""

from typing import Any

import numpy as np

from cpid._figures.slice import Slice
from cpid._figures.style import INK, SHADE, colour, literal, log_odds_axis, plain_log_ticks
from cpid._simulation.slices import stop_boundary
from cpid._solver.solution import Solution

_STEPS = 400
_MOST_COLOURS = 7


def draw_odds(ax: Any, part: Slice, seed: int | None) -> None:
    """The plane of the second and third corners' odds against the first."""
    top = max([0.9, *part.thresholds()])
    high = 20 * (top / (1 - top)) ** 1.5
    # Before the change, paths keep to odds near its chance.
    low = np.clip(part.solution.problem._model.hidden.hazard / 20, high**-2, high**-0.5)
    x, y = np.meshgrid(*[np.geomspace(low, high, _STEPS)] * 2)
    odds = np.stack([np.ones_like(x), x, y], -1)
    decisions = part.decide(odds / odds.sum(-1, keepdims=True))
    ax.set(xscale="log", yscale="log", xlim=(low, high), ylim=(low, high), aspect="equal")
    for j in np.unique(decisions[decisions > 0]):
        inside = decisions == j
        ax.contourf(x, y, inside, [0.5, 1.5], colors=[colour(j)], alpha=SHADE)
        centre = [np.exp(np.log(each[inside]).mean()) for each in (x, y)]
        label = f"announce\n{literal(part.solution.problem.names[j])}"
        ax.text(*centre, label, ha="center", va="center", color=INK, fontsize="small")
    for axis, name in zip((ax.xaxis, ax.yaxis), part.names[1:], strict=True):
        axis.set_label_text(f"odds of {name} to {part.names[0]}")
        plain_log_ticks(axis)
    # Odds beyond the picture are drawn on its edge.
    part.draw_path(ax, seed, lambda pi: (pi[:, 1:] / pi[:, :1].clip(1e-300)).clip(low, high))
    if legend := ax.get_legend():
        legend.set_loc("lower right")
        legend.set_frame_on(True)


def draw_thresholds(ax: Any, solution: Solution) -> None:
    """A row for each alternative: the posteriors at which the rule announces it."""
    problem, certain = solution.problem, np.array(solution.thresholds)
    ends = stop_boundary(solution, np.array([0.0, 1.0]))
    known = np.append(certain, ends)
    known = np.append(known[(known > 0) & (known < 1)], [0.5, 0.9])
    low, high = known.min() / 1.3, 1 - (1 - known.max()) / 8
    rows = np.arange(problem.M)
    inks = [colour(j + 1 if problem.M <= _MOST_COLOURS else 1) for j in range(problem.M)]
    start = certain.clip(low, high)
    ax.barh(rows, high - start, 0.6, start, color=inks, alpha=SHADE, label="always announced")
    labels = f"if the rest is on {literal(problem.names[0])}", "if it is on other alternatives"
    for end, label, marker, face in zip(ends.T, labels, "oD", (INK, "white"), strict=True):
        if not np.isnan(end).all():
            ax.plot(end.clip(low, high), rows, marker, ms=4, mec=INK, mfc=face, label=label)
    log_odds_axis(ax, low, high)
    ax.set_yticks(rows, [literal(name) for name in problem.names[1:]], fontsize="small")
    ax.set(ylim=(problem.M - 0.4, -0.6), xlabel="posterior from which it is announced")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))

"""A picture of a monitored stream."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter

from cpid._columns import native
from cpid._errors import InputError
from cpid._figures.style import INK, colour, literal
from cpid._model.problem import Problem
from cpid._monitor.events import Alarm
from cpid._monitor.monitor import Monitor
from cpid._solver.solution import Solution
from cpid._types import Floats

_MOST_LABELS = 8
_MOST_CURVES = 7
_BESIDE = {"frameon": False, "fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}


def stream(
    solution: Solution, data: Any, axes: Sequence[Axes] | None = None, *, restart: bool = False
) -> list[Axes]:
    """Run a monitor on some data, and draw the data above and the posteriors below.

    A dashed line marks each alarm, and a dotted one the estimated time of its change. Of many
    alternatives, the seven that became likeliest are named.

    Args:
        solution: From `cpid.solve` or `cpid.train`.
        data: Whatever `Monitor.run` takes.
        axes: The upper and the lower. Default: a new figure.
        restart: After an alarm, watch for the next.

    Returns:
        The two axes.

    Examples:
        >>> top, bottom = cpid.plot.stream(solution, [0, 1, 0, -1, 2, 3, 2, 2])
        >>> [text.get_text() for text in top.texts]
        ['alarm: high']
    """
    monitor, data = Monitor(solution, restart=restart), native(data)
    observed, trace = monitor._read(data).x, monitor.trace(data)
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(2, sharex=True, figsize=(8, 4.8), layout="constrained")[1]
    if len(axes) != 2:
        raise InputError("axes: two are needed, for the data and for the posteriors")
    top, bottom = axes
    index = trace.index.to_timestamp() if isinstance(trace.index, pd.PeriodIndex) else trace.index
    drawable = index.dtype.kind in "fiuM"
    x = index if drawable else np.arange(len(index))
    columns = getattr(data, "columns", [getattr(data, "name", None) or "observation"])
    _observations(top, solution.problem, x, observed, solution.problem.columns or columns)
    inks = _posteriors(bottom, solution.problem, x, trace.iloc[:, :-1].to_numpy())
    if len(x):
        _alarms(top, bottom, x, Monitor(solution, restart=restart).run(data), inks)
    label_time(bottom, index.name if drawable else None)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(**_BESIDE)
    return list(axes)


def label_time(ax: Any, name: Any) -> None:
    """Whole dates would run into each other."""
    ax.set_xlabel(literal(name or "row"))
    if isinstance(ax.xaxis.get_major_formatter(), AutoDateFormatter):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _observations(ax: Any, problem: Problem, x: Any, observed: Floats, columns: Any) -> None:
    names, width = [literal(name) for name in columns], observed.shape[1]
    if symbols := problem._observed.symbols:
        ax.plot(x, observed[:, 0], ".", color=INK, ms=3)
        ax.set_yticks(range(len(symbols)), [literal(symbol) for symbol in symbols])
    elif width == 1:
        ax.plot(x, observed[:, 0], color=INK, lw=0.8)
    else:
        law: Any = problem._space.laws[0]
        own = problem._scoring
        mean, sd = (own.centre, own.unit) if own else (law.mean, np.sqrt(np.diag(law.cov)))
        for k, column in enumerate(((observed - mean) / sd).T):
            name = names[k] if len(names) == width else f"column {k + 1}"
            label = name if width <= _MOST_CURVES else None
            ax.plot(x, column, color=str(0.1 + 0.6 * k / width), lw=0.8, label=label)
    ax.set_ylabel(names[0] if width == 1 else "standard deviations")


def _posteriors(ax: Any, problem: Problem, x: Any, posteriors: Floats) -> dict[int, str]:
    """Draw them, and return the colour of each regime that has its own curve."""
    likeliest = 1 + np.argsort(-posteriors[:, 1:].max(0, initial=0), kind="stable")
    named = [0, *sorted(likeliest[:_MOST_CURVES].tolist())]
    inks = {regime: colour(k) for k, regime in enumerate(named)}
    for i in named[problem.is_hypothesis_test :]:
        ax.plot(x, posteriors[:, i], color=inks[i], lw=1.3, label=literal(problem.names[i]))
    if len(rest := likeliest[_MOST_CURVES:]):
        label = f"{len(rest)} more, together"
        ax.plot(x, posteriors[:, rest].sum(1), color=INK, lw=0.7, ls="-.", label=label)
    ax.set(ylim=(-0.03, 1.03), ylabel="posterior")
    return inks


def _alarms(top: Any, bottom: Any, x: Any, alarms: list[Alarm], inks: dict[int, str]) -> None:
    free_from = 0.0
    for count, alarm in enumerate(alarms):
        changed, raised = (x[max(step - 1, 0)] for step in (alarm.change_step, alarm.step))
        ink = inks.get(alarm.decision, INK)
        for ax in (top, bottom):
            labels = ("estimated change", "alarm") if ax is top and not count else (None, None)
            ax.axvline(changed, color=ink, ls=":", lw=1.2, label=labels[0])
            ax.axvline(raised, color=ink, ls=(0, (4, 2)), lw=1.2, label=labels[1])
        if alarm.step >= free_from:
            free_from = alarm.step + len(x) / _MOST_LABELS
            text = "alarm: " * (len(alarms) == 1) + literal(alarm.regime)
            place = {"transform": top.get_xaxis_transform(), "ha": "center", "va": "bottom"}
            top.text(raised, 1.02, text, fontsize="small", **place)

"""A picture of a backtest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cpid._backtest.backtest import Backtest
from cpid._backtest.replay import spans
from cpid._backtest.score import Recording
from cpid._errors import InputError
from cpid._figures.stream import label_time
from cpid._figures.style import INK, colour, literal

MOST_PANELS = 12
_MOST_NAMED = 12
_FAR = 12
"""Several columns are drawn in standard deviations, up to this many."""


def backtest(result: Backtest, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw each recording's rows, with its changes shaded and the alarms above.

    An alarm has the colour of the regime that it named. It is a cross if it was false.

    Args:
        result: From `cpid.backtest`.
        axes: One for each of the first recordings. Default: a new figure of up to 12.

    Returns:
        The axes.

    Examples:
        >>> len(cpid.plot.backtest(cpid.backtest(solution, [0, 1, 0, 4, 4])))
        1
    """
    recordings = result._recordings[: MOST_PANELS if axes is None else len(axes)]
    if axes is None:
        import matplotlib.pyplot as plt

        size = 9, 1 + 1.9 * len(recordings)
        _, grid = plt.subplots(len(recordings), figsize=size, layout="constrained", squeeze=False)
        axes = list(grid[:, 0])
    if len(axes) != len(recordings):
        raise InputError(f"axes: there are only {len(recordings)} recording(s) to draw")
    regimes: set[int] = set()
    for ax, recording in zip(axes, recordings, strict=True):
        regimes |= _panel(ax, result, recording)
    keys: list[Any] = [
        Patch(color=colour(j), label=literal(result._names[j])) for j in sorted(regimes)
    ]
    marks = {"v": "alarm", "x": "false alarm"}
    keys = keys[:_MOST_NAMED] + [
        Line2D([], [], ls="", marker=m, color=INK, label=t) for m, t in marks.items()
    ]
    axes[0].figure.legend(handles=keys, loc="outside right upper", frameon=False, fontsize="small")
    return list(axes)


def _panel(ax: Axes, result: Backtest, recording: Recording) -> set[int]:
    """Draw one recording, and return the regimes that appear in it."""
    problem, index, values = result._solution.problem, recording.index, recording.x
    timed = index is not None and index.dtype.kind in "fiuM"
    x, label = index if timed else np.arange(len(values)), (problem.columns or ["observation"])[0]
    values = np.where(np.isinf(values), np.nan, values)
    if values.shape[1] > 1:
        values, label = _standard(values, recording.truth == 0), "standard deviations"
    symbols = problem._observed.symbols
    ax.plot(
        x, values, "." if symbols else "-", color=INK, lw=0.6, ms=2, alpha=values.shape[1] ** -0.5
    )
    if symbols:
        ax.set_yticks(range(len(symbols)), [literal(symbol) for symbol in symbols])
    regimes = set(recording.truth[recording.truth > 0].tolist())
    for first, stop in spans(recording.truth):
        ax.axvspan(x[first], x[stop - 1], color=colour(recording.truth[first]), alpha=0.2, lw=0)
    above: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "ms": 6}
    for height, name, score in ((1.05, "rule", result), (1.16, "CUSUM", result.cusum)):
        if score is None:
            continue
        own = score.alarms[score.alarms.source == recording.name]
        for (regime, false), rows in own.groupby(["regime", own.verdict == "false"]).row:
            regimes.add(j := result._names.index(str(regime)))
            marker = "x" if false else "v"
            ax.plot(x[rows.to_numpy()], [height] * len(rows), marker, color=colour(j), **above)
        if result.cusum:
            ax.text(1.005, height, name, transform=ax.transAxes, va="center", fontsize="x-small")
    ax.set_title(
        literal(recording.name), loc="left", fontsize="small", y=1.17 if result.cusum else 1.06
    )
    ax.set_ylabel(literal(label))
    label_time(ax, index.name if timed else None)
    ax.spines[["top", "right"]].set_visible(False)
    return regimes


def _standard(values: np.ndarray, healthy: np.ndarray) -> np.ndarray:
    usual = np.ma.masked_invalid(values[healthy] if healthy.sum() > 1 else values)
    spread = usual.std(0).filled(0)
    return np.asarray((values - usual.mean(0).filled(0)) / np.where(spread, spread, 1)).clip(
        -_FAR, _FAR
    )

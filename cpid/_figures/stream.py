"""A picture of a monitored stream."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpid._errors import InputError
from cpid._figures.style import INK, colour, literal
from cpid._monitor.monitor import Monitor
from cpid._monitor.observations import native
from cpid._solver.solution import Solution

_MOST_LABELS = 6


def stream(
    solution: Solution, data: Any, axes: Sequence[Axes] | None = None, *, restart: bool = False
) -> list[Axes]:
    """Run a monitor on `data`; draw the data above, the posteriors below, and alarms on both."""
    monitor, problem = Monitor(solution, restart=restart), solution.problem
    data = native(data)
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
    names = [
        literal(name)
        for name in problem.columns
        or getattr(data, "columns", [getattr(data, "name", None) or "observation"])
    ]
    if symbols := problem._space.symbols:
        top.plot(x, observed[:, 0], ".", color=INK, ms=3)
        top.set_yticks(range(len(symbols)), [literal(symbol) for symbol in symbols])
    elif observed.shape[1] == 1:
        top.plot(x, observed[:, 0], color=INK, lw=0.8)
    else:
        law: Any = problem.regimes[0]
        for k, column in enumerate(((observed - law.mean) / np.sqrt(np.diag(law.cov))).T):
            top.plot(
                x,
                column,
                color=str(0.1 + 0.6 * k / observed.shape[1]),
                lw=0.8,
                label=names[k] if k < len(names) > 1 else f"column {k + 1}",
            )
        top.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    top.set_ylabel(names[0] if observed.shape[1] == 1 else "standard deviations")
    for i in range(problem.is_hypothesis_test, problem.M + 1):
        dashes = ("-", "--", ":")[max(i - 1, 0) // 7]
        bottom.plot(
            x, trace.iloc[:, i], color=colour(i), lw=1.3, ls=dashes, label=literal(problem.names[i])
        )
    decisions = trace.iloc[:, -1].to_numpy()
    for count, row in enumerate(np.flatnonzero(decisions)):
        for ax in axes:
            ax.axvline(x[row], color=colour(decisions[row]), ls=(0, (4, 2)), lw=1.2)
        if count < _MOST_LABELS:
            label = literal(problem.names[decisions[row]])
            top.text(
                x[row],
                1.02,
                label if restart else f"alarm: {label}",
                transform=top.get_xaxis_transform(),
                ha="center",
                va="bottom",
                fontsize="small",
            )
    bottom.set(
        ylim=(-0.03, 1.03),
        ylabel="posterior",
        xlabel=literal(index.name if drawable and index.name else "row"),
    )
    bottom.legend(
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=1 + problem.M // 9,
    )
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return list(axes)

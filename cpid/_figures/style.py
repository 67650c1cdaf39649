"""What all figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cpid._errors import InputError
from cpid._palette import colour
from cpid._text import printable

__all__ = [
    "INK",
    "MARKERS",
    "SHADE",
    "check_view",
    "colour",
    "literal",
    "log_odds_axis",
    "new_axes",
    "plain_log_ticks",
]

INK = "#222222"
MARKERS = "os^vDPX"
SHADE = 0.45
"""The opacity of a stopping region."""


def literal(text: object) -> str:
    """Text that matplotlib will neither typeset as mathematics nor leave out of a legend.

    A control character is spelt out, as an SVG file cannot hold one.
    """
    escaped = printable(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def new_axes(ax: Any, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def check_view(view: str, known: Sequence[str]) -> None:
    if view != "auto" and view not in known:
        raise InputError(f"view: must be auto, {' or '.join(known)}, not {view!r}")


def plain_log_ticks(axis: Any) -> None:
    """Matplotlib's own labels for a short log axis run into each other."""
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades < 0.8:
        axis.set_ticks([float(f"{x:.3g}") for x in np.geomspace(low, high, 9)[1::2]])
    else:
        steps = (1, 2, 5) if decades < 2.3 else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def log_odds_axis(ax: Any, low: float, high: float) -> None:
    """Put probabilities across on a log-odds scale, with plain labels."""
    ax.set(xscale="logit", xlim=(low, high))
    ticks = {0.5: "0.5"}
    for k in range(1, 16):
        ticks[10.0**-k] = f"{10.0**-k:g}"
        ticks[1 - 10.0**-k] = f"0.{'9' * k}" if k < 5 else f"1 − {10.0**-k:g}"
    shown = sorted(x for x in ticks if low <= x <= high)
    shown = shown[:: -(-len(shown) // 7)]
    ax.set_xticks(shown, [ticks[x] for x in shown])
    ax.set_xticks([], minor=True)

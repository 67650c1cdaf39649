"""What all figures share."""

from typing import Any

from cpid._palette import colour

__all__ = ["INK", "colour", "literal", "new_axes"]

INK = "#222222"


def literal(text: object) -> str:
    """Text that matplotlib will neither typeset as mathematics nor leave out of a legend."""
    escaped = str(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def new_axes(ax: Any, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax

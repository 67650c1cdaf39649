"""Okabe and Ito's colours, which colour-blind readers can tell apart."""

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
_GREY = "#777777"


def colour(regime: int) -> str:
    """Grey for the regime before the change. Beyond seven alternatives the colours repeat."""
    return _COLOURS[(regime - 1) % len(_COLOURS)] if regime else _GREY

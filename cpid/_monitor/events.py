"""What a monitor reports."""

from dataclasses import dataclass
from typing import Any

SILENCE = "silence"
"""The regime of an alarm for values that have stopped coming."""


@dataclass(frozen=True)
class Alarm:
    """The rule has stopped."""

    step: int
    """The number of the stream's observations so far; 0 if the rule stops before the first."""
    decision: int
    """d*, from 1 to M. It is 0 for silence."""
    regime: str
    posterior: tuple[float, ...]
    """The belief: no change, then each alternative."""
    change_step: int
    """The likeliest first observation of the new regime; 0 if it came before them all.

    After a reset it is one of the observations since then.
    """
    time: Any = None
    """The index labels of `step` and of `change_step`, if the data had an index."""
    change_time: Any = None
    columns: tuple[str, ...] = ()
    """The names of those that moved, most to blame first."""
    stream: Any = None
    """Its value of the monitor's `by`, or None."""


@dataclass(frozen=True)
class Recovery:
    """A change for which an alarm was held is over."""

    step: int
    """The number of the stream's observations so far."""
    regime: str
    """The one that has ended."""
    time: Any = None
    """The index label of `step`, if the data had an index."""
    columns: tuple[str, ...] = ()
    """Those that are healthy again, if the alarm was about some columns alone."""
    stream: Any = None


Event = Alarm | Recovery

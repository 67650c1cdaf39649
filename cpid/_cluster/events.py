"""What a run tells whoever follows it. Telling never waits, and events survive JSON."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple


class Event(NamedTuple):
    """
    ========= ===================================================================
    step      The name of the step that begins; the one before it has ended
    log       A line of text
    warning   A line of text
    progress  The share of the sweep that is finished
    page      A kind such as "summary", paragraphs, and a table with a heading
    end       "completed", "failed" or "crashed", and a message
    ========= ===================================================================
    """

    kind: Literal["step", "log", "warning", "progress", "page", "end"]
    value: Any


Tell = Callable[[Event], None]


def ending(error: BaseException) -> Event:
    """The last event of a run that raised."""
    if isinstance(error, Exception):
        return Event("end", ("failed", str(error)))
    return Event("end", ("crashed", "The run was interrupted"))

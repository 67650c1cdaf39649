"""A length of a stream, given as a number of rows or as a span of time."""

import datetime
import math
import re
from typing import Any, NamedTuple

from cpid._errors import InputError

_UNITS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "m|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86_400,
    "w|weeks?": 604_800,
    "mo|months?": 2_629_746,
    "y|years?": 31_556_952,
}


class Span(NamedTuple):
    amount: float
    timed: bool
    """Whether it is in seconds, and not in rows."""


def read_span(given: Any, name: str) -> Span:
    if isinstance(given, datetime.timedelta):
        given = f"{given.total_seconds()}s"
    # A capital M is a month to pandas and a minute elsewhere, so it is neither.
    number, unit = re.fullmatch(r"(?s)(.*?) *([a-zA-Z]*)", str(given).strip()).groups()  # type: ignore[union-attr]
    sizes = [
        size for form, size in _UNITS.items() if unit != "M" and re.fullmatch(form, unit, re.I)
    ]
    try:
        amount = float(number) * (sizes[0] if unit else 1)
    except (ValueError, IndexError):
        amount = math.nan
    if not 0 < amount < math.inf:
        raise InputError(
            f"{name}: must be a number of rows, or a span of time such as 30d, 12h or 90min, "
            f"not {given!r}"
        )
    return Span(amount, bool(unit))

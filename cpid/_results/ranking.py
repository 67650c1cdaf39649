"""Which of two rules is the better on recordings."""

# A rule that finds only the plainest changes has a short mean delay, so misses come first.
_ORDER = (
    "recorded_missed",
    "recorded_misidentification_rate",
    "recorded_delay",
    "recorded_false_alarms",
)


def ranking(minimize: str | None, changes: float) -> list[str]:
    """The better has less of the first of these in which they differ.

    With no change to find, counting false alarms would reward a rule that never alarms.
    """
    return [*filter(None, [minimize]), *(_ORDER if changes else ())]

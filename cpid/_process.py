"""Settings for the processes that are cpid's own. As a library it leaves its host's alone."""

import gc


def collect_rarely() -> None:
    """Importing makes a million lasting objects, and Python would search them over and over."""
    gc.set_threshold(200_000)

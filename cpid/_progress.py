"""A line of progress on stderr, for work that turns out to be long."""

import sys
import threading
import time
from typing import Self

_QUIET_SECONDS = 3.0
_SECONDS_BETWEEN_LINES = 10.0


class Ticker:
    """Silent at first; then rewrites one line on a terminal, or adds a line now and then."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self._width = enabled, 0
        self._owner = threading.get_ident()
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS

    def show(self, text: str) -> None:
        if not self._enabled or (now := time.monotonic()) < self._due:
            return
        if threading.get_ident() != self._owner:
            return  # One thread speaks for those that share its work.
        line = f"cpid: {text} ({now - self._start:.0f} s)"
        if sys.stderr.isatty():
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width, self._due = len(line), now + 0.2
        else:
            print(line, file=sys.stderr, flush=True)
            self._due = now + _SECONDS_BETWEEN_LINES

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)

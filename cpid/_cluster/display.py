"""A sweep's progress on stderr: a bar on a terminal, and otherwise a line now and then."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from cpid._text import to_stderr

Log = Callable[[str, bool], None]
"""Takes a line, and whether it is a warning."""
_SECONDS_BETWEEN_LINES = 10
_SECONDS_BETWEEN_LOGS = 60
# When compiling is the likeliest reason that no block has finished.
_COMPILING_SECONDS = 8, 120


class Display:
    """All that it shows it also logs, even where it is not `enabled`."""

    def __init__(self, enabled: bool, log: Log | None) -> None:
        self._enabled, self.log = enabled, log or (lambda *_: None)
        self._live = enabled and sys.stderr.isatty()

    def say(self, text: str) -> None:
        self.log(text, False)
        if self._enabled:
            to_stderr(text)

    def warn(self, text: str) -> None:
        self.log(text, True)
        to_stderr(text)

    def counting(self, total: int, done: int) -> Self:
        """Enter this to show the count."""
        self._total, self._done = total, done
        self._start = self._last_line = self._last_log = time.monotonic()
        self._first: tuple[float, int] | None = None
        self._end: float | None = None
        columns = BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}", markup=False)
        self._bar = Progress(
            *columns,
            console=Console(stderr=True),
            transient=True,
            disable=not self._live,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("starting", total=total, completed=done)
        return self

    def advance(self, count: int) -> None:
        self._done, now = self._done + count, time.monotonic()
        # The first block's time includes starting up, so the rate is measured from its end.
        since, before = self._first = self._first or (now, self._done)
        if self._done > before:
            self._end = now + (now - since) * (self._total - self._done) / (self._done - before)

    def refresh(self, workers: int) -> None:
        now = time.monotonic()
        state = f"{workers} worker{'s' * (workers != 1)}" if workers else "waiting for workers"
        state += f", {timedelta(seconds=int(now - self._start))} so far"
        if self._end is not None:
            state += f", {timedelta(seconds=max(0, round(self._end - now)))} remaining"
        elif workers and not self._first and now - self._start > _COMPILING_SECONDS[1]:
            state += " (the first block is long, or the workers are busy with other tasks)"
        elif workers and not self._first and now - self._start > _COMPILING_SECONDS[0]:
            state += " (kernels compile on first use)"
        self._bar.update(self._task, completed=self._done, description=state)
        line = f"{self._done:,}/{self._total:,} configurations, {state}"
        if self._enabled and not self._live and now - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = now
            to_stderr(line)
        if now - self._last_log > _SECONDS_BETWEEN_LOGS:
            self._last_log = now
            self.log(line, False)

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

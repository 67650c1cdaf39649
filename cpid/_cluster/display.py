"""A sweep's progress on stderr: a bar on a terminal, and otherwise a line now and then."""

import sys
import time
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from cpid._text import printable

_SECONDS_BETWEEN_LINES = 10


class Display:
    def __init__(self, total: int, done: int, enabled: bool) -> None:
        self._total, self._done, self._enabled = total, done, enabled
        self._start = self._last_line = time.monotonic()
        self._first: tuple[float, int] | None = None
        self._end: float | None = None
        columns = BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}", markup=False)
        self._live = enabled and sys.stderr.isatty()
        self._bar = Progress(
            *columns,
            console=Console(stderr=True),
            transient=True,
            disable=not self._live,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("starting", total=total, completed=done)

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
        elif now - self._start > 8 and workers:
            state += " (kernels compile on first use)"
        self._bar.update(self._task, completed=self._done, description=state)
        if not self._live and now - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = now
            self.say(f"{self._done:,}/{self._total:,} configurations, {state}")

    def say(self, text: str) -> None:
        if self._enabled:
            print(printable(text), file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

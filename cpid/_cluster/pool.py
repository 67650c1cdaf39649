"""A pool: the workers of a run, whoever started them."""

import math
import time
from collections.abc import Callable
from datetime import timedelta

from distributed import Client

from cpid._errors import SweepError

Warn = Callable[[str], None]
_SECONDS_BETWEEN_REMINDERS = 600


class Pool:
    """This one is the user's to look after. Those that cpid starts also replace their workers."""

    usual_wait = 10.0
    """For this many seconds, having no worker is not worth a word."""
    longest_wait = math.inf
    """The limit on that, unless the user gives one."""

    def __init__(self, client: Client) -> None:
        self.client, self._address = client, client.scheduler.address
        self._empty_since: float | None = None
        self._remind_after = 0.0

    def advice(self) -> str:
        """The likely reason why there is no worker, and where the workers' logs are."""
        return (
            f"Either none has been started for {self._address}, or they cannot reach it; start "
            f"one with `dask worker {self._address}`. A worker's log is its standard error"
        )

    def tend(self, finished: int, warn: Warn) -> None:
        """Replace the workers that have gone. `finished` counts this run's blocks."""

    def count(self, workers: int, limit: float | None, warn: Warn) -> None:
        """Take note of how many workers are fit, and speak up if none has been for a while."""
        now = time.monotonic()
        if workers:
            self._empty_since = None
            return
        if self._empty_since is None:
            self._empty_since, self._remind_after = now, self.usual_wait
        waited = now - self._empty_since
        if waited > (self.longest_wait if limit is None else limit):
            raise SweepError(f"there was no worker for {waited:.0f} s. {self.advice()}")
        if waited > self._remind_after:
            self._remind_after += _SECONDS_BETWEEN_REMINDERS
            hint = ". --worker-timeout limits this wait" * (limit is None)
            warn(f"No worker for {timedelta(seconds=int(waited))}. {self.advice()}{hint}")

"""Which workers there are, whether they are fit for the run, and whether the scheduler answers."""

import time
from functools import partial

from distributed import Client

from cpid._cluster.inbox import Inbox, Outcome
from cpid._cluster.pool import Warn
from cpid._cluster.tasks import Ticket, checker
from cpid._errors import InputError, SweepError

_POLL_SECONDS = 0.5
_EAGER_POLL_SECONDS = 0.05
_SLOW_SECONDS = 15.0
_LOST_SECONDS = 60.0


class Roster:
    def __init__(self, client: Client, ticket: Ticket, inbox: Inbox, warn: Warn) -> None:
        self._client, self._ticket, self._inbox, self._warn = client, ticket, inbox, warn
        self._address = client.scheduler.address
        self._present: dict[str, int] = {}
        self._met: set[str] = set()
        self._fit: set[str] = set()
        self._asked, self._awaiting, self._warned = -float("inf"), False, False

    @property
    def threads(self) -> list[int]:
        """Of each worker that is present and has been found fit."""
        return [count for worker, count in self._present.items() if worker in self._fit]

    @property
    def poll_seconds(self) -> float:
        return _POLL_SECONDS if self._fit else _EAGER_POLL_SECONDS

    def refresh(self) -> None:
        if not self._awaiting and time.monotonic() - self._asked >= self.poll_seconds:
            self._asked, self._awaiting = time.monotonic(), True
            self._inbox.in_background(self._client.nthreads, self._surveyed)

    def mind_silence(self) -> None:
        """Call this only when the inbox is empty, as the answer may lie there."""
        silence = self._awaiting * (time.monotonic() - self._asked)
        if silence > _LOST_SECONDS:
            raise self.lost()
        if silence > _SLOW_SECONDS and not self._warned:
            self._warned = True
            self._warn(
                f"The scheduler at {self._address} does not answer; waiting up to "
                f"{_LOST_SECONDS:g} s"
            )

    def lost(self) -> SweepError:
        return SweepError(f"the Dask scheduler at {self._address} was lost")

    def _surveyed(self, threads: Outcome) -> None:
        if isinstance(threads, BaseException):
            raise self.lost()
        self._present, self._awaiting, self._warned = threads, False, False
        for worker in set(threads) - self._met:
            self._met.add(worker)
            self._inbox.in_background(partial(self._check, worker), partial(self._checked, worker))

    def _check(self, worker: str) -> str:
        return str(self._client.run(checker(), tuple(self._ticket), workers=[worker])[worker])

    def _checked(self, worker: str, complaint: Outcome) -> None:
        if isinstance(complaint, BaseException):
            self._met.discard(worker)  # it has gone, or will be asked again
        elif complaint:
            raise InputError(f"the worker at {worker} {complaint}")
        else:
            self._fit.add(worker)

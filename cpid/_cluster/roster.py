"""Which workers there are, whether they are fit for the run, and whether the scheduler answers."""

import sys
import time
from functools import partial
from typing import Any

from distributed import Client

from cpid._cluster.inbox import Inbox, Outcome
from cpid._cluster.pool import Warn
from cpid._cluster.tasks import Ticket, checker
from cpid._errors import InputError, SweepError

_POLL_SECONDS = 0.5
_EAGER_POLL_SECONDS = 0.05
_SLOW_SECONDS = 15.0
_LOST_SECONDS = 60.0


def other_python(versions: dict[str, Any]) -> str:
    """What is wrong with the Python of a process that Dask describes so, if anything."""
    theirs = ".".join(versions["host"]["python"].split(".")[:2])
    if theirs == (ours := f"{sys.version_info.major}.{sys.version_info.minor}"):
        return ""
    return f"has Python {theirs}, and this run has {ours}; start both with the same one"


class Roster:
    def __init__(self, client: Client, ticket: Ticket, inbox: Inbox, warn: Warn) -> None:
        self._client, self._ticket, self._inbox, self._warn = client, ticket, inbox, warn
        self._address = client.scheduler.address
        self.present: dict[str, int] = {}
        self._met: set[str] = set()
        self._fit: set[str] = set()
        self.scheduler_fit = False
        self._asked, self._awaiting, self._warned = -float("inf"), False, False

    @property
    def threads(self) -> list[int]:
        """Of each worker that is present and has been found fit."""
        return [count for worker, count in self.present.items() if worker in self._fit]

    @property
    def poll_seconds(self) -> float:
        return _POLL_SECONDS if self._fit else _EAGER_POLL_SECONDS

    def refresh(self) -> None:
        if not self._awaiting and time.monotonic() - self._asked >= self.poll_seconds:
            self._asked, self._awaiting = time.monotonic(), True
            self._inbox.in_background(self._survey, self._surveyed)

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

    def _survey(self) -> Any:
        client = self._client
        if not self.scheduler_fit and (
            wrong := other_python(client.sync(client.scheduler.versions))
        ):
            raise InputError(f"the scheduler at {self._address} {wrong}")
        return client.nthreads()

    def _surveyed(self, threads: Outcome) -> None:
        if isinstance(threads, BaseException):
            raise threads if isinstance(threads, InputError) else self.lost()
        self.present, self._awaiting, self._warned = threads, False, False
        self.scheduler_fit = True
        for worker in set(threads) - self._met:
            self._met.add(worker)
            self._inbox.in_background(partial(self._check, worker), partial(self._checked, worker))

    def _check(self, worker: str) -> str:
        # Dask's own question comes first: another Python crashes on a function that is sent whole.
        client, question = self._client, {"op": "versions"}
        answer = client.sync(client.scheduler.broadcast, msg=question, workers=[worker])[worker]
        return (
            other_python(answer)
            or client.run(checker(), tuple(self._ticket), workers=[worker])[worker]
        )

    def _checked(self, worker: str, complaint: Outcome) -> None:
        if isinstance(complaint, BaseException):
            self._met.discard(worker)  # it has gone, or will be asked again
        elif complaint:
            raise InputError(f"the worker at {worker} {complaint}")
        else:
            self._fit.add(worker)

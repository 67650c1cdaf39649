"""Hand blocks to workers, a few at a time, and find out which configuration kills a worker.

A block whose worker dies is taken apart into single configurations. One whose worker dies again
may only have shared that worker, so it gets a last try with nothing else running.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, NamedTuple

from distributed import Future, KilledWorker
from distributed.comm import CommClosedError

from cpid._cluster import tasks
from cpid._cluster.display import Display
from cpid._cluster.inbox import Inbox, Outcome
from cpid._cluster.pool import Pool
from cpid._cluster.roster import Roster
from cpid._cluster.tasks import Report, Ticket, WrongWorker
from cpid._errors import InputError, SweepError
from cpid._interrupts import stop_if_interrupted
from cpid._spec.grid import Index
from cpid._spec.variables import Row, failure
from cpid._store.claim import Claim
from cpid._store.store import Store

_KILLED = "it killed its worker, perhaps by running out of memory"
_MOST_WRITES, _MOST_FAILURES_SHOWN = 3, 20
_SECONDS_BETWEEN_ROUNDS = 0.25


class _Task(NamedTuple):
    function: Callable[..., Any]
    block: int
    arguments: tuple[Any, ...] = ()
    deaths: int = 0

    @property
    def alone(self) -> bool:
        return self.function is tasks.run_one and self.deaths > 0


class FanOut:
    def __init__(
        self, pool: Pool, held: Claim, ticket: Ticket, store: Store, display: Display
    ) -> None:
        self._pool, self._client, self._held, self._ticket = pool, pool.client, held, ticket
        self._grid, self._blocks, self._display = store.spec.grid, store.blocks, display
        self._inbox = Inbox()
        self._roster = Roster(pool.client, ticket, self._inbox, display.warn)
        self._failures: set[Index] = set()
        self._reports: list[tuple[int, Report]] = []
        self._whole: deque[int] = deque()
        self._urgent: deque[_Task] = deque()
        self._running: dict[Future, _Task] = {}
        self._pieces: dict[int, dict[Index, Row]] = {}
        self._finished = 0

    def run(
        self, wanted: Iterable[int], worker_timeout: float | None
    ) -> Generator[tuple[int, Report]]:
        """Give each block's report once it is in the store. Closing this withdraws the tasks."""
        self._whole += wanted
        self._client.subscribe_topic(self._ticket.token, self._announced)
        bait, looked = None, 0.0
        try:
            while self._whole or self._urgent or self._running:
                stop_if_interrupted()
                self._roster.refresh()
                if bait is None and self._roster.scheduler_fit and not self._roster.present:
                    # An adaptive cluster starts its first worker only when a task is waiting.
                    bait = self._send(int)
                if time.monotonic() - looked > _SECONDS_BETWEEN_ROUNDS:
                    self._look_round(worker_timeout)
                    looked = time.monotonic()
                self._submit(sum(self._roster.threads))
                if not self._inbox.attend(self._roster.poll_seconds):
                    self._roster.mind_silence()
                while self._reports:
                    yield self._reports.pop()
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what went wrong
                for future in filter(None, (bait, *self._running)):
                    future.release()
                self._client.unsubscribe_topic(self._ticket.token)

    def _look_round(self, worker_timeout: float | None) -> None:
        workers = len(self._roster.threads)
        self._pool.tend(self._finished, self._display.warn)
        self._pool.count(workers, worker_timeout, self._display.warn)
        self._display.refresh(workers)

    def _announced(self, event: tuple[float, Any]) -> None:
        index, reason = event[1]
        self._inbox.post(partial(self._failed, tuple(index), reason))

    def _failed(self, index: Index, reason: str) -> None:
        if index not in self._failures and len(self._failures) < _MOST_FAILURES_SHOWN:
            self._failures.add(index)
            self._display.say(f"failed: {self._grid.describe(index)}: {reason}")

    def _send(self, function: Callable[..., Any], *arguments: Any) -> Future:
        try:
            # By default, Dask may run tasks that are sent close together in any order.
            return self._client.submit(function, *arguments, pure=False, fifo_timeout="0 ms")
        except Exception:
            if self._client.status == "running":
                raise
            raise self._roster.lost() from None

    def _submit(self, threads: int) -> None:
        # A spare task for each thread keeps it busy, except while the guilty are being sought.
        while len(self._running) < (threads if self._pieces else 2 * threads) and (
            self._urgent or self._whole
        ):
            if self._running and any(
                t.alone for t in (*self._running.values(), *list(self._urgent)[:1])
            ):
                return
            task = (
                self._urgent.popleft()
                if self._urgent
                else _Task(tasks.run_block, self._whole.popleft())
            )
            future = self._send(task.function, self._ticket, task.block, *task.arguments)
            self._running[future] = task
            future.add_done_callback(lambda done: self._inbox.post(partial(self._fetch, done)))

    def _fetch(self, future: Future) -> None:
        def fetch_and_commit() -> Report | Row:
            result: Report | Row = future.result()
            if isinstance(result, Report):
                self._held.commit(result.staged)
            return result

        self._inbox.in_background(fetch_and_commit, partial(self._settle, future))

    def _settle(self, future: Future, outcome: Outcome) -> None:
        task = self._running.pop(future)
        future.release()
        if isinstance(outcome, KilledWorker):
            self._after_death(task)
        elif isinstance(outcome, BaseException):
            raise self._explain(outcome)
        elif task.function is tasks.run_one:
            self._collect(task, outcome)
        else:
            self._finished += 1
            for index, reason in outcome.failures:
                self._failed(index, reason)
            self._reports.append((task.block, outcome))

    def _explain(self, error: BaseException) -> BaseException:
        if isinstance(error, SweepError | KeyboardInterrupt):
            return error
        if isinstance(error, WrongWorker):
            return InputError(f"a worker {error}")
        # Results come through the scheduler, and a fetch may see it go before the client does.
        if self._client.status != "running" or isinstance(error, CommClosedError):
            return self._roster.lost()
        if isinstance(error, CancelledError):
            return SweepError("the Dask scheduler was lost, or was restarted")
        reason = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return SweepError(f"a block could not be finished ({reason})")

    def _after_death(self, task: _Task) -> None:
        if task.function is tasks.run_block:
            self._pieces[task.block] = {}
            self._urgent += [
                _Task(tasks.run_one, task.block, (i,)) for i in self._blocks.indices(task.block)
            ]
        elif task.alone:
            self._failed(task.arguments[0], _KILLED)
            self._collect(task, failure(_KILLED))
        elif task.deaths + 1 < _MOST_WRITES:
            self._urgent.append(task._replace(deaths=task.deaths + 1))
        else:
            raise SweepError("workers keep dying while writing to the store")

    def _collect(self, task: _Task, row: Row) -> None:
        rows, indices = self._pieces[task.block], self._blocks.indices(task.block)
        rows[task.arguments[0]] = row
        if len(rows) == len(indices):
            del self._pieces[task.block]
            self._urgent.appendleft(
                _Task(tasks.stage_block, task.block, (_Rows(rows[i] for i in indices),))
            )


class _Rows(list[Row]):
    """Dask would search a plain list, item by item, for references to other tasks."""

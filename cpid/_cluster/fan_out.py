"""Hand blocks to workers, a few at a time, and find out which configuration kills a worker.

A block whose worker dies is taken apart into single configurations. One whose worker dies again
may only have shared that worker, so it gets a last try with nothing else running.
"""

import contextlib
import queue
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

from distributed import Client, Future, KilledWorker

from cpid._cluster import tasks
from cpid._cluster.interrupts import stop_if_interrupted
from cpid._cluster.tasks import Report, Ticket, WrongWorker
from cpid._errors import InputError, SweepError
from cpid._spec.grid import Index
from cpid._spec.variables import Row, failure
from cpid._store.blocks import Blocks

_POLL_SECONDS = 0.5
_KILLED = "it killed its worker, perhaps by running out of memory"
_MOST_WRITES = 3


class Listener(Protocol):
    def waiting(self, workers: int) -> None:
        """Called now and then, with the number of workers."""

    def failed(self, index: Index, reason: str) -> None:
        """Called at least once for each failure."""

    def finished(self, block: int, report: Report) -> None: ...


class _Task(NamedTuple):
    function: Callable[..., Any]
    block: int
    arguments: tuple[Any, ...] = ()
    deaths: int = 0

    @property
    def alone(self) -> bool:
        return self.function is tasks.run_one and self.deaths > 0


def fan_out(
    client: Client, ticket: Ticket, blocks: Blocks, wanted: Iterable[int], listener: Listener
) -> None:
    _FanOut(client, ticket, blocks, wanted, listener).run()


class _FanOut:
    def __init__(
        self,
        client: Client,
        ticket: Ticket,
        blocks: Blocks,
        wanted: Iterable[int],
        listener: Listener,
    ) -> None:
        self._client, self._ticket, self._blocks, self._listener = client, ticket, blocks, listener
        self._whole = deque(wanted)
        self._urgent: deque[_Task] = deque()
        self._running: dict[Future, _Task] = {}
        self._pieces: dict[int, dict[Index, Row]] = {}
        self._news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._checked: set[str] = set()

    def run(self) -> None:
        self._client.subscribe_topic(self._ticket.topic, lambda event: self._news.put(event[1]))
        threads, polled = 0, 0.0
        try:
            while self._whole or self._urgent or self._running:
                stop_if_interrupted()
                if not threads or time.monotonic() - polled > _POLL_SECONDS:
                    threads, polled = self._survey(), time.monotonic()
                self._submit(threads)
                try:
                    news = self._news.get(timeout=_POLL_SECONDS if threads else 0.05)
                except queue.Empty:
                    continue
                if isinstance(news, Future):
                    self._settle(news, self._running.pop(news))
                else:
                    self._listener.failed(tuple(news[0]), news[1])
        finally:
            for future in self._running:
                future.release()
            with contextlib.suppress(Exception):  # the scheduler may be what went wrong
                self._client.unsubscribe_topic(self._ticket.topic)

    def _survey(self) -> int:
        """Check the workers that are new, and return how many tasks all can run at once."""
        try:
            threads: dict[str, int] = self._client.nthreads()
        except Exception as error:
            raise SweepError(f"the Dask scheduler was lost ({error})") from None
        if new := sorted(set(threads) - self._checked):
            answers = self._client.run(
                _checker(), tuple(self._ticket), workers=new, on_error="ignore"
            )
            for worker, complaint in answers.items():
                if complaint:
                    raise InputError(f"the worker at {worker} {complaint}")
            self._checked |= set(answers)
        self._listener.waiting(len(threads))
        return sum(threads.values())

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
            future = self._client.submit(
                task.function, self._ticket, task.block, *task.arguments, pure=False
            )
            self._running[future] = task
            future.add_done_callback(self._news.put)

    def _settle(self, future: Future, task: _Task) -> None:
        try:
            result = future.result()
        except KilledWorker:
            self._after_death(task)
        except WrongWorker as error:
            raise InputError(f"a worker {error}") from None
        except Exception as error:
            reason = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
            raise SweepError(f"a block could not be finished ({reason})") from None
        else:
            if task.function is tasks.run_one:
                self._collect(task, result)
            else:
                for index, reason in result.failures:
                    self._listener.failed(index, reason)
                self._listener.finished(task.block, result)
        finally:
            future.release()

    def _after_death(self, task: _Task) -> None:
        if task.function is tasks.run_block:
            self._pieces[task.block] = {}
            self._urgent += [
                _Task(tasks.run_one, task.block, (i,)) for i in self._blocks.indices(task.block)
            ]
        elif task.alone:
            self._listener.failed(task.arguments[0], _KILLED)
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
                _Task(tasks.write_block, task.block, (_Rows(rows[i] for i in indices),))
            )


class _Rows(list[Row]):
    """Dask would search a plain list, item by item, for references to other tasks."""


def _checker() -> Callable[[tuple[Any, ...]], str]:
    """A function that is sent whole, so that it runs even on a worker that lacks cpid."""

    def check(ticket: tuple[Any, ...]) -> str:
        try:
            from cpid._cluster.tasks import Ticket, WrongWorker, open_for
        except ImportError as error:
            return f"cannot import cpid ({error}); install it there and restart the worker"
        try:
            open_for(Ticket(*ticket))
        except WrongWorker as error:
            return str(error)
        except Exception as error:
            return (
                f"cannot run this cpid's tasks ({error}); install the same one there and restart it"
            )
        return ""

    return check

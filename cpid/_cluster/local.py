"""Workers on this machine.

cpid restarts them itself, as Dask's nanny gives up on a worker that dies while it starts.
"""

import logging
import multiprocessing
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster

from cpid._cluster.pool import Pool, Warn
from cpid._cluster.worker import serve
from cpid._errors import SweepError

_MOST_FALSE_STARTS = 5
_CONFIG = {
    # The driver hunts down what kills a worker, so Dask need not try it again.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


class _Worker:
    """A process, and those that take its place."""

    def __init__(self, scheduler: str, log: Path) -> None:
        self._scheduler, self.log, self.false_starts = scheduler, log, 0
        self.start()

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._joined, theirs = context.Pipe(duplex=False)
        arguments = self._scheduler, self.log, dask.config.config, theirs
        self.process = context.Process(target=serve, args=arguments, daemon=True)
        # One that dies at once breaks the pipe that it is started through; `tend` sees to it.
        with theirs, main_hidden(), _deaf_to_interrupts(), suppress(BrokenPipeError):
            self.process.start()

    def bury(self) -> None:
        """Once it has died, note whether it ever reached the scheduler."""
        with self._joined:
            try:
                self._joined.recv()
                self.false_starts = 0
            except EOFError:
                self.false_starts += 1


class LocalPool(Pool):
    usual_wait, longest_wait = 30.0, 600.0

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._folder, self._keep_logs = Path(tempfile.mkdtemp(prefix="cpid-workers-")), False
        self._workers: list[_Worker] = []

    def start(self, count: int) -> None:
        for k in range(count):
            self._workers.append(_Worker(self._address, self._folder / f"worker-{k}.log"))

    def advice(self) -> str:
        self._keep_logs = True
        return (
            "The workers are slow to start or die as they do, most likely for want of memory. "
            f"Their logs are in {self._folder}"
        )

    def tend(self, finished: int, warn: Warn) -> None:
        for worker in self._workers:
            if worker.process.is_alive():
                continue
            worker.bury()
            if worker.false_starts >= _MOST_FALSE_STARTS:
                raise SweepError(
                    f"a worker died {worker.false_starts} times in a row while starting, last "
                    f"with status {worker.process.exitcode}. {self.advice()}"
                )
            worker.start()

    def close(self) -> None:
        # They hold nothing that is worth a graceful end, and may be deep in a kernel.
        running = [worker.process for worker in self._workers if worker.process.is_alive()]
        for process in running:
            process.kill()
        for process in running:
            process.join(5)
        if not self._keep_logs:
            shutil.rmtree(self._folder, ignore_errors=True)


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    with (
        dask.config.set(_CONFIG),
        LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pool = LocalPool(client)
        try:
            pool.start(workers)
            yield pool
        finally:
            pool.close()


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Processes that start here do not hear Ctrl-C, even before they have set themselves up."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would undo the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def main_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, so that it needs no main guard."""
    main: Any = sys.modules["__main__"]
    before, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before

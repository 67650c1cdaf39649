"""A Dask client: for workers on this machine, a scheduler that is running, or a cluster manager."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask
from distributed import Client, LocalCluster

from cpid._cluster.managers import start_manager
from cpid._errors import InputError
from cpid._spec.spec import ClusterOptions

_CONNECT_SECONDS = 10
_LIBRARIES = ("distributed", "dask_jobqueue", "tornado", "tornado.application", "asyncio")
_LOCAL = {
    # The driver hunts down what kills a worker, so Dask need not try it again.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "logging.distributed": "critical",
}


@contextmanager
def connect(
    workers: int, scheduler: str | None, manager: ClusterOptions | None
) -> Iterator[Client]:
    with ExitStack() as stack:
        stack.enter_context(_quiet_logs())
        if scheduler:
            yield stack.enter_context(_join(scheduler))
            return
        stack.enter_context(_main_hidden())
        if manager:
            cluster = stack.enter_context(start_manager(manager, workers))
        else:
            stack.enter_context(dask.config.set(_LOCAL))
            cluster = stack.enter_context(_local_cluster(workers))
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _join(scheduler: str) -> Client:
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {scheduler} ({error})"
        ) from None


@contextmanager
def _local_cluster(workers: int) -> Iterator[LocalCluster]:
    with _deaf_to_interrupts():
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            env={"NUMBA_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"},
        )
    try:
        cluster.scale(workers)
        yield cluster
    except BaseException:
        # A worker in the middle of a kernel would keep its nanny waiting.
        for nanny in list(cluster.workers.values()):
            with suppress(TimeoutError):  # it has been killed, but is not yet gone
                cluster.sync(nanny.close, timeout=0.1)
        raise
    finally:
        cluster.close()


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Threads started here, and the workers they start, leave Ctrl-C to the driver."""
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
def _main_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, so that it needs no main guard."""
    main: Any = sys.modules["__main__"]
    before, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


@contextmanager
def _quiet_logs() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in _LIBRARIES]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

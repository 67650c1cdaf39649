"""A run's pool: from a scheduler that is running, a cluster manager, or this machine."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client

from cpid._cluster.local import local_pool, main_hidden
from cpid._cluster.managers import is_queue, queue_arguments, start_manager
from cpid._cluster.pool import Pool
from cpid._cluster.queues import QueuePool
from cpid._errors import InputError
from cpid._spec.spec import ClusterOptions

_CONNECT_SECONDS = 10
_CLOSE_SECONDS = 3
_LIBRARIES = ("distributed", "dask_jobqueue", "tornado", "tornado.application", "asyncio")


@contextmanager
def connect(workers: int, scheduler: Any, manager: ClusterOptions | None) -> Iterator[Pool]:
    """A client or a cluster that the user gives is left open."""
    if isinstance(scheduler, Client):
        yield Pool(scheduler)
        return
    with ExitStack() as stack:
        stack.enter_context(_quiet_logs())
        if scheduler:
            yield Pool(stack.enter_context(_join(scheduler)))
        elif manager:
            stack.enter_context(main_hidden())
            cluster = stack.enter_context(start_manager(manager))
            client = stack.enter_context(_join(cluster))
            if is_queue(manager):
                jobs = math.ceil(workers / queue_arguments(manager)["processes"])
                yield QueuePool(client, cluster, jobs, manager.options.get("log_directory"))
            else:
                cluster.scale(workers)
                yield Pool(client)
        else:
            yield stack.enter_context(local_pool(workers))


@contextmanager
def _join(scheduler: Any) -> Iterator[Client]:
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        address = getattr(scheduler, "scheduler_address", scheduler)
        raise InputError(f"--scheduler: no Dask scheduler answers at {address} ({error})") from None
    try:
        yield client
    finally:
        with suppress(Exception):  # the scheduler may be what went wrong
            client.close(timeout=_CLOSE_SECONDS)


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

"""Threads for one large solve or simulation. No result depends on how many there are."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_serial = ContextVar("serial", default=False)


@contextmanager
def serial() -> Iterator[None]:
    """Keep kernels on the calling thread, as a worker that owns one core must."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def thread_count() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS where that is set."""
    if _serial.get():
        return 1
    if (asked := os.environ.get("NUMBA_NUM_THREADS", "")).isdigit():
        return max(1, int(asked))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(function: Callable[[T], R], items: Iterable[T], *, large: bool = True) -> list[R]:
    """Map in order: on all cores if the work is `large` enough to repay starting threads."""
    jobs = list(items)
    threads = min(thread_count(), len(jobs)) if large else 1
    if threads <= 1:
        return [function(job) for job in jobs]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, jobs))
    finally:
        pool.shutdown(cancel_futures=True)

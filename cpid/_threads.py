"""Threads for one large solve or simulation. No result depends on how many there are."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_WORTH_A_THREAD = 200_000  # nanoseconds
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


def run_all(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map, in order, on all cores. This thread takes its share, as waking another takes a while."""
    jobs = list(items)
    threads = min(thread_count(), len(jobs))
    if threads <= 1:
        return [function(job) for job in jobs]
    waiting, results = deque(enumerate(jobs)), {}

    def work() -> None:
        try:
            while job := _take(waiting):
                results[job[0]] = function(job[1])
        finally:
            waiting.clear()  # after a failure or Ctrl-C, the others start nothing more

    pool = _pool(os.getpid(), thread_count() - 1)
    helpers = [pool.submit(work) for _ in range(threads - 1)]
    try:
        with serial():
            work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[k] for k in range(len(jobs))]


def _take(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own. They start no more threads."""
    return ThreadPoolExecutor(threads, "cpid", initializer=_serial.set, initargs=(True,))


def in_ranges(function: Callable[[int, int], object], count: int, cost: float) -> None:
    """Cover range(count) with calls of function(start, stop); an item takes about `cost` ns."""
    pieces = int(min(count, count * cost // _WORTH_A_THREAD))
    if pieces < 2 or (threads := thread_count()) == 1:
        function(0, count)
        return
    pieces = min(pieces // threads * threads or pieces, 4 * threads)
    run_all(lambda k: function(count * k // pieces, count * (k + 1) // pieces), range(pieces))

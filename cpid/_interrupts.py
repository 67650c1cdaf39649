"""Stop a run between its steps, never in the middle of one.

Python raises Ctrl-C in the main thread, at whatever line that has reached. Inside Dask, Prefect or
httpx this can leave a lock held, be swallowed, or turn into another error. So the run gets a thread
of its own, and the main thread only waits for it.
"""

import contextvars
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
_POLL_SECONDS = 0.02
_SECONDS_TO_STOP = 30
_interrupted: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("interrupted")


def stop_if_interrupted() -> None:
    """Shielded work calls this often, wherever it is safe to unwind."""
    if (interrupted := _interrupted.get(None)) and interrupted.is_set():
        raise KeyboardInterrupt


def shielded(work: Callable[P, T]) -> Callable[P, T]:
    """An interrupt reaches the caller once `work` has unwound; a second one does at once."""

    @functools.wraps(work)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _interrupted.get(None):  # the caller is shielded already
            return work(*args, **kwargs)
        # Polled, as a Future or Thread.join has a lock that the interrupt could leave held.
        results: list[T] = []
        errors: list[BaseException] = []
        interrupted = threading.Event()

        def run() -> None:
            _interrupted.set(interrupted)
            try:
                results.append(work(*args, **kwargs))
            except BaseException as error:
                errors.append(error)

        def wait(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            while not (results or errors) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)

        # Prefect keeps the current flow and its settings in the context.
        thread = threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True)
        with _termination_unwinds():
            try:
                thread.start()
                wait(float("inf"))
            except BaseException:
                interrupted.set()
                wait(_SECONDS_TO_STOP)
                raise
        if errors:
            raise errors[0]
        return results[0]

    return call


@contextmanager
def _termination_unwinds() -> Iterator[None]:
    """Where SIGTERM would end the process on the spot, it does so after cleaning up."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    terminated = False

    def unwind(*_: object) -> NoReturn:
        nonlocal terminated
        terminated = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if terminated:
            signal.raise_signal(signal.SIGTERM)

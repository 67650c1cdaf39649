"""The driver's side of a run's record in Prefect. Nothing here can hold up or end the run."""

import contextvars
import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from cpid._cluster.events import Event, Tell, ending
from cpid._interrupts import stop_if_interrupted
from cpid._text import note

# After the run has ended. The recorder gives up sooner, unless its own server is still starting.
_RECORDER_SECONDS = 240.0
_SHORT_SECONDS = 20.0
_QUIET_SECONDS = 30.0

Follower = Callable[[Callable[[], Event]], object]
"""Is given a function that waits for the next event, and returns once it has dealt with the end."""


@contextmanager
def followed_by(follower: Follower, patience: float = _SHORT_SECONDS) -> Iterator[Tell]:
    """Give events to a thread. The caller tells the end, unless it raises."""
    events: queue.SimpleQueue[Event] = queue.SimpleQueue()

    def follow() -> None:
        try:
            follower(events.get)
        except Exception as error:
            note(f"the run could not be recorded in Prefect ({type(error).__name__})")

    # Prefect keeps the current flow and its settings in the context.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[follow], daemon=True)
    thread.start()
    try:
        yield events.put
    except BaseException as error:
        events.put(ending(error))
        thread.join(_SHORT_SECONDS)
        raise
    start, told = time.monotonic(), False
    while thread.is_alive() and (waited := time.monotonic() - start) < patience:
        stop_if_interrupted()
        if waited > _QUIET_SECONDS and not told:
            told = True
            note("the results are stored; waiting for Prefect's server to start and record the run")
        thread.join(0.05)


@contextmanager
def recording(name: str, store: str) -> Iterator[Tell]:
    """Record a run as a flow of its own, or as a subflow if it was begun inside one."""
    if "prefect" in sys.modules:
        from prefect.context import FlowRunContext

        if FlowRunContext.get():
            from cpid._prefect.replay import replay_as_flow

            with followed_by(lambda source: replay_as_flow(name, store, source)) as tell:
                yield tell
            return
    with followed_by(lambda source: _feed_recorder(name, store, source), _RECORDER_SECONDS) as tell:
        yield tell


def _feed_recorder(name: str, store: str, source: Callable[[], Event]) -> None:
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "cpid._prefect.recorder", name.replace("\0", ""), store],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if "PREFECT_LOGGING_LEVEL" in os.environ else subprocess.DEVNULL,
        env=os.environ | _prefect_settings(),
        bufsize=0,
        start_new_session=True,  # it must outlive whatever ends the driver
    ) as recorder:
        assert recorder.stdin and recorder.stdout
        (relay := threading.Thread(target=_relay, args=[recorder.stdout], daemon=True)).start()
        with suppress(OSError):  # it has given up, and has said why
            while True:
                event = source()
                recorder.stdin.write(json.dumps(event).encode() + b"\n")
                if event.kind == "end":
                    break
        relay.join()
    if recorder.returncode:
        note("the run could not be recorded in Prefect; set PREFECT_LOGGING_LEVEL=INFO to see why")


def _prefect_settings() -> dict[str, str]:
    """Those that this program has set for itself, which a new process would not see."""
    if "prefect" not in sys.modules:
        return {}
    from prefect.settings import get_current_settings

    return get_current_settings().to_environment_variables(exclude_unset=True)


def _relay(lines: IO[bytes]) -> None:
    for line in lines:
        note(line.decode(errors="replace").strip())

"""The process that records a run in Prefect, and so is there to say that its driver was killed.

Run as ``python -m cpid._prefect.recorder NAME STORE``. It reads the run's events as JSON lines,
and prints a line if it could not record them.
"""

import atexit
import json
import os
import queue
import sys
import threading
import time
from typing import TYPE_CHECKING, NoReturn

from cpid._cluster.events import Event
from cpid._prefect.launch import ServerProcess, free_port
from cpid._process import collect_rarely

if TYPE_CHECKING:
    from cpid._prefect.server import Server

_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_TO_CATCH_UP = 30.0


class _Run:
    """What has been heard of it."""

    def __init__(self) -> None:
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self.ended, self.crashed = threading.Event(), False
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        end = Event("end", ("crashed", "The driver was killed"))
        with os.fdopen(os.dup(0), "rb") as lines:
            for line in lines:
                if not line.endswith(b"\n"):
                    break
                if (event := Event(*json.loads(line))).kind == "end":
                    end = event
                    break
                self.events.put(event)
        self.crashed = end.value[0] == "crashed"
        self.events.put(end)
        self.ended.set()


def _say(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError:  # the driver has gone
        sys.stdout = None


def _give_up(reason: str | None) -> NoReturn:
    """Prefect's own way out would keep trying the server. One that cpid started follows."""
    if reason:
        _say(f"{reason}, so Prefect's record of this run is incomplete; the store is not affected")
    os._exit(0)


def _watch(run: _Run, server: "Server", ready: threading.Event) -> None:
    """Once the run has ended, wait only for a server that answers."""
    from cpid._prefect.server import OwnServer

    run.ended.wait()
    if run.crashed and isinstance(server, OwnServer) and not ready.is_set():
        _give_up(None)
    ready.wait()
    deadline = time.monotonic() + _SECONDS_TO_CATCH_UP
    while time.monotonic() < deadline:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
        if (trouble := server.trouble()) and ready.is_set():
            _give_up(trouble)
    _give_up("Prefect's server is too slow")


def _main(name: str, store: str) -> None:
    collect_rarely()
    run, ready = _Run(), threading.Event()
    # The server takes longest to load, so it starts before Prefect can say whether it is needed.
    early = (
        None if os.environ.get("PREFECT_API_URL") else ServerProcess(free_port(0), lasting=False)
    )
    from cpid._prefect.server import server_for_run

    server = server_for_run(early)
    # Prefect sends its last logs as Python exits, and before functions like these are called.
    atexit.register(server.close)
    atexit.register(ready.clear)
    threading.Thread(target=_watch, args=(run, server, ready), daemon=True).start()
    from cpid._prefect.replay import replay_as_flow

    if trouble := server.wait():
        _say(f"{trouble}; the sweep goes on, and is recorded only if it answers in time")
        while server.trouble():
            if run.ended.wait(_SECONDS_BETWEEN_LOOKS):
                _give_up(None)
    ready.set()
    try:
        with server.in_use():
            replay_as_flow(name, store, run.events.get)
    except Exception as error:
        _give_up(server.trouble() or f"Prefect raised {type(error).__name__}")


if __name__ == "__main__":
    _main(*sys.argv[1:])

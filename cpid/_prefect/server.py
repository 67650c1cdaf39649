"""The Prefect server for a run: the user's own, or else one on loopback that cpid starts."""

import logging
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Self

from cpid._cluster.interrupts import stop_if_interrupted
from cpid._errors import InputError, SweepError

_START_SECONDS = 180
_USUAL_PORT = 4200


class Server:
    """Entering it starts the server and returns at once; `ready` waits for it."""

    def __init__(self, *, lasting: bool = False) -> None:
        """A lasting server has the UI, and the services that schedules need."""
        self._lasting, self._stack = lasting, ExitStack()
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        from prefect.settings import get_current_settings

        if given := get_current_settings().api.url:
            self.api = given
            return self
        port = _free_port(_USUAL_PORT if self._lasting else 0)
        self.api = f"http://127.0.0.1:{port}/api"
        self._log: IO[bytes] = self._stack.enter_context(tempfile.TemporaryFile())
        command = [sys.executable, "-P", "-m", "cpid._prefect.serve_api", str(port)]
        self._process = subprocess.Popen(
            [*command, "lasting" if self._lasting else "temporary"],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            env=os.environ | {"PREFECT_UI_API_URL": self.api, "PREFECT_SERVER_API_PORT": str(port)},
            start_new_session=True,  # Ctrl-C must leave it time to record the run's end
        )
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            if self._process:
                self._process.terminate()
                try:
                    self._process.communicate(timeout=5)
                except subprocess.TimeoutExpired:
                    self._process.kill()
                    self._process.wait()

    @property
    def ui(self) -> str:
        from prefect.settings import get_current_settings

        own = None if self._process else get_current_settings().ui_url
        return _without_credentials(own or self.api.removesuffix("/api"))

    @contextmanager
    def ready(self) -> Iterator[None]:
        """Within this, flows talk to the server and keep quiet on the console."""
        from prefect import get_client
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker
        from prefect.settings import PREFECT_API_URL, temporary_settings

        self._wait()
        with temporary_settings({PREFECT_API_URL: self.api}), _quiet_console():
            with get_client(sync_client=True) as client:
                if error := client.api_healthcheck():
                    raise InputError(
                        "PREFECT_API_URL: no Prefect server answers at "
                        f"{_without_credentials(self.api)} "
                        f"({type(error).__name__}); start it, unset that, or use --no-prefect"
                    )
            try:
                yield
            finally:
                # These send in the background, and would complain of a server that has gone.
                if self._process and self._process.poll() is None:
                    APILogWorker.drain_all(timeout=5)
                    EventsWorker.drain_all(timeout=5)

    def _wait(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self._process:
            stop_if_interrupted()
            with socket.socket() as probe:
                if not probe.connect_ex(
                    ("127.0.0.1", int(self.api.split(":")[2].removesuffix("/api")))
                ):
                    return
            if self._process.poll() is not None or time.monotonic() > deadline:
                self._log.seek(0)
                last = self._log.read().decode(errors="replace").strip().splitlines()[-3:]
                raise SweepError(
                    f"Prefect's server did not start ({' '.join(last)}); try --no-prefect"
                )
            time.sleep(0.05)


def _free_port(wished: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", wished))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _without_credentials(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url)


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Prefect's messages still reach its UI. PREFECT_LOGGING_LEVEL brings them back here."""
    from prefect.logging.handlers import PrefectConsoleHandler

    loggers = [
        logging.getLogger(name)
        for name in ("", "prefect", "prefect.flow_runs", "prefect.task_runs")
    ]
    handlers = {
        h: h.level
        for logger in loggers
        for h in logger.handlers
        if isinstance(h, PrefectConsoleHandler)
    }
    for handler in () if "PREFECT_LOGGING_LEVEL" in os.environ else handlers:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in handlers.items():
            handler.setLevel(level)

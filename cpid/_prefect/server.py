"""The Prefect server for a run: the user's own, or else one on loopback that cpid starts."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

from prefect import get_client
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)

from cpid._errors import InputError

_START_SECONDS = 180
_ANSWER_SECONDS = 5
# The server of a schedule that has just been killed holds its port for a moment longer.
_PORT_SECONDS = 6


class Server:
    """The one at Prefect's API URL."""

    def __init__(self, api: str) -> None:
        self.api = api

    @property
    def ui(self) -> str:
        return _without_credentials(get_current_settings().ui_url or self.api.removesuffix("/api"))

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with temporary_settings({PREFECT_API_URL: self.api}):
            yield

    def trouble(self) -> str | None:
        """Why it cannot be used now, if it cannot."""
        try:
            with (
                temporary_settings({PREFECT_API_URL: self.api, PREFECT_CLIENT_MAX_RETRIES: 0}),
                get_client({"timeout": _ANSWER_SECONDS}, sync_client=True) as client,
            ):
                error = client.api_healthcheck()
        except Exception as refusal:
            error = refusal
        if error is None:
            return None
        where = _without_credentials(self.api)
        return f"no Prefect server answers at {where} ({type(error).__name__})"

    def wait(self) -> str | None:
        """Until it has started, or failed to. Returns its `trouble`."""
        return self.trouble()

    def revive(self) -> None:
        """Start it again if it has died, where that is cpid's to do."""

    def close(self) -> None:
        pass


class OwnServer(Server):
    """Making one starts it. It ends when this process does."""

    def __init__(self, port: int, *, lasting: bool) -> None:
        """A lasting server has the UI, and the services that schedules need."""
        super().__init__(f"http://127.0.0.1:{port}/api")
        self._port, self._mode = port, "lasting" if lasting else "temporary"
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  It is closed with the server.
        self._start()

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cpid._prefect.serve_api", str(self._port), self._mode],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            env=os.environ
            | {"PREFECT_UI_API_URL": self.api, "PREFECT_SERVER_API_PORT": str(self._port)},
            start_new_session=True,  # Ctrl-C must leave it time to record the run's end
        )

    @property
    def ui(self) -> str:
        return self.api.removesuffix("/api")

    def wait(self) -> str | None:
        deadline = time.monotonic() + _START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", self._port)):
                    return None
            time.sleep(0.05)
        self._log.seek(0)
        last = self._log.read().decode(errors="replace").strip().splitlines()[-1:]
        return f"Prefect's server did not start ({' '.join(last) or 'it said nothing'})"

    def revive(self) -> None:
        if self._process.poll() is not None and not self._log.closed:
            self._start()

    def close(self) -> None:
        self._log.close()
        self._process.terminate()
        try:
            self._process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def server_for_run() -> Server:
    given = get_current_settings().api.url
    return Server(given) if given else OwnServer(_bind(0), lasting=False)


def server_for_schedule(port: int | None) -> Server:
    """Without a `port`, it takes Prefect's usual one, or any if another program has that."""
    settings = get_current_settings()
    if settings.api.url:
        if port is not None:
            raise InputError("--port: is for a server that cpid starts; unset PREFECT_API_URL")
        return Server(settings.api.url)
    deadline = time.monotonic() + _PORT_SECONDS
    while not (found := _bind(port or settings.server.api.port)) and time.monotonic() < deadline:
        time.sleep(0.1)
    if port and not found:
        raise InputError(f"--port: {port} is in use, or is not allowed")
    return OwnServer(found or _bind(0), lasting=True)


def _bind(port: int) -> int:
    """The port if a server could listen there, and otherwise 0. Given 0, it finds a free one."""
    try:
        # Like the server, this disregards connections that linger from an earlier one.
        with socket.create_server(("127.0.0.1", port)) as probe:
            return int(probe.getsockname()[1])
    except OSError:
        return 0


def _without_credentials(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url)

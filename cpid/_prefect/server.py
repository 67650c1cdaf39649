"""The Prefect server for a run: the user's own, or else one on loopback that cpid starts.

Prefect is imported late, so that a server can load while this process does.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import AbstractContextManager, suppress
from typing import IO, Any

from cpid._errors import InputError
from cpid._interrupts import stop_if_interrupted

_ANSWER_SECONDS, _START_SECONDS = 10, 180
# The server of a schedule that has just been killed holds its port for a moment longer.
_PORT_SECONDS = 6


class Server:
    """The one at Prefect's API URL."""

    lifeline: IO[bytes] | None = None
    """A pipe. A server of cpid's own lives for as long as some process has it open."""

    def __init__(self, api: str, ui: str | None = None) -> None:
        self.api, self.ui = api, _without_credentials(ui or api.removesuffix("/api"))

    def in_use(self, retries: int | None = None) -> AbstractContextManager[Any]:
        from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

        fewer: Any = {} if retries is None else {PREFECT_CLIENT_MAX_RETRIES: retries}
        return temporary_settings({PREFECT_API_URL: self.api, **fewer})

    def trouble(self) -> str | None:
        """Why it cannot be used now, if it cannot."""
        from prefect import get_client

        try:
            with (
                self.in_use(0),
                get_client({"timeout": _ANSWER_SECONDS}, sync_client=True) as client,
            ):
                client.read_flows(limit=1)  # its check of health would pass without credentials
        except Exception as error:
            return self.explain(error)
        return None

    def explain(self, error: Exception) -> str:
        where = _without_credentials(self.api)
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status in (401, 403):
            return (
                f"Prefect's server at {where} refuses these credentials ({status}); set "
                "PREFECT_API_AUTH_STRING, or PREFECT_API_KEY for Prefect Cloud"
            )
        if status:
            return f"Prefect's server at {where} answers with status {status}"
        return f"no Prefect server answers at {where} ({type(error).__name__})"

    def wait(self) -> str | None:
        """Until it has started, or failed to. Returns its `trouble`."""
        return self.trouble()

    def revive(self) -> None:
        """Start it again if it has died, where that is cpid's to do."""

    def close(self) -> None:
        pass


class OwnServer(Server):
    """Making one starts it loading. It leaves the database alone until it is told to serve."""

    def __init__(self, port: int = 0, *, lasting: bool = False) -> None:
        """A lasting server has the UI, and the services that schedules need."""
        self._port, self._mode = port or _free_port(0), "lasting" if lasting else "temporary"
        super().__init__(f"http://127.0.0.1:{self._port}/api")
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  It is closed with the server.
        self._start()

    def _start(self) -> None:
        own = {"PREFECT_UI_API_URL": self.api, "PREFECT_SERVER_API_PORT": str(self._port)}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cpid._prefect.serve_api", str(self._port), self._mode],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            env=os.environ | own,
            bufsize=0,
            start_new_session=True,  # Ctrl-C must leave it time to record the run's end
        )
        self.lifeline = self._process.stdin

    def serve(self) -> None:
        assert self.lifeline
        with suppress(OSError):  # It has died, and `wait` will say why.
            self.lifeline.write(b"\n")

    def wait(self) -> str | None:
        self.serve()
        deadline = time.monotonic() + _START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            stop_if_interrupted()
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", self._port)):
                    return self.trouble()
            time.sleep(0.05)
        self._log.seek(0)
        last = self._log.read().decode(errors="replace").strip().splitlines()[-1:]
        return f"Prefect's server did not start ({' '.join(last) or 'it said nothing'})"

    def revive(self) -> None:
        if self._process.poll() is not None and not self._log.closed:
            self._start()
            self.serve()

    def close(self) -> None:
        self._log.close()
        self._process.terminate()
        try:
            self._process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def server_for_schedule(port: int | None) -> Server:
    """Without a `port`, it takes Prefect's usual one, or any if another program has that."""
    from prefect.settings import get_current_settings

    if (settings := get_current_settings()).api.url:
        if port is not None:
            raise InputError("--port: is for a server that cpid starts; unset PREFECT_API_URL")
        return Server(settings.api.url, settings.ui_url)
    wanted, deadline = port or settings.server.api.port, time.monotonic() + _PORT_SECONDS
    while not (found := _free_port(wanted)) and time.monotonic() < deadline:
        time.sleep(0.1)
    if port and not found:
        raise InputError(f"--port: {port} is in use, or is not allowed")
    return OwnServer(found, lasting=True)


def _free_port(port: int) -> int:
    """The port if a server could listen there, and otherwise 0. Given 0, it finds a free one."""
    try:
        # Like the server, this disregards connections that linger from an earlier one.
        with socket.create_server(("127.0.0.1", port)) as probe:
            return int(probe.getsockname()[1])
    except OSError:
        return 0


def _without_credentials(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url)

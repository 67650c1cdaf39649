"""The process of a Prefect server that cpid starts. This does not import Prefect, which is slow."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

_START_SECONDS = 180


class ServerProcess:
    """Making one starts it loading. It serves once it is told to, and ends with this process."""

    def __init__(self, port: int, *, lasting: bool) -> None:
        """A lasting server has the UI, and the services that schedules need."""
        self.api = f"http://127.0.0.1:{port}/api"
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
            bufsize=0,
            start_new_session=True,  # Ctrl-C must leave it time to record the run's end
        )

    def serve(self) -> None:
        assert self._process.stdin
        with suppress(OSError):  # It has died, and `wait` will say why.
            self._process.stdin.write(b"\n")

    def wait(self) -> str | None:
        """Until it has started. If it fails to, this says why."""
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
            self.serve()

    def close(self) -> None:
        self._log.close()
        self._process.terminate()
        try:
            self._process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def free_port(port: int) -> int:
    """The port if a server could listen there, and otherwise 0. Given 0, it finds a free one."""
    try:
        # Like the server, this disregards connections that linger from an earlier one.
        with socket.create_server(("127.0.0.1", port)) as probe:
            return int(probe.getsockname()[1])
    except OSError:
        return 0

"""Start a deployment's runs as they fall due, and see each to a final state.

Prefect's own runner gives up after a few minutes without its server, and takes the runs that are
under way with it. This one waits.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.responses import SetStateStatus
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings
from prefect.states import Cancelled, Pending

from cpid._prefect.runs import crash
from cpid._prefect.server import Server

_LONGEST_PAUSE = 5.0
# After a long stop many runs are due at once, and all but one only start in order to be skipped.
_MOST_AT_ONCE = 3
_SECONDS_TO_STOP = 5, 40


class Dispatcher:
    def __init__(self, server: Server, deployment: UUID, say: Callable[[str], None]) -> None:
        self._server, self._deployment, self._say = server, deployment, say
        self._runs: dict[UUID, subprocess.Popen[bytes]] = {}
        self._cancelled: set[UUID] = set()

    def serve(self) -> None:
        """Until interrupted. The deployment is then paused."""
        pause, said = min(get_current_settings().runner.poll_frequency, _LONGEST_PAUSE), ""
        try:
            while True:
                try:
                    with self._server.in_use(retries=0), get_client(sync_client=True) as client:
                        self._follow(client)
                        self._start_due(client)
                except Exception as error:
                    self._server.revive()
                    if (trouble := self._server.explain(error)) != said:
                        self._say(f"{trouble}; runs under way go on, and new ones wait for it")
                    said = trouble
                else:
                    if said:
                        self._say("Prefect's server answers again")
                    said = ""
                time.sleep(pause)
        finally:
            self._stop()

    def _start_due(self, client: Any) -> None:
        due = client.get_scheduled_flow_runs_for_deployments([self._deployment], datetime.now(UTC))
        for run in due:
            if run.id in self._runs or len(self._runs) >= _MOST_AT_ONCE:
                continue
            # The server lets only one of those who serve a deployment have each run.
            if client.set_flow_run_state(run.id, Pending()).status == SetStateStatus.ACCEPT:
                own = {"PREFECT_API_URL": self._server.api, "PREFECT__FLOW_RUN_ID": str(run.id)}
                self._runs[run.id] = subprocess.Popen(
                    [sys.executable, "-P", "-m", "prefect.engine"],
                    stdin=subprocess.DEVNULL,
                    env=os.environ | own,
                )

    def _follow(self, client: Any) -> None:
        """A run that has ended is kept until the server knows that."""
        for key, process in list(self._runs.items()):
            status = process.poll()
            with suppress(ObjectNotFound):
                run = client.read_flow_run(key)
                if run.state.is_cancelling() and key not in self._cancelled:
                    self._cancelled.add(key)
                    process.terminate()
                if status is not None and key in self._cancelled:
                    client.set_flow_run_state(key, Cancelled(), force=True)
                elif status is not None and not run.state.is_scheduled():  # unless it is retried
                    crash(client, run, f"Its process ended with status {status}")
            if status is not None:
                del self._runs[key]
                self._cancelled.discard(key)

    def _stop(self) -> None:
        # The signal may have reached the runs too, and a second would cut their cleaning up short.
        for seconds, then in zip(_SECONDS_TO_STOP, ("terminate", "kill"), strict=True):
            deadline = time.monotonic() + seconds
            for process in self._runs.values():
                try:
                    process.wait(max(0, deadline - time.monotonic()))
                except subprocess.TimeoutExpired:
                    getattr(process, then)()
        with suppress(Exception), self._server.in_use(0), get_client(sync_client=True) as client:
            client.pause_deployment(self._deployment)
            self._follow(client)

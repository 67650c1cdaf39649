"""The Prefect server for a run: the user's own, or else one on loopback that cpid starts."""

import re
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
from cpid._prefect.launch import ServerProcess, free_port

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
    """One on loopback, which ends when this process does."""

    def __init__(self, process: ServerProcess) -> None:
        super().__init__(process.api)
        self._process = process
        process.serve()

    @property
    def ui(self) -> str:
        return self.api.removesuffix("/api")

    def wait(self) -> str | None:
        return self._process.wait()

    def revive(self) -> None:
        self._process.revive()

    def close(self) -> None:
        self._process.close()


def server_for_run(early: ServerProcess | None) -> Server:
    """`early` was started in case Prefect's settings name no server."""
    if not (given := get_current_settings().api.url):
        return OwnServer(early or ServerProcess(free_port(0), lasting=False))
    if early:
        early.close()
    return Server(given)


def server_for_schedule(port: int | None) -> Server:
    """Without a `port`, it takes Prefect's usual one, or any if another program has that."""
    settings = get_current_settings()
    if settings.api.url:
        if port is not None:
            raise InputError("--port: is for a server that cpid starts; unset PREFECT_API_URL")
        return Server(settings.api.url)
    deadline = time.monotonic() + _PORT_SECONDS
    while (
        not (found := free_port(port or settings.server.api.port)) and time.monotonic() < deadline
    ):
        time.sleep(0.1)
    if port and not found:
        raise InputError(f"--port: {port} is in use, or is not allowed")
    return OwnServer(ServerProcess(found or free_port(0), lasting=True))


def _without_credentials(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url)

"""Serve a recurring experiment as a Prefect deployment."""

import hashlib
import os
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from cpid._cluster.job import Job
from cpid._cluster.options import Options
from cpid._errors import InputError
from cpid._prefect.text import slug
from cpid._spec.spec import Spec
from cpid._store.claim import claim
from cpid._store.files import ROOT
from cpid._store.location import Location
from cpid._store.locks import Busy


class Timetable(NamedTuple):
    cron: str
    timezone: str
    port: int | None


def serve(
    spec: str, store: str, when: Timetable, options: Options, say: Callable[[str], None]
) -> None:
    """Run until interrupted."""
    try:
        ZoneInfo(when.timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone: there is no zone {when.timezone!r}; names are like Europe/Paris"
        ) from None
    folder, checked = Location.of(store), Spec.load(spec)
    if ROOT in folder.files.names():
        raise InputError(
            f"{folder}: is a store; give a folder, in which each run gets a store of its own"
        )
    Job(checked, (folder / "next").url, options)

    # Prefect reads this as it is imported. Its messages still reach its UI.
    if "PREFECT_LOGGING_LEVEL" not in os.environ:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    from httpx import HTTPError
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    from cpid._prefect.dispatch import Dispatcher
    from cpid._prefect.flows import recurring
    from cpid._prefect.runs import crash_unfinished
    from cpid._prefect.server import server_for_schedule

    try:
        schedule = Cron(when.cron, timezone=when.timezone)
    except ValueError:
        raise InputError(f'--cron: {when.cron!r} is not a cron line such as "0 2 * * *"') from None
    # Two experiments with one name but different folders must not replace each other.
    name = f"{slug(checked.name)}-{hashlib.sha256(folder.url.encode()).hexdigest()[:6]}"
    parameters = {
        "spec": str(Path(spec).expanduser().resolve()),
        "folder": folder.url,
        "workers": options.workers,
        "scheduler": options.scheduler,
        "worker_timeout": options.worker_timeout,
    }
    with closing(server_for_schedule(when.port)) as server, server.in_use():
        if trouble := server.wait():
            raise InputError(f"a schedule needs a server, but {trouble}")
        deployment: Any = recurring.to_deployment(
            name,
            schedule=schedule,
            paused=False,
            parameters=parameters,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        try:
            # If no run has the folder, those that the server believes to be running have died.
            with suppress(Busy), claim(folder):
                crash_unfinished(f"{recurring.name}/{name}")
            dispatcher = Dispatcher(server, deployment.apply(), say)
        except HTTPError as error:
            raise InputError(f"the schedule could not be set: {server.explain(error)}") from None
        say(f"Prefect's UI: {server.ui}")
        say(
            f"Serving {recurring.name}/{name} at {when.cron!r} ({when.timezone}) into {folder}; "
            "Ctrl-C stops it"
        )
        dispatcher.serve()

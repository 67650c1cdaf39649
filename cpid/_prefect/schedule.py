"""Serve a recurring experiment as a Prefect deployment."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from zoneinfo import ZoneInfo

from cpid._cluster.job import Job, Options
from cpid._errors import InputError
from cpid._prefect.server import Server
from cpid._spec.spec import Spec
from cpid._store.location import Location


def serve(
    spec: str, store: str, cron: str, timezone: str, options: Options, say: Callable[[str], None]
) -> None:
    """Run until interrupted."""
    try:
        ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone: there is no zone {timezone!r}; names are like Europe/Paris"
        ) from None
    folder, checked = Location.of(store), Spec.load(spec)
    if "zarr.json" in folder.names():
        raise InputError(
            f"{folder}: is a store; give a folder, in which each run gets a store of its own"
        )
    Job(checked, (folder / "next").url, options)

    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    from cpid._prefect.flows import recurring
    from cpid._prefect.steps import slug

    try:
        schedule = Cron(cron, timezone=timezone)
    except ValueError:
        raise InputError(f'--cron: {cron!r} is not a cron line such as "0 2 * * *"') from None
    # Two experiments with one name but different folders must not replace each other.
    name = f"{slug(checked.name)}-{hashlib.sha256(folder.url.encode()).hexdigest()[:6]}"
    parameters = {"spec": str(Path(spec).expanduser().resolve()), "folder": folder.url}
    with Server(lasting=True) as server, server.ready():
        say(f"Prefect's UI: {server.ui}")
        say(
            f"Serving {recurring.name}/{name} at {cron!r} ({timezone}) into {folder}; Ctrl-C "
            "stops it"
        )
        # Runs are processes of their own, which take their settings from the environment.
        os.environ["PREFECT_API_URL"] = server.api
        os.environ.setdefault("PREFECT_LOGGING_LEVEL", "CRITICAL")
        recurring.serve(
            name,
            schedule=schedule,
            parameters=parameters | {"workers": options.workers, "scheduler": options.scheduler},
            entrypoint_type=EntrypointType.MODULE_PATH,
            print_starting_message=False,
        )

"""A recurring experiment's folder: one store for each run, named by its scheduled time."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from cpid._errors import InputError
from cpid._results.dataset import spec_of, swept
from cpid._results.opening import open_store
from cpid._spec.variables import DONE, PENDING, VARIABLES
from cpid._store.location import Location, PathLike
from cpid._store.store import Store

RUN_FORMAT = "%Y-%m-%dT%H%M%SZ.zarr"


def runs_in(folder: Location) -> list[str]:
    """The names of a recurring experiment's stores, oldest first."""
    names = [
        name for name in folder.files.names() if re.fullmatch(r"\d{4}-\d\d-\d\dT\d{6}Z\.zarr", name)
    ]
    return [name for name in names if folder.files.exists(f"{name}/zarr.json")]


def last_finished(folder: Location, before: Location) -> Location | None:
    """The latest run before this one that ran to its end and has results."""
    for name in reversed(runs_in(folder)):
        if (run := folder / name).url < before.url:
            with suppress(InputError):
                status = (store := Store(run)).status()
                if (
                    "finished" in store.attrs
                    and (status != PENDING).all()
                    and (status == DONE).any()
                ):
                    return run
    return None


def open_history(folder: PathLike) -> xr.Dataset:
    """Open all the runs of a recurring experiment as one lazy dataset.

    Args:
        folder: Where `cpid schedule` keeps them.

    Returns:
        The results along a further dimension, `run`: the scheduled time in UTC. `seed` and `spec`
        are coordinates along it. Configurations that a run lacks are pending.

    Examples:
        >>> import shutil
        >>> _ = shutil.copytree("results.zarr", "runs/2027-01-05T010000Z.zarr")
        >>> cpid.open_history("runs").risk.dims
        ('run', 'c', 'false_alarm')
    """
    location = Location.of(folder)
    if not (names := runs_in(location)):
        raise InputError(f"{location}: holds no runs")
    runs = [open_store((location / name).url) for name in names]
    last = runs[-1]
    for k, (name, run) in enumerate(zip(names, runs, strict=True)):
        if swept(run) != swept(last):
            raise InputError(
                f"{location / name}: has other dimensions than the latest run; open it alone"
            )
        if "pi" in run.coords and not (
            "pi" in last.coords and run.pi.variable.equals(last.pi.variable)
        ):
            runs[k] = run = run.drop_dims("point")
        when = np.datetime64(datetime.strptime(name, RUN_FORMAT), "s")
        labels: dict[str, Any] = {"spec": np.array(run.attrs["spec"], object)}
        if "seed" not in run.coords and not (spec := spec_of(run)).trained:
            labels["seed"] = spec.simulate.seed
        runs[k] = run.expand_dims(run=[when]).assign_coords(
            {key: ("run", np.atleast_1d(v)) for key, v in labels.items()}
        )
    fills = {name: variable.fill for name, variable in VARIABLES.items()}
    return xr.concat(
        runs,
        "run",
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
        fill_value=fills,
        combine_attrs="drop_conflicts",
    ).assign_attrs(spec=last.attrs["spec"], format_version=last.attrs["format_version"])

"""Clusters started through SLURM, PBS and the like, as a spec's [cluster] table describes them."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cpid._errors import InputError
from cpid._model.validation import suggestion
from cpid._spec.spec import ClusterOptions

_QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "moab": "MoabCluster",
    "oar": "OARCluster",
    "htcondor": "HTCondorCluster",
}
_GIGABYTES_A_CORE = 2


def manager_class(manager: ClusterOptions) -> Any:
    """Find it, and check what can be checked before anything starts."""
    from distributed.deploy import Cluster

    if manager.kind in _QUEUES:
        module, name, remedy = "dask_jobqueue", _QUEUES[manager.kind], "; pip install dask-jobqueue"
        queue_arguments(manager)
    elif "." in manager.kind.strip("."):
        (module, _, name), remedy = manager.kind.rpartition("."), ""
    else:
        raise InputError(
            f"cluster.kind: unknown manager {manager.kind!r}{suggestion(manager.kind, _QUEUES)}"
        )
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"cluster.kind: {error}{remedy}") from None
    if not (isinstance(found, type) and issubclass(found, Cluster)):
        raise InputError(f"cluster.kind: {manager.kind} is not a Dask cluster manager")
    return found


def queue_arguments(manager: ClusterOptions) -> dict[str, Any]:
    """dask-jobqueue's arguments: the user's, over defaults that suit single-threaded kernels."""
    given = manager.options
    if not (manager.host or given.get("interface")):
        raise InputError(
            "cluster.host: the nodes must reach this machine; give its address on their network, "
            "or cluster.options.interface"
        )
    cores = given.get("cores", 1)
    if not isinstance(cores, int) or cores < 1:
        raise InputError("cluster.options.cores: must be a whole number from 1")
    walltime = given.get("walltime", "04:00" if manager.kind == "lsf" else "04:00:00")
    seconds = _seconds(str(walltime), manager.kind)
    # Workers retire before the queue kills them, and new jobs take their place.
    extra = [
        "--lifetime",
        f"{int(0.88 * seconds)}s",
        "--lifetime-stagger",
        f"{int(0.04 * seconds)}s",
    ]
    extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if manager.host in ("127.0.0.1", "localhost"):
        extra += ["--host", "127.0.0.1"]
    scheduler = {"dashboard_address": "127.0.0.1:0"} | (
        {"host": manager.host} if manager.host else {}
    )
    defaults = {"cores": cores, "processes": cores, "memory": f"{_GIGABYTES_A_CORE * cores}GB"}
    defaults |= {"disk": "1GB"} if manager.kind == "htcondor" else {"walltime": walltime}
    return (
        defaults
        | given
        | {
            "worker_extra_args": [*extra, *given.get("worker_extra_args", ())],
            "scheduler_options": scheduler | given.get("scheduler_options", {}),
        }
    )


def _seconds(walltime: str, kind: str) -> int:
    """
    >>> _seconds("1-02:00:00", "slurm"), _seconds("01:30", "lsf")
    (93600, 5400)
    """
    if kind == "lsf" and (found := re.fullmatch(r"(\d+):(\d\d)", walltime)):
        return 3600 * int(found[1]) + 60 * int(found[2])
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", walltime)):
        raise InputError(f'cluster.options.walltime: must be like "04:00:00", not {walltime!r}')
    return sum(
        int(part or 0) * unit
        for part, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True)
    )


def is_queue(manager: ClusterOptions) -> bool:
    return manager.kind in _QUEUES


@contextmanager
def start_manager(manager: ClusterOptions) -> Iterator[Any]:
    """With no workers yet."""
    kind = manager_class(manager)
    arguments = queue_arguments(manager) if is_queue(manager) else manager.options
    try:
        cluster = kind(**arguments)
    except Exception as error:  # each manager refuses its arguments in its own way
        raise InputError(f"cluster.options: {error}") from None
    try:
        yield cluster
    finally:
        with suppress(AssertionError):  # Dask's complaint about a job that never started
            cluster.close()

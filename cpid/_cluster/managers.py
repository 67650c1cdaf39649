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
    if is_queue(manager):
        queue_arguments(manager)
    return found


def queue_arguments(manager: ClusterOptions) -> dict[str, Any]:
    """dask-jobqueue's arguments: the spec's, then the site's, then those that suit cpid."""
    kind, own = manager.kind, manager.options
    site = _site_settings(own.get("config_name", kind))
    given = site | own
    scheduler = {"dashboard_address": "127.0.0.1:0"} | site.get("scheduler_options", {})
    if manager.host or "interface" in own:
        scheduler = {key: scheduler[key] for key in scheduler.keys() - {"host", "interface"}}
    scheduler |= ({"host": manager.host} if manager.host else {}) | own.get("scheduler_options", {})
    if not (scheduler.get("host") or scheduler.get("interface") or given.get("interface")):
        raise InputError(
            "cluster.host: the nodes must reach this machine; give its address on their network, "
            "or cluster.options.interface"
        )
    cores = given.get("cores", 1)
    if not isinstance(cores, int) or cores < 1:
        raise InputError("cluster.options.cores: must be a whole number from 1")
    # The site's count of processes goes with its count of cores, not with the spec's.
    processes = (own if "cores" in own else given).get("processes", cores)
    walltime = given.get("walltime", "04:00" if kind == "lsf" else "04:00:00")
    seconds = _seconds(str(walltime), kind)
    # Workers retire before the queue kills them, and new jobs take their place.
    extra = f"--lifetime {int(0.88 * seconds)}s --lifetime-stagger {int(0.04 * seconds)}s"
    extra += " --no-dashboard --dashboard-address 127.0.0.1:0"
    if manager.host in ("127.0.0.1", "localhost") and "interface" not in given:
        extra += " --host 127.0.0.1"
    arguments = {"cores": cores, "memory": given.get("memory", f"{_GIGABYTES_A_CORE * cores}GB")}
    arguments |= (
        {"disk": given.get("disk", "1GB")} if kind == "htcondor" else {"walltime": walltime}
    )
    arguments |= own | {"processes": processes, "scheduler_options": scheduler}
    arguments["worker_extra_args"] = [*extra.split(), *given.get("worker_extra_args", ())]
    # For SGE alone, dask-jobqueue asks for one slot however many cores a job uses.
    directives = given.get("job_extra_directives") or given.get("job_extra", [])
    if (
        kind == "sge"
        and cores > 1
        and not re.search(r"-pe\b", f"{directives} {given.get('resource_spec')}")
    ):
        arguments["job_extra_directives"] = [*directives, f"-pe smp {cores}"]
    return arguments


def _site_settings(section: str) -> dict[str, Any]:
    """What jobqueue.yaml or Dask's other sources set, apart from the library's own defaults."""
    import dask.config

    key = f"jobqueue.{section}"
    usual = dask.config.get(key, {}, dask.config.merge(*dask.config.defaults))
    written = dask.config.get(key, {}, dask.config.collect())
    return {
        name.replace("-", "_"): value
        for name, value in dask.config.get(key, {}).items()
        if value is not None and (name in written or value != usual.get(name))
    }


def _seconds(walltime: str, kind: str) -> int:
    """
    >>> _seconds("1-02:00:00", "slurm"), _seconds("90", "slurm"), _seconds("01:30", "lsf")
    (93600, 5400, 5400)
    """
    # The seconds in the last number's unit, for a time of one number, of two, and of three.
    units = {"slurm": (60, 1, 1), "lsf": (60, 60, 1), "oar": (3600, 60, 1)}.get(kind, (1, 1, 1))
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d\d?){0,2})", walltime)):
        raise InputError(f'cluster.options.walltime: must be like "04:00:00", not {walltime!r}')
    parts = [int(part) for part in found[2].split(":")]
    unit = ((3600, 60, 1) if found[1] else units)[len(parts) - 1]
    return 86400 * int(found[1] or 0) + unit * sum(n * 60**k for k, n in enumerate(parts[::-1]))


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

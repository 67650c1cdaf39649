"""`cpid.run_sweep`: a sweep from its spec to its dataset."""

import warnings
from typing import TYPE_CHECKING

from cpid._cluster.job import Job
from cpid._cluster.options import Options
from cpid._errors import ConvergenceWarning
from cpid._interrupts import shielded
from cpid._spec.spec import Spec, SpecLike
from cpid._store.location import PathLike
from cpid._store.progress import Progress

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client
    from distributed.deploy import Cluster


def run_sweep(
    spec: SpecLike,
    store: PathLike,
    *,
    workers: int | None = None,
    scheduler: "str | Client | Cluster | None" = None,
    worker_timeout: float | None = None,
    prefect: bool = True,
    reuse: PathLike | None = None,
    retry_failed: bool = False,
    fail_fast: bool = False,
    progress: bool = True,
) -> "xr.Dataset":
    """Solve and simulate every configuration of a spec on Dask workers, and open the results.

    Calling it again with the same spec and store resumes. Configurations that fail have `status` 2
    and their reason in `error`, and a warning counts them.

    Args:
        spec: The path of a TOML file, or the same tables as a mapping.
        store: A path or an s3:// URL for the Zarr store.
        workers: How many to start; by default one for each core.
        scheduler: Use the workers of a running Dask scheduler instead. It may be an address, a
            `Client` or a cluster, and is left running.
        worker_timeout: Raise `SweepError` after this many seconds without any worker.
        prefect: Record the run as a Prefect flow. False saves starting its server.
        reuse: An older store whose results are copied where the configurations are the same.
        retry_failed: Compute again those that failed before.
        fail_fast: Raise `SweepError` at the first failure.
        progress: Report on stderr.

    Returns:
        The results, as `open_store` gives them.

    Examples:
        >>> results = cpid.run_sweep(spec, "results.zarr", prefect=False)
        >>> results.risk.shape
        (3, 2)
    """
    options = Options(
        workers=workers,
        scheduler=scheduler,
        worker_timeout=worker_timeout,
        reuse=reuse,
        retry_failed=retry_failed,
        fail_fast=fail_fast,
        progress=progress,
    )
    found = execute(Job(Spec.load(spec), store, options), prefect=prefect)
    if found.failed or found.cautions():
        category = RuntimeWarning if found.failed else ConvergenceWarning
        warnings.warn("\n".join(found.lines()), category, stacklevel=2)
    from cpid._results.opening import open_store  # the command line does without xarray

    return open_store(store)


@shielded
def execute(job: Job, *, prefect: bool) -> Progress:
    with job:
        if not prefect:
            return job.run()
        from cpid._prefect.direct import run_as_flow

        return run_as_flow(job)

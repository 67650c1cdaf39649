"""`cpid.run_sweep`: a sweep from its spec to its dataset."""

import warnings
from typing import TYPE_CHECKING

from cpid._cluster.interrupts import shielded
from cpid._cluster.job import Job, Options
from cpid._errors import ConvergenceWarning
from cpid._spec.spec import Spec, SpecLike
from cpid._store.location import PathLike
from cpid._store.progress import Progress

if TYPE_CHECKING:
    import xarray as xr


def run_sweep(
    spec: SpecLike,
    store: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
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
        scheduler: The address of a running Dask scheduler, to use its workers instead.
        prefect: Run as a Prefect flow. False saves starting its server.
        reuse: An older store whose results are copied where the configurations are the same.
        retry_failed: Compute again those that failed before.
        fail_fast: Raise `SweepError` at the first failure.
        progress: Report on stderr.
    """
    options = Options(
        workers=workers,
        scheduler=scheduler,
        reuse=reuse,
        retry_failed=retry_failed,
        fail_fast=fail_fast,
        progress=progress,
    )
    found = execute(Job(Spec.load(spec), store, options), prefect=prefect)
    if found.failed or found.unconverged or found.capped:
        category = RuntimeWarning if found.failed else ConvergenceWarning
        warnings.warn("\n".join(found.lines()), category, stacklevel=2)
    from cpid._results.opening import open_store  # the command line does without xarray

    return open_store(store)


@shielded
def execute(job: Job, *, prefect: bool) -> Progress:
    if not prefect:
        with job:
            job.start_workers()
            job.plan()
            job.compute()
            return job.summarise()
    from cpid._prefect.server import Server

    with job, Server() as server:
        job.start_workers(warm=True)
        from cpid._prefect.steps import run_as_flow  # takes a second, while the others start

        with server.ready():
            return run_as_flow(job)

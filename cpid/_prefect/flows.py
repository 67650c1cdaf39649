"""The flows that `cpid.flows` offers."""

import secrets
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

from prefect import flow, get_run_logger
from prefect.runtime import flow_run
from prefect.states import Completed, Failed
from pydantic import WithJsonSchema

from cpid._cluster.events import Event, Tell
from cpid._cluster.job import Job
from cpid._cluster.options import Options
from cpid._errors import InputError
from cpid._interrupts import shielded
from cpid._prefect.recording import followed_by
from cpid._prefect.replay import replay, run_name
from cpid._prefect.runs import (
    Attempt,
    crash_those_signed_in,
    outermost_run,
    scheduled_time,
    signed_in,
    this_attempt,
)
from cpid._results.compare import compare
from cpid._results.history import RUN_FORMAT, last_finished, runs_in
from cpid._spec.file import read_spec
from cpid._spec.spec import Spec
from cpid._store.claim import Claim, claim
from cpid._store.location import Location
from cpid._store.locks import Busy
from cpid._store.progress import Progress
from cpid._store.store import Store, holds_store
from cpid._text import printable, to_stderr

_MOST_DIFFERENCES = 50
# The attribute by which a retry knows its own store.
_RUN_KEY = "flow_run"
# Prefect's UI offers a box for an address; from Python it may also be a Client or a Cluster.
_Scheduler = Annotated[Any, WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "null"}]})]


def _experiment() -> str:
    """The spec's name, or its file's if it cannot be read."""
    path = flow_run.parameters["spec"]
    with suppress(Exception):
        return str(read_spec(path)["name"])
    return Path(str(path)).stem


def _sweep_name() -> str:
    return run_name(_experiment(), str(flow_run.parameters["store"]))


def _recurring_name() -> str:
    return run_name(_experiment(), f"{scheduled_time(outermost_run()):%Y-%m-%d %H%M}")


@flow(name="cpid-sweep", flow_run_name=_sweep_name, persist_result=False)
def sweep(
    spec: str,
    store: str,
    workers: int | None = None,
    scheduler: _Scheduler = None,
    reuse: str | None = None,
    retry_failed: bool = False,
    fail_fast: bool = False,
    worker_timeout: float | None = None,
) -> str:
    """Run or resume a sweep. The flow fails if any configuration does.

    Args:
        spec: The path of a TOML file.
        store: A path or an s3:// URL for the results.
        workers: How many to start. Default: one for each core.
        scheduler: The address of a Dask scheduler whose workers to use instead.
        reuse: An older store whose results are copied where the configurations are the same.
        retry_failed: Compute again those that failed before.
        fail_fast: Stop at the first failure.
        worker_timeout: Fail after this many seconds without any worker.

    Returns:
        The store's path.

    Examples:
        >>> paths = {"spec": "study.toml", "store": "study.zarr"}
        >>> sweep.to_deployment("study", parameters=paths).flow_name
        'cpid-sweep'
    """
    options = Options(
        workers=workers,
        scheduler=scheduler,
        worker_timeout=worker_timeout,
        reuse=reuse,
        retry_failed=retry_failed,
        fail_fast=fail_fast,
    )
    location = Location.of(store)
    attempt = this_attempt(location.url)
    own = attempt.retried and holds_store(location) and _key_of(location) == attempt.key
    job = _retry(spec, location, options) if own else Job(Spec.load(spec), store, options)
    job.attrs[_RUN_KEY] = attempt.key
    return _verdict(_run(job), job)


@flow(name="cpid-recurring", flow_run_name=_recurring_name, persist_result=False)
def recurring(
    spec: str,
    folder: str,
    workers: int | None = None,
    scheduler: _Scheduler = None,
    worker_timeout: float | None = None,
) -> str | None:
    """Sweep with a fresh seed into a dated store, and compare it with the run before.

    Args:
        spec: The path of a TOML file, which each run reads again.
        folder: Where the runs' stores are kept.
        workers: How many to start. Default: one for each core.
        scheduler: The address of a Dask scheduler whose workers to use instead.
        worker_timeout: Fail after this many seconds without any worker.

    Returns:
        The store's path; or None, in the state Skipped, if the run before is still going.

    Examples:
        >>> paths = {"spec": "study.toml", "folder": "runs"}
        >>> recurring.to_deployment("nightly", cron="0 2 * * *", parameters=paths).flow_name
        'cpid-recurring'
    """
    options = Options(
        workers=workers, scheduler=scheduler, worker_timeout=worker_timeout, progress=False
    )
    history = Location.of(folder)
    attempt = this_attempt(history.url)
    with ExitStack() as stack:
        try:
            held = stack.enter_context(claim(history))
        except Busy:
            to_stderr(f"{history}: a run was skipped, as the one before it is still going")
            return Completed(name="Skipped", message="The run before is still going")  # type: ignore[return-value]
        try:
            job = _dated_job(spec, history, attempt, options)
            own = stack.enter_context(signed_in(held))
            progress = _run(
                job, lambda: _clear_the_dead(held, own), lambda tell: _compare(job, history, tell)
            )
        except Exception as error:
            to_stderr(f"{history}: a run failed: {error}")
            raise
    to_stderr(f"{job.location}: " + "; ".join([progress.lines()[0], *progress.cautions()]))
    return _verdict(progress, job)


def _dated_job(spec: str, history: Location, attempt: Attempt, options: Options) -> Job:
    runs, when = runs_in(history), attempt.scheduled
    for name in reversed(runs) if attempt.retried else ():
        # A store of format 1 does not say which run made it.
        key = _key_of(history / name)
        if key == attempt.key or (key is None and name == when.strftime(RUN_FORMAT)):
            return _retry(spec, history / name, options)
    while (name := when.strftime(RUN_FORMAT)) in runs:
        when += timedelta(seconds=1)
    job = Job(Spec.load(spec, seed=secrets.randbits(48)), (history / name).url, options)
    job.attrs[_RUN_KEY] = attempt.key
    return job


def _key_of(store: Location) -> str | None:
    try:
        return Store(store).attrs.get(_RUN_KEY)
    except InputError:
        return ""


def _retry(spec: str, store: Location, options: Options) -> Job:
    """The store has the spec that the run began with, except for [cluster], which is not stored."""
    try:
        cluster = Spec.load(spec).cluster
    except InputError as error:
        cluster = None
        get_run_logger().warning("%s", printable(f"Going on without any [cluster]: {error}"))
    stored = replace(Store(store).spec, cluster=cluster)
    return Job(stored, store.url, replace(options, retry_failed=True))


@shielded
def _run(
    job: Job,
    before: Callable[[], None] = lambda: None,
    after: Callable[[Tell], None] = lambda _: None,
) -> Progress:
    """`before` may call Prefect, and so runs beside the job."""

    def follow(source: Callable[[], Event]) -> None:
        before()
        replay(job.spec.name, source)

    with followed_by(follow) as tell:
        with job:
            progress = job.run(tell)
        after(tell)
        tell(Event("end", ("completed", "")))
    return progress


def _clear_the_dead(history: Claim, own: str) -> None:
    with suppress(Exception):  # the next run tries again
        crash_those_signed_in(history, own)


def _verdict(progress: Progress, job: Job) -> Any:
    return Failed(message=progress.lines()[0]) if progress.failed else job.location.url


def _compare(job: Job, history: Location, tell: Tell) -> None:
    if not (before := last_finished(history, job.location)):
        return
    tell(Event("step", "compare"))
    lines, table = [f"A is {before.url}", f"B is {job.location.url}"], []
    try:
        comparison = compare(before.url, job.location.url)
    except Exception as error:  # the sweep itself has succeeded
        lines.append(f"They could not be compared: {error}")
    else:
        lines += comparison._lines()
        if len(rows := comparison.differences.head(_MOST_DIFFERENCES)):
            cells = rows.map(
                lambda value: f"{value:.6g}" if isinstance(value, float) else str(value)
            )
            table = [list(rows.columns), *cells.to_numpy().tolist()]
    for line in lines:
        tell(Event("log", line))
    tell(Event("page", ("comparison", lines, table)))

"""The flows that `cpid.flows` offers."""

import secrets
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from prefect import Flow, get_run_logger
from prefect.runtime import flow_run
from prefect.states import Completed
from pydantic import WithJsonSchema

from cpid._cluster.job import Job
from cpid._cluster.options import Options
from cpid._errors import InputError
from cpid._interrupts import shielded
from cpid._prefect.runs import Attempt, marked_running, outermost_run, scheduled_time, this_attempt
from cpid._prefect.tasks import compare, run_steps, verdict
from cpid._prefect.text import run_name
from cpid._results.history import RUN_FORMAT, last_finished, runs_in
from cpid._spec.file import read_spec
from cpid._spec.spec import Spec, SpecLike
from cpid._store.claim import claim
from cpid._store.location import Location
from cpid._store.locks import Busy
from cpid._store.store import Store, holds_store
from cpid._text import printable, to_stderr

# The attribute by which a retry knows its own store.
_RUN_KEY = "flow_run"
# Prefect's UI offers a box for text. From Python it may be a Path, a mapping or a Client.
_Text = Annotated[Any, WithJsonSchema({"type": "string"})]
_MaybeText = Annotated[Any, WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "null"}]})]
_Spec = Annotated[Any, WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "object"}]})]


class _Flow(Flow[..., Any]):
    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """A spec's tables may hold secrets, or be more than Prefect takes, so they stay here."""
        tables = {"spec": "<mapping>"} if isinstance(parameters.get("spec"), Mapping) else {}
        return super().serialize_parameters(parameters | tables)


def _experiment() -> str:
    """The spec's name, or its file's if it cannot be read."""
    if isinstance(spec := flow_run.parameters["spec"], Mapping):
        return str(spec.get("name", "sweep"))
    with suppress(Exception):
        return str(read_spec(spec)["name"])
    return Path(str(spec)).stem


def _sweep_name() -> str:
    return run_name(_experiment(), str(flow_run.parameters["store"]))


def _recurring_name() -> str:
    return run_name(_experiment(), f"{scheduled_time(outermost_run()):%Y-%m-%d %H%M}")


@partial(_Flow, name="cpid-sweep", flow_run_name=_sweep_name, persist_result=False)
def sweep(
    spec: _Spec,
    store: _Text,
    workers: int | None = None,
    scheduler: _MaybeText = None,
    reuse: _MaybeText = None,
    retry_failed: bool = False,
    fail_fast: bool = False,
    worker_timeout: float | None = None,
    progress: bool = True,
    prefect: bool = True,
) -> Any:
    """Run or resume a sweep. The flow fails if any configuration does.

    Args:
        spec: The path of a TOML file, or the same tables as a mapping.
        store: A path or an s3:// URL for the results.
        workers: How many to start. Default: one for each core.
        scheduler: The address of a Dask scheduler whose workers to use instead.
        reuse: An older store whose results are copied where the configurations are the same.
        retry_failed: Compute again those that failed before.
        fail_fast: Stop at the first failure.
        worker_timeout: Fail after this many seconds without any worker.
        progress: Report on stderr.
        prefect: False leaves out the tasks, logs and artifacts, and records only the flow's state.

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
        progress=progress,
    )
    location = Location.of(store)
    attempt = this_attempt(location.url)
    own = attempt.retried and holds_store(location) and _key_of(location) == attempt.key
    job = _retry(spec, location, options) if own else Job(Spec.load(spec), store, options)
    job.attrs[_RUN_KEY] = attempt.key
    return verdict(shielded(run_steps if prefect else Job.run)(job), location.url)


@partial(_Flow, name="cpid-recurring", flow_run_name=_recurring_name, persist_result=False)
def recurring(
    spec: _Spec,
    folder: _Text,
    workers: int | None = None,
    scheduler: _MaybeText = None,
    worker_timeout: float | None = None,
) -> Any:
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
            return Completed(name="Skipped", message="The run before is still going")
        try:
            job = _dated_job(spec, history, attempt, options)
            with marked_running(held):
                progress = shielded(run_steps)(job)
                if before := last_finished(history, job.location):
                    # The sweep has succeeded, even if the two cannot be compared.
                    compare(before.url, job.location.url, return_state=True)
        except Exception as error:
            to_stderr(f"{history}: a run failed: {error}")
            raise
    to_stderr(f"{job.location}: " + "; ".join([progress.lines()[0], *progress.cautions()]))
    return verdict(progress, job.location.url)


def _dated_job(spec: SpecLike, history: Location, attempt: Attempt, options: Options) -> Job:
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


def _retry(spec: SpecLike, store: Location, options: Options) -> Job:
    """The store has the spec that the run began with, except for [cluster], which is not stored."""
    try:
        cluster = Spec.load(spec).cluster
    except InputError as error:
        cluster = None
        get_run_logger().warning("%s", printable(f"Going on without any [cluster]: {error}"))
    stored = replace(Store(store).spec, cluster=cluster)
    return Job(stored, store.url, replace(options, retry_failed=True))

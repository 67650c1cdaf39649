"""The flows that `cpid.flows` offers."""

import json
import secrets
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from prefect import get_run_logger
from prefect.runtime import flow_run
from prefect.states import Completed
from pydantic import WithJsonSchema

from cpid._cluster.job import Job
from cpid._cluster.options import Options
from cpid._errors import InputError
from cpid._interrupts import shielded
from cpid._prefect.own_flow import OwnFlow
from cpid._prefect.runs import Attempt, marked_running, outermost_run, scheduled_time, this_attempt
from cpid._prefect.tasks import compare, publish, run_steps, verdict
from cpid._prefect.text import run_name
from cpid._results.history import RUN_FORMAT, last_finished, runs_in
from cpid._spec.file import read_spec
from cpid._spec.spec import Spec, SpecLike
from cpid._store.claim import claim
from cpid._store.location import Location
from cpid._store.locks import Busy
from cpid._store.store import Store, holds_store
from cpid._text import printable, to_stderr
from cpid._version import numerics

# The attribute by which a retry knows its own store.
_RUN_KEY = "flow_run"
# The attribute that holds the [publish] table, once a run has acted on it.
_PUBLISHED = "published"
# Prefect's UI offers a box for text. From Python it may be a Path, a mapping or a Client.
_Text = Annotated[Any, WithJsonSchema({"type": "string"})]
_MaybeText = Annotated[Any, WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "null"}]})]
_Spec = Annotated[Any, WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "object"}]})]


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


@partial(OwnFlow, name="cpid-sweep", flow_run_name=_sweep_name)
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


@partial(OwnFlow, name="cpid-recurring", flow_run_name=_recurring_name)
def recurring(
    spec: _Spec,
    folder: _Text,
    workers: int | None = None,
    scheduler: _MaybeText = None,
    worker_timeout: float | None = None,
) -> Any:
    """Sweep into a dated store, compare it with the run before, and act on any [publish] table.

    A spec with [data] takes the recordings that match now. Any other gets a fresh seed.

    Args:
        spec: The path of a TOML file, which each run reads again.
        folder: Where the runs' stores are kept.
        workers: How many to start. Default: one for each core.
        scheduler: The address of a Dask scheduler whose workers to use instead.
        worker_timeout: Fail after this many seconds without any worker.

    Returns:
        The store's path. Or None, in the state Skipped if the run before is still going, and
        Unchanged if the spec and its recordings are as they were.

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
            return _idle(
                history, "Skipped", "a run was skipped, as the one before it is still going"
            )
        try:
            with marked_running(held):
                if job := _next_job(spec, history, attempt, options):
                    return _run_dated(job, history)
        except Exception as error:
            to_stderr(f"{history}: a run failed: {error}")
            raise
    return _idle(history, "Unchanged", "nothing has changed since the last run")


def _idle(history: Location, state: str, reason: str) -> Any:
    to_stderr(f"{history}: {reason}")
    get_run_logger().info(reason.capitalize())
    return Completed(name=state, message=reason.capitalize())


def _run_dated(job: Job, history: Location) -> Any:
    progress, url = shielded(run_steps)(job), job.location.url
    to_stderr(f"{job.location}: " + "; ".join([progress.lines()[0], *progress.cautions()]))
    if before := last_finished(history, job.location):
        compare(before.url, url, return_state=True)  # its failure is not the sweep's
    if job.spec.publish:
        to_stderr(publish(job, url).lines[0])
        with claim(job.location) as held:
            job.store.set_attrs(held, **{_PUBLISHED: json.dumps(job.spec.publish, sort_keys=True)})
    return verdict(progress, url)


def _next_job(spec: SpecLike, history: Location, attempt: Attempt, options: Options) -> Job | None:
    """None if there is nothing to do."""
    runs, when = runs_in(history), attempt.scheduled
    for name in reversed(runs) if attempt.retried else ():
        # A store of format 1 does not say which run made it.
        key = _key_of(history / name)
        if key == attempt.key or (key is None and name == when.strftime(RUN_FORMAT)):
            return _retry(spec, history / name, options)
    if not (now := Spec.load(spec)).data:
        now = Spec.load(spec, seed=secrets.randbits(48))
    elif runs and (last := _if_current(history / runs[-1], now)):
        job = Job(now, last.location.url, replace(options, retry_failed=True))
        acted_on = json.loads(last.attrs.get(_PUBLISHED, "null"))
        published = not now.publish or (now.publish == acted_on and Path(acted_on["rule"]).exists())
        return job if job.wanted or "finished" not in last.attrs or not published else None
    while (name := when.strftime(RUN_FORMAT)) in runs:
        when += timedelta(seconds=1)
    job = Job(now, (history / name).url, options)
    job.attrs[_RUN_KEY] = attempt.key
    return job


def _if_current(location: Location, spec: Spec) -> Store | None:
    """The store, if a sweep of this spec on today's recordings would only repeat it."""
    with suppress(InputError):
        store = Store(location)
        if store.attrs["numerics"] == numerics(True) and not spec.differences(store.spec):
            return store
    return None


def _key_of(store: Location) -> str | None:
    try:
        return Store(store).attrs.get(_RUN_KEY)
    except InputError:
        return ""


def _retry(spec: SpecLike, store: Location, options: Options) -> Job:
    """The store has the spec that the run began with, less [cluster] and [publish]."""
    stored = Store(store).spec
    try:
        stored = replace(stored, cluster=(now := Spec.load(spec)).cluster)
        # A run that the spec or the recordings have left behind must not choose the rule in use.
        if now.publish and not now.differences(stored):
            stored = replace(stored, publish=now.publish)
    except InputError as error:
        get_run_logger().warning("%s", printable(f"Going on with the stored spec alone: {error}"))
    return Job(stored, store.url, replace(options, retry_failed=True))

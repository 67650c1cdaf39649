"""The flows that `cpid.flows` offers."""

import secrets
import sys
from datetime import UTC

from prefect import flow
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run
from prefect.states import Cancelled

from cpid._cluster.interrupts import shielded
from cpid._cluster.job import Job, Options
from cpid._errors import InputError
from cpid._prefect.steps import artifact_key, markdown, run_steps, verdict
from cpid._results.compare import compare
from cpid._results.history import RUN_FORMAT, runs_in
from cpid._spec.spec import Spec
from cpid._store.claim import Busy, claim
from cpid._store.location import Location
from cpid._store.progress import Progress
from cpid._store.store import Store
from cpid._text import printable

_MOST_DIFFERENCES = 50


@flow(name="cpid-sweep", persist_result=False)
def sweep(
    spec: str,
    store: str,
    workers: int | None = None,
    scheduler: str | None = None,
    reuse: str | None = None,
    retry_failed: bool = False,
    fail_fast: bool = False,
) -> str:
    """Run or resume a sweep, and return its store's path. It fails if any configuration does."""
    options = Options(
        workers=workers,
        scheduler=scheduler,
        reuse=reuse,
        retry_failed=retry_failed,
        fail_fast=fail_fast,
    )
    job = Job(Spec.load(spec), store, options)
    return verdict(_run(job), job.location.url)


@flow(name="cpid-recurring", persist_result=False)
def recurring(
    spec: str, folder: str, workers: int | None = None, scheduler: str | None = None
) -> str:
    """Sweep with a fresh seed into a dated store in `folder`, and compare with the run before.

    Returns the store's path. It is cancelled if the run before is still going.
    """
    history = Location.of(folder)
    name = flow_run.scheduled_start_time.astimezone(UTC).strftime(RUN_FORMAT)
    try:
        with claim(history):
            runs = runs_in(history)
            # A run that is retried takes up its own store, and so its own seed.
            seed = (
                Store(history / name).spec.simulate.seed if name in runs else secrets.randbits(48)
            )
            options = Options(workers=workers, scheduler=scheduler, progress=False)
            job = Job(Spec.load(spec, seed=seed), (history / name).url, options)
            progress = _run(job)
            _say(f"{history / name}: {progress.lines()[0]}")
            if earlier := [run for run in runs if run < name]:
                _compare(job.spec.name, history / earlier[-1], history / name)
    except Busy:
        _say(f"{history / name}: skipped, as the run before it is still going")
        return Cancelled(message="The run before is still going")  # type: ignore[return-value]
    except Exception as error:
        _say(f"{history / name}: failed: {error}")
        raise
    return verdict(progress, job.location.url)


@shielded
def _run(job: Job) -> Progress:
    with job:
        return run_steps(job)


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _compare(name: str, before: Location, now: Location) -> None:
    lines, table = [f"A is {before.url}", f"B is {now.url}"], []
    try:
        comparison = compare(before.url, now.url)
    except InputError as error:
        lines.append(f"They could not be compared: {error}")
    else:
        lines += comparison._lines()
        if len(rows := comparison.differences.head(_MOST_DIFFERENCES)):
            cells = rows.map(
                lambda value: f"{value:.6g}" if isinstance(value, float) else str(value)
            )
            table = [list(rows.columns), *cells.to_numpy().tolist()]
    create_markdown_artifact(markdown(lines, table), artifact_key(name, "comparison"))

"""A job's steps as Prefect tasks, with artifacts: three tasks, however large the grid."""

import re
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from prefect import flow, task
from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.cache_policies import NO_CACHE
from prefect.states import Failed

from cpid._cluster.job import Job
from cpid._store.progress import Progress
from cpid._store.summary import first_rows

T = TypeVar("T")
_SECONDS_BETWEEN_UPDATES = 2


def run_steps(job: Job) -> Progress:
    """Call this inside a flow."""

    def compute() -> None:
        artifact: Any = create_progress_artifact(0.0, artifact_key(job.spec.name, "progress"))
        updated = time.monotonic()

        def show(share: float) -> None:
            nonlocal updated
            if share == 1 or time.monotonic() - updated > _SECONDS_BETWEEN_UPDATES:
                with suppress(Exception):  # the sweep must outlast an outage of the server
                    update_progress_artifact(artifact, 100 * share)
                updated = time.monotonic()

        job.compute(show)
        show(1)

    def summarise() -> Progress:
        progress = job.summarise()
        text = markdown([job.location.url, *progress.lines()], first_rows(job.store))
        create_markdown_artifact(text, artifact_key(job.spec.name, "summary"))
        return progress

    _step("plan", lambda: job.plan())
    _step("compute", compute)
    return _step("summarise", summarise)


def _step(name: str, function: Callable[[], T]) -> T:
    return task(name=name, cache_policy=NO_CACHE, persist_result=False)(function)()


def verdict(progress: Progress, value: T) -> Any:
    """What a flow returns: its run fails if any configuration did."""
    return Failed(message=progress.lines()[0]) if progress.failed else value


def run_as_flow(job: Job) -> Progress:
    """Run a job that is already set up. Only its names go to Prefect, never the spec."""
    outcome: list[Progress | Exception] = []

    @flow(name="cpid-sweep", persist_result=False)
    def sweep(name: str, store: str) -> Any:
        try:
            outcome.append(progress := run_steps(job))
        except Exception as error:
            outcome.append(error)
            raise
        return verdict(progress, store)

    state = sweep(job.spec.name, job.location.url, return_state=True)
    if outcome and isinstance(outcome[0], Progress):
        return outcome[0]
    raise outcome[0] if outcome else RuntimeError(state.message)  # type: ignore[misc]


def slug(name: str) -> str:
    """
    >>> slug("My_sweep #2")
    'my-sweep-2'
    """
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60] or "sweep"


def artifact_key(name: str, kind: str) -> str:
    return f"{slug(name)}-{kind}"


def markdown(paragraphs: Iterable[str], table: Sequence[Sequence[str]]) -> str:
    """Paragraphs and a table with a heading, in which every character is plain text."""

    def plain(text: str) -> str:
        return re.sub(
            r"[\\`*_\[\]<>|&!#~:@]|\s",
            lambda found: " " if found[0].isspace() else f"&#{ord(found[0])};",
            text,
        )

    rows = [f"| {' | '.join(map(plain, row))} |" for row in table]
    rows[1:1] = ["|" + " --- |" * len(table[0])] if table else []
    return "\n\n".join([*map(plain, paragraphs), "\n".join(rows)])

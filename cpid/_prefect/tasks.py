"""The steps of a sweep as Prefect's tasks. Inside `compute`, blocks go to a plain Dask client."""

from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Failed

from cpid._cluster.display import Log
from cpid._cluster.job import Job
from cpid._cluster.options import Options
from cpid._cluster.publish import Publication, publish_best
from cpid._interrupts import shielded
from cpid._prefect.artifacts import page, progress_bar
from cpid._spec.spec import Spec, SpecLike
from cpid._store.location import Location, PathLike
from cpid._store.progress import Progress, read_progress
from cpid._store.store import Store
from cpid._store.summary import first_rows
from cpid._text import printable

_MOST_DIFFERENCES = 50
# What a step has done is in the store, so Prefect keeps no result and skips no step.
_step = task(cache_policy=NO_CACHE, persist_result=False)


@_step
@shielded
def plan(spec: SpecLike | Job, store: PathLike = "", **options: Any) -> Job:
    """Check a spec, and create its store or find what is left to do there.

    Args:
        spec: The path of a TOML file, the same tables as a mapping, or an earlier plan.
        store: A path or an s3:// URL for the results.
        **options: Those of `cpid.run_sweep`, such as `workers`, `scheduler` and `reuse`.

    Returns:
        The plan, for `compute`. Its `left` is the number of configurations to compute.

    Examples:
        >>> plan.with_options(timeout_seconds=600).name
        'plan'
    """
    job = spec if isinstance(spec, Job) else Job(Spec.load(spec), store, Options(**options))
    job.plan(_log())
    return job


@_step
@shielded
def compute(plan: Job) -> str:
    """Compute what a plan's store lacks. A retry resumes it.

    Args:
        plan: What `plan` returned.

    Returns:
        The store's path. A configuration that fails is recorded there, and does not fail the task.

    Examples:
        >>> compute.with_options(retries=3, retry_delay_seconds=60).retries
        3
    """
    with progress_bar(plan.spec.name, lambda: 1 - plan.left / plan.spec.grid.size):
        plan.compute(_log())
    return plan.location.url


@_step
def summarise(store: PathLike) -> Progress:
    """Log a store's counts and failures, and show some of its rows in the artifact NAME-summary.

    Args:
        store: Its path or URL.

    Returns:
        The numbers of configurations that are `done`, `failed` and `pending`.

    Examples:
        >>> summarise.name
        'summarise'
    """
    opened, log = Store(Location.of(store)), _log()
    headline, *troubles = lines = (progress := read_progress(opened)).lines()
    log(headline, False)
    for trouble in troubles:
        log(trouble, True)
    page(opened.spec.name, "summary", [opened.location.url, *lines], first_rows(opened))
    return progress


@_step
def compare(a: PathLike, b: PathLike) -> Any:
    """Compare two stores, and show what differs in the artifact NAME-comparison.

    Args:
        a: The path or URL of the earlier one.
        b: That of the later one.

    Returns:
        What `cpid.compare` does.

    Examples:
        >>> compare.name
        'compare'
    """
    from cpid._results.compare import compare

    comparison, table = compare(a, b), []
    if len(rows := comparison.differences.head(_MOST_DIFFERENCES)):
        cells = rows.map(lambda value: f"{value:.6g}" if isinstance(value, float) else str(value))
        table = [list(rows.columns), *cells.to_numpy().tolist()]
    _report(b, "comparison", [f"A is {a}", f"B is {b}", *comparison._lines()], table)
    return comparison


@_step
def publish(spec: SpecLike | Job, store: PathLike) -> Publication:
    """Replace the rule in use with a store's best, if that is better on the spec's recordings.

    The artifact NAME-publication shows both rules and the reason.

    Args:
        spec: One with a [publish] table, or its plan.
        store: The path or URL of its results.

    Returns:
        Whether the rule file was `replaced`, the `reason`, and the figures of the `best` rule and
        of the one that was `in_use`.

    Examples:
        >>> publish.name
        'publish'
    """
    done = publish_best(spec.spec if isinstance(spec, Job) else Spec.load(spec), Location.of(store))
    _report(store, "publication", done.lines, done.table)
    return done


def _report(store: PathLike, kind: str, lines: list[str], table: list[list[str]]) -> None:
    _log()("\n".join(lines), False)
    page(Store(Location.of(store)).attrs["name"], kind, lines, table)


def _log() -> Log:
    logger = get_run_logger()
    return lambda text, warning: (logger.warning if warning else logger.info)("%s", printable(text))


def run_steps(job: Job) -> Progress:
    """The store stays claimed from one step to the next."""
    with job:
        return summarise(compute(plan(job)))


def verdict(progress: Progress, store: str) -> Any:
    """What a flow returns."""
    return Failed(message=progress.lines()[0]) if progress.failed else store

"""One run of a sweep, in three steps: plan, compute, summarise."""

import shutil
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from cpid._cluster import tasks
from cpid._cluster.display import Display
from cpid._cluster.interrupts import stop_if_interrupted
from cpid._cluster.managers import manager_class
from cpid._errors import InputError, SweepError
from cpid._model.validation import whole_number
from cpid._spec.grid import Index
from cpid._spec.spec import Spec
from cpid._spec.variables import DONE, PENDING
from cpid._store.blocks import plan_blocks, seconds_each
from cpid._store.claim import claim
from cpid._store.layout import bytes_each
from cpid._store.location import Location, PathLike
from cpid._store.progress import Progress, read_progress
from cpid._store.reuse import check_reusable
from cpid._store.store import Store, holds_store
from cpid._threads import thread_count
from cpid._version import numerics

if TYPE_CHECKING:
    from distributed import Client

_MOST_FAILURES_SHOWN = 20


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to run; none of it affects a result."""

    workers: int | None = None
    scheduler: str | None = None
    reuse: PathLike | None = None
    retry_failed: bool = False
    fail_fast: bool = False
    progress: bool = True


class Job:
    """Making one checks all it can and changes nothing. Entering it claims the store."""

    def __init__(self, spec: Spec, store: PathLike, options: Options) -> None:
        self.spec, self.location, self.options = spec, Location.of(store), options
        if options.workers is not None:
            whole_number(options.workers, "workers", 1, 100_000)
        if options.scheduler and "@" in options.scheduler:
            raise InputError("--scheduler: must be an address such as tcp://host:8786")
        if spec.cluster and not options.scheduler:
            manager_class(spec.cluster)
        self._old = None if options.reuse is None else Store(Location.of(options.reuse))
        if self._old:
            if Path(self.location.url).is_relative_to(self._old.location.url):
                raise InputError("--reuse: the new store must lie outside the old one")
            check_reusable(self._old, spec)
        self._find_work()
        self._check_disk()
        self._stack = ExitStack()
        self._client: Client | None = None
        self.reused, self.computing_seconds, self.worker_seconds = 0, 0.0, 0.0

    def _find_work(self) -> None:
        """Set `blocks`, those of them that are `wanted`, and how many configurations are `left`."""
        if not holds_store(self.location):
            self.blocks, self._missing = plan_blocks(self.spec), np.ones(self.spec.grid.shape, bool)
        else:
            store = Store(self.location)
            if differences := self.spec.differences(store.spec):
                raise InputError(
                    f"{self.location}: holds the results of another spec, which differs in "
                    f"{', '.join(differences[:5])}; give a new store, perhaps with --reuse"
                )
            status = store.status()
            self.blocks = store.blocks
            self._missing = status != DONE if self.options.retry_failed else status == PENDING
            if self._missing.any() and store.attrs["numerics"] != numerics():
                raise InputError(
                    f"{self.location}: was begun by another version of cpid, whose numbers may "
                    "differ slightly; finish it in a new store, with --reuse"
                )
        self.wanted, self.left = self.blocks.having(self._missing), int(self._missing.sum())

    def _check_disk(self) -> None:
        if not self.location.remote:
            folder = next(path for path in Path(self.location.url, "x").parents if path.exists())
            needed, free = self.left * bytes_each(self.spec), shutil.disk_usage(folder).free
            if needed > free:
                raise InputError(
                    f"{self.location}: needs up to {_size(needed)}, but the disk has {_size(free)} "
                    "free; lower output.resolution, or shrink the grid"
                )

    @property
    def workers(self) -> int:
        usual = self.spec.cluster.workers if self.spec.cluster else thread_count()
        return max(1, min(self.options.workers or usual, len(self.wanted)))

    def forecast(self) -> list[str]:
        """What a dry run prints."""
        grid, seconds = self.spec.grid, self.left * seconds_each(self.spec) / self.workers
        shape = " x ".join(
            f"{size:,} {name}" for name, size in zip(grid.names, grid.shape, strict=True)
        )
        return [
            f"Configurations: {grid.size:,}" + (f" ({shape})" if shape else ""),
            f"To compute: {self.left:,}, in {len(self.wanted):,} blocks"
            + (", less those reused" if self._old else ""),
            f"Store size: {_size(grid.size * bytes_each(self.spec))} before compression",
            f"Estimated time: roughly {timedelta(seconds=round(seconds) + 4)} on {self.workers} "
            "worker(s)",
        ]

    def __enter__(self) -> Self:
        self._stack.enter_context(claim(self.location))
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.__exit__(*exception)  # type: ignore[arg-type]

    def start_workers(self, *, warm: bool = False) -> None:
        """Start or join the cluster; with `warm`, its workers load their kernels meanwhile."""
        if self._client is not None or not self.wanted:
            return
        from distributed import fire_and_forget

        from cpid._cluster.connect import connect

        scheduler, manager = self.options.scheduler, self.spec.cluster
        self._client = client = self._stack.enter_context(connect(self.workers, scheduler, manager))
        if warm and not (scheduler or manager):
            for _ in range(self.workers):
                fire_and_forget(client.submit(tasks.warm_up, self.spec.grid.first.M, pure=False))

    def plan(self) -> None:
        """Create the store, or take up the one that is there."""
        stop_if_interrupted()
        self._find_work()  # another run may have had it since the first look
        if not holds_store(self.location):
            origin = (
                {
                    "reused_from": self._old.location.url,
                    "reused_numerics": self._old.attrs["numerics"],
                }
                if self._old
                else {}
            )
            self.store = Store.create(self.location, self.spec, origin)
            return
        self.store = Store(self.location, writable=bool(self.wanted))
        if self.wanted:
            self.store.tidy()

    def compute(self, on_progress: Callable[[float], None] = lambda _: None) -> None:
        """Run the blocks that are wanted, reporting the share of the sweep that is finished."""
        if self.wanted:
            from cpid._cluster.fan_out import fan_out

            self.start_workers()
            assert self._client is not None
            reuse = self._old.location.url if self._old else None
            ticket = tasks.Ticket(
                self.location.url,
                self.store.attrs["created"],
                tasks.code_version(),
                reuse,
                uuid.uuid4().hex,
            )
            total = self.spec.grid.size
            with Display(total, total - self.left, self.options.progress) as display:
                if self.left < total:
                    display.say(f"Resuming: {self.left:,} of {total:,} configurations are left")
                fan_out(
                    self._client,
                    ticket,
                    self.blocks,
                    self.wanted,
                    _Listener(self, display, on_progress),
                )
        if self.wanted or "finished" not in self.store.attrs:
            Store(self.location, writable=True).finish()

    def summarise(self) -> Progress:
        return read_progress(self.store)

    def missing_in(self, block: int) -> int:
        return int(self._missing[self.blocks.region(block)].sum())


class _Listener:
    def __init__(self, job: Job, display: Display, on_progress: Callable[[float], None]) -> None:
        self._job, self._display, self._on_progress = job, display, on_progress
        self._seen: set[Index] = set()

    def waiting(self, workers: int) -> None:
        self._display.refresh(workers)

    def failed(self, index: Index, reason: str) -> None:
        if index not in self._seen and len(self._seen) < _MOST_FAILURES_SHOWN:
            self._seen.add(index)
            self._display.say(f"failed: {self._job.spec.grid.describe(index)}: {reason}")

    def finished(self, block: int, report: tasks.Report) -> None:
        job = self._job
        job.left -= (count := job.missing_in(block))
        job.reused += report.reused
        job.computing_seconds += report.computing
        job.worker_seconds += report.seconds
        self._display.advance(count)
        self._on_progress(1 - job.left / job.spec.grid.size)
        if report.failures and job.options.fail_fast:
            index, reason = report.failures[0]
            raise SweepError(
                f"stopped at the first failure, {job.spec.grid.describe(index)}: {reason}"
            )


def _size(count: float) -> str:
    """
    >>> _size(46_359_000)
    '46.4 MB'
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}" if count < 999.5 else f"{count:,.0f} {unit}"

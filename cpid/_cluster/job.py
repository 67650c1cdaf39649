"""One run of a sweep, in two steps that may each be repeated: plan and compute."""

import shutil
from contextlib import ExitStack, closing
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from cpid._cluster import tasks
from cpid._cluster.display import Display, Log
from cpid._cluster.managers import manager_class
from cpid._cluster.options import Options
from cpid._cluster.publish import read_policy
from cpid._errors import InputError, SweepError
from cpid._interrupts import stop_if_interrupted
from cpid._spec.spec import Spec
from cpid._spec.variables import DONE, PENDING
from cpid._store.blocks import plan_blocks, seconds_each
from cpid._store.claim import claim
from cpid._store.create import create_store
from cpid._store.layout import bytes_each
from cpid._store.location import Location, PathLike
from cpid._store.progress import Progress, read_progress
from cpid._store.retry import Unreachable
from cpid._store.reuse import check_reusable
from cpid._store.store import Store, holds_store, timestamp
from cpid._threads import thread_count
from cpid._version import numerics

if TYPE_CHECKING:
    from cpid._cluster.pool import Pool


class Job:
    """Making one checks all it can and changes nothing.

    Each step claims the store. Entering the job keeps that claim from one step to the next.
    """

    def __init__(self, spec: Spec, store: PathLike, options: Options) -> None:
        self.spec, self.location, self.options = spec, Location.of(store), options
        self.attrs: dict[str, str] = {}
        """More attributes for the store, if this job creates it."""
        if spec.cluster and not options.scheduler:
            manager_class(spec.cluster)
        if spec.publish is not None:
            read_policy(spec)
        self._numerics = numerics(spec.data is not None)
        self._old = None if options.reuse is None else Store(Location.of(options.reuse))
        if self._old:
            if Path(self.location.url).is_relative_to(self._old.location.url):
                raise InputError("--reuse: the new store must lie outside the old one")
            check_reusable(self._old, spec)
        self._survey()
        self._check_disk()
        if self.wanted:
            tasks.check_inputs(spec)
        self._claim, self._workers, self._depth, self._planned = ExitStack(), ExitStack(), 0, False
        self._pool: Pool | None = None
        self.reused, self.computing_seconds, self.worker_seconds = 0, 0.0, 0.0

    def _survey(self, *, seals: bool = False) -> tuple[Store | None, dict[int, str]]:
        """Find the blocks that are `wanted`, and how many configurations are `left`.

        Returns the store if there is one, and with `seals`, its blocks that are not its own.
        """
        store, foreign = Store(self.location) if holds_store(self.location) else None, {}
        if store is None:
            self.blocks = plan_blocks(self.spec)
            status = np.full(self.spec.grid.shape, PENDING, np.int8)
        elif differences := self.spec.differences(store.spec):
            hint = "" if self.spec.changed_files(store.spec) else ", perhaps with --reuse"
            raise InputError(
                f"{self.location}: holds the results of another spec, which differs in "
                f"{', '.join(differences[:5])}; give a new store{hint}"
            )
        else:
            self.blocks, status = store.blocks, store.status()
            for block in (foreign := store.foreign_blocks(status) if seals else {}):
                status[self.blocks.region(block)] = PENDING
        self._missing = status != DONE if self.options.retry_failed else status == PENDING
        self.wanted, self.left = self.blocks.having(self._missing), int(self._missing.sum())
        # The digest in format 1 left files out, so it never vouched for equal numbers.
        strict = store is not None and store.attrs["format_version"] > 1
        if store and strict and self.left and store.attrs["numerics"] != self._numerics:
            raise InputError(
                f"{self.location}: was begun by another version of cpid, whose numbers may differ "
                f"slightly; finish it with --store NEW_STORE --reuse {self.location}"
            )
        return store, foreign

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
        if not self._depth:
            self._held = self._claim.enter_context(claim(self.location))
        self._depth += 1
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._depth -= 1
        if not self._depth:
            with self._claim:
                self._let_go()
        if isinstance(error, Unreachable):  # the same command may get further later
            raise SweepError(str(error)) from None

    def _let_go(self) -> None:
        self._planned, self._pool = False, None
        self._workers.close()

    def run(self) -> Progress:
        with self:
            self.compute()
            return read_progress(self.store)

    def start_workers(self) -> None:
        """They take a while, so this may be called early."""
        if self._pool is None and self.wanted:
            from cpid._cluster.connect import connect

            pool = connect(self.workers, self.options.scheduler, self.spec.cluster)
            self._pool = self._workers.enter_context(pool)

    def plan(self, log: Log | None = None) -> None:
        """Create the store, or take up the one that is there."""
        display = Display(self.options.progress, log)
        with self:
            stop_if_interrupted()
            notes = self._reuse_notes(display)
            store, foreign = self._survey(seals=True)  # another run may have had it since
            self.store = store or create_store(
                self._held, self.spec, self.blocks, self.attrs | notes
            )
            if foreign:
                display.warn(f"{_first_of(foreign)} will be computed again")
                self.store.erase_blocks(self._held, foreign)
            if store and self.wanted and store.attrs["numerics"] != self._numerics:
                display.say(
                    f"{self.location} was begun by cpid {store.attrs['cpid_version']}. Its "
                    "finished rows are kept, and may differ from this version's within their bounds"
                )
                notes["resumed_numerics"] = self._numerics
            if store and self.wanted and notes:
                store.set_attrs(self._held, **notes)
            self._planned = True
        display.log(f"{self.left:,} configurations to compute, into {self.location.url}", False)

    def _reuse_notes(self, display: Display) -> dict[str, str]:
        """The attributes that say where copied rows came from."""
        if not self._old:
            return {}
        if foreign := self._old.foreign_blocks(self._old.status()):
            display.warn(f"{_first_of(foreign)} will not be copied")
        if (theirs := self._old.attrs["numerics"]) != self._numerics:
            display.say(
                f"{self._old.location} was written by other numerics. The rows that are copied may "
                "differ from this version's within their bounds"
            )
        return {"reused_from": self._old.location.url, "reused_numerics": theirs}

    def compute(self, log: Log | None = None) -> None:
        with self, ExitStack() as stack:
            stack.callback(self._let_go)
            self.start_workers()
            if not self._planned:  # the store may have changed while it was not claimed
                self.plan(log)
            if self.wanted:
                self._fan_out(Display(self.options.progress, log))
            if self.wanted or "finished" not in self.store.attrs:
                self.store.set_attrs(self._held, finished=timestamp())

    def _fan_out(self, display: Display) -> None:
        from cpid._cluster.fan_out import FanOut

        self.start_workers()  # planning may have found work where there seemed to be none
        assert self._pool is not None
        ticket = tasks.make_ticket(self.spec, self.store, self._old, self._held.token)
        if self.left < (total := self.spec.grid.size):
            display.say(f"Resuming: {self.left:,} of {total:,} configurations are left")
        fan = FanOut(self._pool, self._held, ticket, self.store, display)
        reports = closing(fan.run(self.wanted, self.options.worker_timeout))
        with display.counting(total, total - self.left), reports as finished:
            for block, report in finished:
                self._count(block, report, display)

    def _count(self, block: int, report: tasks.Report, display: Display) -> None:
        self.left -= (count := int(self._missing[self.blocks.region(block)].sum()))
        self.reused += report.reused
        self.computing_seconds += report.computing
        self.worker_seconds += report.seconds
        display.advance(count)
        if report.failures and self.options.fail_fast:
            index, reason = report.failures[0]
            raise SweepError(
                f"stopped at the first failure, {self.spec.grid.describe(index)}: {reason}"
            )


def _first_of(foreign: dict[int, str]) -> str:
    return f"{next(iter(foreign.values()))}; {len(foreign):,} such block(s)"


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

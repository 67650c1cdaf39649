"""What runs on the workers. They get the spec from the store, so a task's arguments are tiny."""

import ctypes
import gc
import platform
import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from cpid._errors import InputError
from cpid._spec import own
from cpid._spec.grid import Index
from cpid._spec.spec import Spec
from cpid._spec.variables import FAILED, Row
from cpid._store.claim import Staged, stage
from cpid._store.location import Location
from cpid._store.reuse import Finder
from cpid._store.store import Damaged, Store
from cpid._text import note
from cpid._threads import serial
from cpid._version import __version__, numerics


class Ticket(NamedTuple):
    """Names a run to its workers."""

    store: str
    created: str
    """The store's own stamp, by which a worker knows that it sees the same one."""
    code: str
    reuse: str | None
    token: str
    """That of the driver's claim. Workers also announce failures under it."""
    folder: str = ""
    """Where the spec is now, which may not be where it was when the store was begun."""
    own_code: bytes = b""


class Report(NamedTuple):
    """Of one block."""

    staged: Staged
    """The driver moves these files into the store."""
    failures: list[tuple[Index, str]]
    reused: int = 0
    computing: float = 0.0
    """Seconds spent solving and simulating."""
    seconds: float = 0.0


class WrongWorker(Exception):
    """A worker is not set up for this run."""


def code_version() -> str:
    return f"{__version__} ({numerics(True)})"


def check_inputs(spec: Spec) -> None:
    """Before any work: the user's own rules can be made, and the recordings can be read."""
    for name, digest in spec.digests.get("code", {}).items():
        # Finding a user's spec's digests has imported its code, but nothing has a stored spec's.
        if spec.stored_digests and own.load(name, spec.folder) != digest:
            raise InputError(f"{name}: has changed since the sweep began")
    if spec.own_code and not spec.trained:
        spec.grid.check(
            lambda index: spec.stated(spec.grid.settings(index)).made_rules(), "problem"
        )
    if not spec.trained and spec.grid.first._scoring:
        note(
            "warning: this spec's risks and rates are those of a trained model's idealised scores, "
            "and not of your rows; to judge rules on those, begin with cpid init --data"
        )
    if spec.data:
        from cpid._recorded.check import check_recordings

        check_recordings(spec)


def make_ticket(spec: Spec, store: Store, old: Store | None, token: str) -> Ticket:
    reuse = old.location.url if old else None
    packed = own.pack(spec.own_code, spec.folder) if spec.own_code else b""
    return Ticket(
        store.location.url,
        store.attrs["created"],
        code_version(),
        reuse,
        token,
        spec.folder,
        packed,
    )


@lru_cache(maxsize=2)
def open_for(ticket: Ticket) -> tuple[Store, Finder | None]:
    """The run's stores, once this worker is known to be fit for it."""
    if code_version() != ticket.code:
        raise WrongWorker(
            f"has cpid {code_version()}, not {ticket.code}; install the same one there and "
            "restart it"
        )
    _keep_freed_memory()
    try:
        store = Store(Location(ticket.store))
        finder = Finder(Store(Location(ticket.reuse))) if ticket.reuse else None
    except Exception as error:
        raise WrongWorker(
            f"cannot see a store ({error}); use a shared file system or s3://"
        ) from None
    if store.attrs["created"] != ticket.created:
        raise WrongWorker(
            f"sees another store at {ticket.store}; use a shared file system or s3://"
        )
    store.spec = replace(store.spec, folder=ticket.folder)
    return store, finder


def checker() -> Callable[[tuple[Any, ...]], str]:
    """A function that is sent whole, so that it runs even on a worker that lacks cpid.

    It returns what is wrong with the worker, if anything.
    """

    def check(ticket: tuple[Any, ...]) -> str:
        try:
            from cpid._cluster.tasks import Ticket, WrongWorker, open_for
        except ImportError as error:
            return f"cannot import cpid ({error}); install it there and restart the worker"
        try:
            open_for(Ticket(*ticket))
        except WrongWorker as error:
            return str(error)
        except Exception as error:
            return (
                f"cannot run this cpid's tasks ({error}); install the same one there and restart it"
            )
        return ""

    return check


def _keep_freed_memory() -> None:
    """Dask has glibc return memory at once; faulting it in again slows small solves badly."""
    if platform.libc_ver()[0] == "glibc":
        mmap_threshold, trim_threshold = -3, -1
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)
        ctypes.CDLL(None).mallopt(trim_threshold, 128 << 20)


def run_block(ticket: Ticket, block: int) -> Report:
    start = time.perf_counter()
    store, _ = open_for(ticket)
    indices = store.blocks.indices(block)
    rows, reused, computing = _gather(ticket, block, indices)
    report = stage_block(ticket, block, [rows[index] for index in indices])
    gc.collect(1)  # Cycles may hold this block's arrays, and cpid's own workers collect rarely.
    return report._replace(reused=reused, computing=computing, seconds=time.perf_counter() - start)


def run_one(ticket: Ticket, block: int, index: Index) -> Row:
    """One configuration of a block that has killed a worker."""
    return _gather(ticket, block, [index])[0][index]


def stage_block(ticket: Ticket, block: int, rows: list[Row]) -> Report:
    store, _ = open_for(ticket)
    staged = stage(store.location, ticket.token, store.encode_block(block, rows))
    pairs = zip(store.blocks.indices(block), rows, strict=True)
    return Report(
        staged, [(index, row["error"]) for index, row in pairs if row["status"] == FAILED]
    )


def _gather(
    ticket: Ticket, block: int, indices: list[Index]
) -> tuple[dict[Index, Row], int, float]:
    """Rows from this store where a block is being retried, then from the old one, then anew."""
    from cpid._cluster import evaluate

    store, finder = open_for(ticket)
    if ticket.own_code:
        own.unpack(ticket.own_code)
    try:
        rows = store.read_block(block)
    except Damaged:
        rows = {}
    found = (
        finder.rows(store.spec, [index for index in indices if index not in rows]) if finder else {}
    )
    rows |= found
    start, wanted = time.perf_counter(), [index for index in indices if index not in rows]
    with serial():
        if wanted:
            _rehearse_once(ticket)
        rows |= evaluate.evaluate(store.spec, wanted, _announcer(ticket))
    return rows, len(found), time.perf_counter() - start


@lru_cache(maxsize=2)
def _rehearse_once(ticket: Ticket) -> None:
    from cpid._cluster.rehearsal import rehearse

    rehearse(open_for(ticket)[0].spec)


def _announcer(ticket: Ticket) -> Callable[[Index, str], None]:
    from distributed import get_worker

    return lambda index, reason: get_worker().log_event(ticket.token, [list(index), reason])

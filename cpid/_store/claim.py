"""A driver's right to write to a store, which no writer can outlive.

Nothing is written in place. Files are first staged in a folder that belongs to the claim, and the
driver then moves them in. The next driver begins by removing that folder. So a task or a driver
that wakes up too late has nothing left to move, however long it slept between any two steps.
"""

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from cpid._errors import InputError, SweepError
from cpid._store import locks
from cpid._store.files import Folder
from cpid._store.location import Location
from cpid._store.retry import impatient
from cpid._store.s3 import Bucket

STAGING = ".cpid-staged"
# In a claim's folder for as long as the claim lasts.
_MARKER = "held"


class ClaimLost(SweepError):
    def __str__(self) -> str:
        return f"{self.args[0]}: was removed, or taken over by another run"


class Staged(NamedTuple):
    """Files that wait to be moved into the store."""

    targets: dict[str, str]
    """By the keys under which they wait. The last one vouches for the others."""


def stage(location: Location, token: str, contents: Mapping[str, bytes]) -> Staged:
    """Workers call this, with the token of their driver's claim."""
    files, batch = _writable(location), f"{STAGING}/{token}/{uuid.uuid4().hex}"
    targets = {f"{batch}-{k}": key for k, key in enumerate(contents)}
    with _missing_means_lost(location):
        if not files.exists(f"{STAGING}/{token}/{_MARKER}"):
            raise ClaimLost(str(location))
        files.write({source: contents[key] for source, key in targets.items()})
    return Staged(targets)


def _writable(location: Location) -> Folder | Bucket:
    if not isinstance(files := location.files, Folder | Bucket):
        raise InputError(f"{location}: a zipped store can only be read; unzip it")
    return files


class Claim:
    def __init__(self, location: Location, token: str, lock: locks.Lock | locks.Lease) -> None:
        self.location, self.token, self._lock = location, token, lock
        self._files = _writable(location)

    def check(self) -> None:
        if not (self._files.exists(f"{STAGING}/{self.token}/{_MARKER}") and self._lock.is_held()):
            raise ClaimLost(str(self.location))

    def commit(self, staged: Staged) -> None:
        # The files were staged before this check, so a driver that takes over after it finds them.
        self.check()
        *others, last = staged.targets.items()
        with _missing_means_lost(self.location):
            self._files.move(dict(others))
            self._files.move(dict([last]))
        if self.location.remote:
            self._files.remove(staged.targets)

    def write(self, contents: Mapping[str, bytes]) -> None:
        """The last file appears only after all the others."""
        self.commit(stage(self.location, self.token, contents))

    def remove(self, keys: Iterable[str]) -> None:
        self.check()
        self._files.remove(keys)


@contextmanager
def claim(location: Location) -> Iterator[Claim]:
    """Raises `Busy` if another driver has the store."""
    files, token = _writable(location), uuid.uuid4().hex
    lock = locks.acquire(files, token)
    held = Claim(location, token, lock)
    with ExitStack() as stack:
        # What cannot be cleared away now lapses, or is cleared by the next driver.
        stack.callback(_attempt, lock.release)
        if isinstance(files, Folder):
            files.make_folder(f"{STAGING}/{token}")
            stack.callback(_attempt, Path(location.url, STAGING).rmdir)
        stack.callback(_attempt, lambda: files.remove_folder(f"{STAGING}/{token}"))
        files.write({f"{STAGING}/{token}/{_MARKER}": b""})
        if not lock.is_held():
            raise locks.Busy(f"{location}: another run has just started writing to it")
        for other in set(files.names(STAGING)) - {token}:
            files.remove_folder(f"{STAGING}/{other}")
        if isinstance(lock, locks.Lease):
            stack.enter_context(_renewing(held, lock))
        yield held


def _attempt(action: Callable[[], None]) -> None:
    with suppress(Exception), impatient():
        action()


@contextmanager
def _renewing(held: Claim, lease: locks.Lease) -> Iterator[None]:
    ended = threading.Event()

    def renew() -> None:
        held.check()
        lease.renew()

    def keep() -> None:
        while not ended.wait(locks.RENEWAL_SECONDS):
            _attempt(renew)

    (keeper := threading.Thread(target=keep, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        keeper.join(locks.RENEWAL_SECONDS)


@contextmanager
def _missing_means_lost(location: Location) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise ClaimLost(str(location)) from None

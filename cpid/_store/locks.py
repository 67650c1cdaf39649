"""One driver at a time for each store, in a way that a dead driver cannot block.

In a folder that is a lock, which the system releases when its process ends. In S3, and on a file
system without locks, it is a lease: a numbered file that only one driver can create, and that its
owner keeps rewriting.
"""

import errno
import json
import os
import re
import socket
import time
from pathlib import Path
from typing import Any

import psutil

from cpid._errors import InputError
from cpid._store.files import Folder
from cpid._store.retry import Unreachable
from cpid._store.s3 import Bucket

CLAIM = ".cpid-claim"
RENEWAL_SECONDS = 10.0
LAPSE_SECONDS = 90.0
# What Lustre, NFS and others say when they are mounted without locks.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


class Busy(InputError):
    """Another driver has the store."""


def acquire(files: Folder | Bucket, token: str) -> "Lock | Lease":
    if isinstance(files, Folder):
        files.make_folder()
        try:
            return files.retrying(lambda: Lock(files.url))
        except ImportError:  # Windows has no flock
            pass
        except Unreachable as error:
            if getattr(error.__cause__, "errno", None) not in _NO_LOCKS:
                raise
    return Lease(files, token)


class Lock:
    """Without locks, filelock would fall back on a file that a dead driver leaves in the way."""

    def __init__(self, folder: str) -> None:
        import fcntl

        self._file = Path(folder, CLAIM).open("ab")  # noqa: SIM115  Closing it releases the lock.
        try:
            fcntl.flock(self._file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._file.close()
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                raise
            raise Busy(
                f"{folder}: another run is writing to it; wait for that, or stop it"
            ) from None

    def is_held(self) -> bool:
        return True

    def release(self) -> None:
        import fcntl

        with self._file:  # a forked process may have it open too
            fcntl.flock(self._file.fileno(), fcntl.LOCK_UN)


class Lease:
    """The highest number holds it."""

    def __init__(self, files: Folder | Bucket, token: str) -> None:
        self._files = files
        self._owner = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
            "token": token,
        }
        older = self._ages()
        if (last := max(older, default=0)) and older[last] < LAPSE_SECONDS:
            self._refuse_unless_dead(last, LAPSE_SECONDS - older[last])
        self._number = last + 1
        if not files.create(_key(self._number), self._content()):
            raise Busy(f"{files.url}: another run has just started writing to it")
        files.remove(map(_key, older))

    def _ages(self) -> dict[int, float]:
        # A folder's lock file has no number, and comes along if the store is uploaded.
        ages = self._files.ages(CLAIM)
        numbered = (re.fullmatch(rf"{re.escape(CLAIM)}-([1-9]\d*)", key) for key in ages)
        return {int(found[1]): ages[found[0]] for found in numbered if found}

    def _content(self) -> bytes:
        # Drivers of cpid 1.0 judge a lease by `seen`.
        return json.dumps(self._owner | {"seen": time.time()}).encode()

    def _refuse_unless_dead(self, number: int, seconds_left: float) -> None:
        try:
            owner = json.loads(self._files.read(_key(number)))
            who = f" (process {owner['pid']} on {owner['host']})"
            if _is_known_dead(owner):
                return
        except FileNotFoundError:
            return
        except (ValueError, KeyError, TypeError):
            who = ""
        raise Busy(
            f"{self._files.url}: another run is writing to it{who}; if that has died, its claim "
            f"lapses in {seconds_left:.0f} s"
        )

    def is_held(self) -> bool:
        return max(self._ages(), default=0) == self._number

    def renew(self) -> None:
        self._files.write({_key(self._number): self._content()})

    def release(self) -> None:
        # Numbers start again once all are deleted, so this one may be another driver's by now.
        if json.loads(self._files.read(_key(self._number))).get("token") == self._owner["token"]:
            self._files.remove([_key(self._number)])


def _key(number: int) -> str:
    return f"{CLAIM}-{number}"


def _is_known_dead(owner: dict[str, Any]) -> bool:
    if owner["host"] != socket.gethostname():
        return False
    try:
        process = psutil.Process(int(owner["pid"]))
        reused = abs(process.create_time() - float(owner["born"])) > 2
        return bool(reused or process.status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True

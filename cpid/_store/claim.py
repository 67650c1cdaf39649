"""One driver at a time for each store, in a way that a dead driver cannot block.

In a folder it is a lock that the system releases when its process ends. In S3 it is a numbered
file that only one driver can create, and that its owner keeps rewriting.
"""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from cpid._errors import InputError
from cpid._store.location import Location

CLAIM = ".cpid-claim"
_HEARTBEAT = 10.0
_SILENCE = 90.0


class Busy(InputError):
    """Another driver has the store."""


@contextmanager
def claim(location: Location) -> Iterator[None]:
    with (_lease if location.remote else _lock)(location):
        yield


@contextmanager
def _lock(location: Location) -> Iterator[None]:
    lock = FileLock(Path(location.url, CLAIM), timeout=0, thread_local=False)
    with location.reaching():
        Path(location.url).mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise Busy(
                f"{location}: another run is writing to it; wait for that, or stop it"
            ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(location: Location) -> Iterator[None]:
    files = location.files
    me = {"host": socket.gethostname(), "pid": os.getpid(), "born": psutil.Process().create_time()}

    def write(mode: str) -> None:
        files.pipe_file(mine, json.dumps(me | {"seen": time.time()}).encode(), mode=mode)

    numbers = [int(name.rpartition("-")[2]) for name in location.names() if name.startswith(CLAIM)]
    older = [f"{location.url}/{CLAIM}-{number}" for number in sorted(numbers)]
    mine = f"{location.url}/{CLAIM}-{max(numbers, default=0) + 1}"
    with location.reaching():
        with suppress(FileNotFoundError):
            if older and _is_alive(owner := json.loads(files.cat_file(older[-1]))):
                raise Busy(
                    f"{location}: another run is writing to it (process {owner['pid']} on "
                    f"{owner['host']}); if that has died, its claim lapses in {_SILENCE:.0f} s"
                )
        try:
            write("create")
        except FileExistsError:
            raise Busy(f"{location}: another run has just started writing to it") from None
        for path in older:
            files.rm_file(path)
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(_HEARTBEAT):
            with suppress(Exception):  # an outage must not end the heartbeat
                write("overwrite")

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        ended.set()
        heart.join()
        with suppress(Exception):  # it lapses by itself
            files.rm_file(mine)


def _is_alive(owner: dict[str, object]) -> bool:
    if owner["host"] == socket.gethostname():
        try:
            process = psutil.Process(int(str(owner["pid"])))
            if (
                process.status() == psutil.STATUS_ZOMBIE
                or abs(process.create_time() - float(str(owner["born"]))) > 2
            ):
                return False
        except psutil.NoSuchProcess:
            return False
    return time.time() - float(str(owner["seen"])) < _SILENCE

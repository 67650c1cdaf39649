"""Inputs whose bytes come over time. While they wait, the monitor gets on with its other work."""

import os
import select
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

PAUSE = 0.2
"""Seconds between looks at an input that has nothing new."""
Tick = Callable[[bool], bool]
"""Is told whether the input is idle, and says whether to go on reading."""


def is_ready(file: Any, *, to_write: bool = False, wait: float = PAUSE) -> bool:
    """Windows cannot tell, so there a pipe is ready for whoever can afford to `wait`."""
    try:
        return any(select.select([file] * (not to_write), [file] * to_write, [], wait))
    except (OSError, TypeError, ValueError):
        return bool(wait)


def stamp(path: Path) -> list[int]:
    """What changes when a file does. Empty if there is no such file."""
    try:
        found = path.stat()
    except OSError:
        return []
    return [found.st_size, found.st_mtime_ns, found.st_ino]


class Pipe:
    def __init__(self, file: Any, tick: Tick) -> None:
        self._file, self._tick, self._last_reads = file, tick, 16

    def seekable(self) -> bool:
        return False

    def read1(self, size: int) -> bytes:
        idle = False
        while self._tick(idle):
            if not (idle := not is_ready(self._file)):
                return bytes(self._file.read1(size))
        self._last_reads -= 1  # what is already in the pipe would be lost with it
        more = self._last_reads > 0 and is_ready(self._file, wait=0)
        return bytes(self._file.read1(size)) if more else b""

    def read(self, size: int) -> bytes:
        return self.read1(size)


class Tail(Pipe):
    """A file as a pipe that ends when the file is rotated, truncated or written anew."""

    def __init__(self, file: BinaryIO, path: Path, tick: Tick) -> None:
        super().__init__(file, tick)
        self._path, self._last = path, b""

    def read1(self, size: int) -> bytes:
        idle = False
        while self._tick(idle):
            # A logger may write to the old file until it begins the new one.
            now = stamp(self._path)
            rotated = bool(now and now[0]) and now[2] != os.fstat(self._file.fileno()).st_ino
            self._file.seek(-len(self._last), os.SEEK_CUR)
            if not (data := self._file.read(len(self._last) + size)).startswith(self._last):
                break
            if more := data[len(self._last) :]:
                self._last = data[-256:]
                return bytes(more)
            if rotated:
                break
            time.sleep(PAUSE)
            idle = True
        return b""

    def read(self, size: int) -> bytes:
        """A format that is read whole ends where the file does now."""
        return bytes(self._file.read(size))

"""The state file, which one monitor holds at a time."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cpid._errors import InputError
from cpid._text import note, read_bytes

_MOST_BYTES = 10**9


@contextmanager
def held(path: str | None) -> Iterator[dict[str, Any]]:
    """The saved state, which is empty at first. The system frees the lock if the process dies."""
    if not path:
        yield {}
        return
    target = Path(path).expanduser().resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        lock = target.with_name(f".{target.name}.lock").open("ab")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    with lock:
        try:
            _lock(lock.fileno())
        except (BlockingIOError, PermissionError):
            raise InputError(f"{path}: another monitor is using it; stop that one first") from None
        except OSError as error:
            note(f"warning: {path}: cannot be locked ({error.strerror}); run one monitor on it")
        with understood(path):
            saved = dict(json.loads(read_bytes(path, _MOST_BYTES))) if target.exists() else {}
        yield saved


def _lock(file: int) -> None:
    """Where there are no locks, filelock would leave a file that blocks the next monitor."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def understood(path: str | None) -> Iterator[None]:
    """Names the file in the errors of what takes a state apart."""
    try:
        yield
    except InputError as error:
        advice = "; give --adopt to carry on with this rule" * ("another problem" in str(error))
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}{advice}") from None
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: state: it is damaged ({error})") from None

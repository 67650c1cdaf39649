"""Where compiled kernels are kept, and which of the processes that share them leads."""

import os
import tempfile
from functools import cache
from pathlib import Path

import platformdirs
from filelock import BaseFileLock, FileLock


def take_lead() -> bool:
    """Where locks do not work, every process compiles for itself, and so leads."""
    try:
        if lock := _lead_lock():
            lock.acquire(blocking=False)
    except (OSError, NotImplementedError) as error:
        return not isinstance(error, TimeoutError)
    return True


@cache
def _lead_lock() -> BaseFileLock | None:
    return FileLock(root / "lead.lock", thread_local=False) if (root := cache_root()) else None


@cache
def cache_root() -> Path | None:
    """The first folder that can be written to; with none, kernels compile in every process."""
    for root in (os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("cpid")):
        if root:
            try:
                Path(root).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=root).close()
            except OSError:
                continue
            return Path(root)
    return None

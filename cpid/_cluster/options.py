"""How to run a sweep. None of it affects a result."""

from dataclasses import dataclass
from typing import Any

from cpid._errors import InputError
from cpid._model.validation import number, whole_number
from cpid._store.location import PathLike


@dataclass(frozen=True, kw_only=True)
class Options:
    workers: int | None = None
    scheduler: Any = None
    """An address, a Dask client or a Dask cluster."""
    worker_timeout: float | None = None
    reuse: PathLike | None = None
    retry_failed: bool = False
    fail_fast: bool = False
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number(self.workers, "workers", 1, 100_000)
        if self.worker_timeout is not None:
            if not (seconds := number(self.worker_timeout, "--worker-timeout")) > 0:
                raise InputError("--worker-timeout: must be a positive number of seconds")
            object.__setattr__(self, "worker_timeout", seconds)
        _check_scheduler(self.scheduler)


def _check_scheduler(scheduler: Any) -> None:
    if isinstance(scheduler, str | None):
        if scheduler and "@" in scheduler:
            raise InputError("--scheduler: must be an address such as tcp://host:8786")
        return
    from distributed import Client

    is_client = isinstance(scheduler, Client)
    if not (is_client or hasattr(scheduler, "scheduler_address")):
        raise InputError(
            "scheduler: must be an address, a Dask Client or a Dask cluster, not "
            f"{type(scheduler).__name__}"
        )
    if getattr(scheduler, "asynchronous", False):
        raise InputError("scheduler: must not be asynchronous; give its address instead")
    if is_client and scheduler.status != "running":
        raise InputError(f"scheduler: the client is {scheduler.status}")

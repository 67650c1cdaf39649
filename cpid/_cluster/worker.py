"""The life of a local worker process. It must import nothing heavy before it has set itself up."""

import asyncio
import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from cpid._process import collect_rarely

_ONE_THREAD = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def serve(scheduler: str, log: Path, config: dict[str, Any], joined: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver decides what Ctrl-C means
    collect_rarely()
    os.environ.update(dict.fromkeys(_ONE_THREAD, "1"))
    with log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    threading.Thread(target=_follow_driver, daemon=True).start()

    import dask

    dask.config.update(dask.config.config, config)
    from distributed import Worker

    async def work() -> None:
        async with Worker(
            scheduler,
            nthreads=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            local_directory=str(log.parent),
        ) as worker:
            joined.send(True)
            await worker.finished()

    asyncio.run(work())
    os._exit(0)  # a kernel may still be running


def _follow_driver() -> None:
    if driver := multiprocessing.parent_process():
        driver.join()
        os._exit(0)

"""Sweeps on recordings: what further run lengths cost, and what many recordings do."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import alone, heading, peak_bytes, row

_ROWS, _TRAINING = 10_000, 8


def _draw(folder: Path, count: int) -> None:
    """Three columns, of which one or another shifts for the last tenth of the rows."""
    rng, changed = np.random.default_rng(0), np.arange(_ROWS) >= 0.9 * _ROWS
    for k in range(_TRAINING + count):
        x = rng.normal(size=(_ROWS, 3)) + changed[:, None] * np.eye(3)[k % 2]
        rows = pd.DataFrame(x.round(3), columns=["a", "b", "c"])
        rows["state"] = np.where(changed, f"fault {k % 2}", "ok")
        name = f"train_{k}" if k < _TRAINING else f"test_{k - _TRAINING:04}"
        rows.to_csv(folder / f"{name}.csv", index=False)


def _run(folder: Path, pattern: str, run_lengths: int) -> list[Any]:
    from cpid._cluster.job import Job
    from cpid._cluster.options import Options
    from cpid._run import execute
    from cpid._spec.spec import Spec

    files = {"train": str(folder / "train_*"), "test": str(folder / pattern)}
    spec = {
        "data": files | {"label": "state", "before": "ok"},
        "grid": {"run_length": {"start": 500, "stop": 50_000, "num": run_lengths, "scale": "log"}},
    }
    with tempfile.TemporaryDirectory() as store:
        start = time.perf_counter()
        job = Job(Spec.load(spec), store, Options(workers=1, progress=False))
        checked = time.perf_counter()
        assert execute(job, prefect=False).done == run_lengths
        seconds = checked - start, job.worker_seconds, time.perf_counter() - start
    return [f"{len(job.spec.recordings):,}", run_lengths, *seconds, f"{peak_bytes() / 1e6:.0f}"]


def recorded() -> None:
    heading("Test recordings", "Run lengths", "Checking, s", "Worker, s", "In all, s", "Driver, MB")
    with tempfile.TemporaryDirectory() as folder:
        _draw(Path(folder), 1000)
        alone(_run, Path(folder), "test_0000*", 1)  # so that nothing is compiled below
        for pattern in ("test_000*", "test_*"):
            for run_lengths in (1, 24):
                row(*alone(_run, Path(folder), pattern, run_lengths))

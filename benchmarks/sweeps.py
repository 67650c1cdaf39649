"""Large sweeps, and how long commands take to start."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.timing import heading, peak_bytes, row, seconds
from tests.cases import table


def _spec(values: int) -> dict[str, Any]:
    """A thousand configurations for each value of c."""
    grid = {
        "c": {"start": 0.5, "stop": 2, "num": values},
        "false_alarm": {"start": 10, "stop": 50, "num": 40},
        "misidentification": {"start": 3, "stop": 16, "num": 25},
    }
    return {
        "problem": table(),
        "grid": grid,
        "solve": {"rtol": 0.1},
        "simulate": {"paths": 0},
        "output": {"resolution": 0},
    }


def _run(values: int, workers: int, store: str) -> list[Any]:
    from cpid._cluster.job import Job
    from cpid._cluster.options import Options
    from cpid._run import execute
    from cpid._spec.spec import Spec

    start = time.perf_counter()
    job = Job(Spec.load(_spec(values)), store, Options(workers=workers, progress=False))
    execute(job, prefect=False)
    took, peak = (
        time.perf_counter() - start,
        peak_bytes() / 1e6,
    )
    return [
        f"{1000 * values:,}",
        workers,
        took,
        took / values,
        f"{peak:.0f}",
        f"{job.computing_seconds / job.worker_seconds:.0%}",
    ]


def _cpid(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "cpid", *arguments], check=True, capture_output=True)


def scale() -> None:
    """Scalars only, at rtol 0.1 and with no simulation, which leaves the overheads most exposed."""
    import xarray as xr

    heading(
        "Configurations",
        "Workers",
        "Seconds",
        "ms each",
        "Driver's peak MB",
        "Workers' time solving",
    )
    with tempfile.TemporaryDirectory() as folder:
        for values, workers in ((10, 2), (30, 1), (30, 2), (100, 2)):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                row(*pool.submit(_run, values, workers, f"{folder}/{values}-{workers}").result())
        Path(folder, "million.toml").write_text(tomli_w.dumps(_spec(1000)))
        heading("Work", "Seconds")
        row(
            "read `risk` of 100,000 configurations with xarray",
            *seconds(lambda: xr.open_zarr(f"{folder}/100-2").risk.values, repeats=2),
        )
        row(
            "`cpid run --dry-run` of a million",
            *seconds(
                lambda: _cpid(
                    "run", f"{folder}/million.toml", "--store", f"{folder}/m", "--dry-run"
                ),
                repeats=2,
            ),
        )


def startup() -> None:
    """Whole processes, with the kernels already compiled, except in the last row."""
    paper = str(Path(__file__).parents[1] / "sweeps" / "paper.toml")
    heading("Command", "Seconds")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PREFECT_HOME"] = folder

        def sweep(*flags: str) -> None:
            _cpid("run", paper, "--store", tempfile.mkdtemp(dir=folder), "--workers", "2", *flags)

        row("`cpid --help`", *seconds(lambda: _cpid("--help")))
        row(
            "`cpid solve` of fig2a",
            *seconds(lambda: _cpid("solve", paper, "--select", "case=fig2a")),
        )
        row(
            "the paper's sweep with `--no-prefect`",
            *seconds(lambda: sweep("--no-prefect"), repeats=3),
        )
        row("the same with Prefect", *seconds(sweep, repeats=3))
        os.environ["NUMBA_CACHE_DIR"] = f"{folder}/empty"
        row(
            "the same with `--no-prefect`, compiling",
            *seconds(lambda: sweep("--no-prefect"), repeats=1),
        )
        del os.environ["NUMBA_CACHE_DIR"]

"""Reading large files: `cpid monitor` beside `pandas.read_csv`, and the peak memory of commands."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import cpid
from benchmarks.timing import heading, row, seconds

_PART = 10**6
# Each command reports its own peak, since a child's `getrusage` starts from its parent's.
_COMMAND = """import atexit, sys
import cpid
from benchmarks.timing import peak_bytes
from cpid._cli.main import main
atexit.register(lambda: print(peak_bytes()))
main()
"""


def write_rows(path: Path, count: int) -> Path:
    """A row each second, such as "2020-01-01 00:00:00,10.038", with no change."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(b"time,value\n")
        for start in range(0, count, _PART):
            steps = np.arange(start, min(start + _PART, count))
            times = np.datetime64("2020-01-01T00:00:00") + steps.astype("m8[s]")
            table = pa.table({"time": times, "value": rng.normal(10, 0.3, len(steps)).round(3)})
            csv.write_csv(table, file, csv.WriteOptions(include_header=False))
    return path


def run(*arguments: object, repeats: int = 1) -> tuple[float, float]:
    """A command's best time in seconds, and its peak memory in MB."""
    command, best = [sys.executable, "-c", _COMMAND, *map(str, arguments)], np.inf
    for _ in range(repeats):
        if "--state" in arguments:
            Path(str(arguments[-1])).unlink(missing_ok=True)
        start = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        best = min(best, time.perf_counter() - start)
    return best, float(done.stdout.split()[-1]) / 1e6


def reading() -> None:
    with tempfile.TemporaryDirectory() as name:
        rule, data, state = Path(name, "rule.cpid"), Path(name, "data.csv"), Path(name, "state")
        healthy = pd.Series(np.random.default_rng(1).normal(10, 1, 2000), name="value")
        cpid.train(healthy, shift={"up": 3}, progress=False).save(rule)
        startup, least = run("monitor", rule, write_rows(data, 10), repeats=4)
        importing = [sys.executable, "-c", "import pandas"]
        (pandas,) = seconds(lambda: subprocess.run(importing, check=True), repeats=4)
        heading("Command", "Rows", "Seconds beyond start-up", "Peak MB")
        row("`import pandas`", "", f"0 (start-up is {pandas:.2f})", "")
        row("`cpid monitor`", 10, f"0 (start-up is {startup:.2f})", round(least))
        write_rows(data, 5 * 10**6)
        (pandas,) = seconds(lambda: pd.read_csv(data, parse_dates=["time"]), repeats=3)
        row("`pandas.read_csv`", "5,000,000", pandas, "")
        for count, title, command, repeats in (
            (5 * 10**6, "monitor", (rule, data), 3),
            (5 * 10**6, "monitor --state", (rule, data, "--state", state), 3),
            (10**7, "fit", (data, "--shift", "up=2"), 1),
            (3 * 10**7, "monitor", (rule, data), 1),
        ):
            write_rows(data, count)
            took, peak = run(title.split()[0], *command, repeats=repeats)
            row(f"`cpid {title}`", f"{count:,}", took - startup, round(peak))


if __name__ == "__main__":
    reading()

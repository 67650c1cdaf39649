"""A Dask preload: configurations dawdle, stall, fail or kill their worker, as a file says."""

import json
import math
import os
import signal
import time
from pathlib import Path


def dask_setup(worker):
    from cpid._cluster import evaluate

    solve, orders = evaluate.solve_configuration, Path(os.environ["CPID_TEST_FAULTS"])

    def faulty(spec, index):
        faults = json.loads(orders.read_text())
        with orders.with_suffix(".log").open("a") as log:
            print(*index, file=log)
        time.sleep(faults.get("sleep", 0))
        # A stall lasts until the next orders, whatever they say.
        stalled = list(index) >= faults.get("stall_from", [math.inf])
        while stalled and json.loads(orders.read_text()) == faults:
            time.sleep(0.05)
        if list(index) == faults.get("raise"):
            raise ArithmeticError("<b>told</b> to fail")
        if list(index) == faults.get("kill"):
            os.kill(os.getpid(), signal.SIGKILL)
        return solve(spec, index)

    evaluate.solve_configuration = faulty

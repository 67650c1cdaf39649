"""A Dask preload: solves and fits dawdle, stall, fail or kill their worker, as a file says.

One that several configurations share goes by the index of the first.
"""

import json
import math
import os
import signal
import time
from pathlib import Path


def dask_setup(worker):
    from cpid._cluster.evaluate import _Block

    orders = Path(os.environ["CPID_TEST_FAULTS"])

    def faulty(step):
        def run(block, group):
            faults, index = json.loads(orders.read_text()), list(group[0][0])
            with orders.with_suffix(".log").open("a") as log:
                print(*index, file=log)
            time.sleep(faults.get("sleep", 0))
            # A stall lasts until the next orders, whatever they say.
            stalled = index >= faults.get("stall_from", [math.inf])
            while stalled and json.loads(orders.read_text()) == faults:
                time.sleep(0.05)
            if index == faults.get("raise"):
                raise ArithmeticError("<b>told</b> to fail")
            if index == faults.get("kill"):
                os.kill(os.getpid(), signal.SIGKILL)
            return step(block, group)

        return run

    _Block.solve, _Block.train = faulty(_Block.solve), faulty(_Block.train)

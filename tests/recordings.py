"""Simulated recordings of machines that differ in level by more than a fault moves them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import cpid

COLUMNS = ["flow", "pressure", "heat", "shake"]
FAULTS = {"leak": [-5, -5, 0, 0], "clog": [-5, 5, 0, 0], "rattle": [0, 0, 0, 0]}
ONSET = 500


def recording(seed, fault=None, rows=700):
    rng = np.random.default_rng(seed)
    x = lfilter([0.8], [1, -0.6], rng.normal(size=(rows, 4)), axis=0)
    if fault:
        x[ONSET:] += FAULTS[fault]
        x[ONSET:, 3] += (fault == "rattle") * rng.normal(0, 5, rows - ONSET)
    times = pd.date_range("2024-01-01", periods=rows, freq="s", name="time")
    frame = pd.DataFrame(x + rng.normal(0, 20, 4), times, COLUMNS)
    return frame.assign(state=np.where(np.arange(rows) < ONSET, "ok", fault or "ok"))


def history(first=0, count=9):
    """The heat sensor of the second is dead."""
    found = [recording(first + k, list(FAULTS)[k % 3]) for k in range(count)]
    found[1]["heat"] = np.nan
    return found


@cache
def machine_rule(**options):
    return cpid.train(history(), label="state", before="ok", run_length=2000, **options)

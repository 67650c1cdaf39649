"""A small experiment on recordings, and what three of its runs must do."""

import numpy as np
import pandas as pd

import cpid
from tests.helpers import saved, wait_for

SPEC = {
    "name": "retrained",
    "data": {"train": ["old-*.csv"], "test": ["new-*.csv"], "label": "state", "before": "ok"},
    "train": {"model": "gaussian"},
    "grid": {"run_length": [200, 10**7]},
    "publish": {"rule": "rules/pump.cpid", "recorded_false_alarms": 0},
}


def record(path, healthy, seed):
    x = np.random.default_rng(seed).normal(np.repeat([0, 1.5], [healthy, 100]))
    pd.DataFrame({"x": x, "state": ["ok"] * healthy + ["up"] * 100}).to_csv(path, index=False)


def spec_in(folder):
    """Its test recording is too short for a false alarm, until a longer one is added."""
    for k in range(3):
        record(folder / f"old-{k}.csv", 400, k)
    record(folder / "new-0.csv", 10, 3)
    return saved(folder / "spec.toml", SPEC)


def false_alarms(rule, folder):
    tests = sorted(folder.glob("new-*.csv"))
    return cpid.backtest(cpid.load_solution(rule), tests, label="state", before="ok").false_alarms


def three_runs(start, api, folder):
    """`start` makes a run and waits for it. A new recording comes before the third."""
    rule = folder / "rules" / "pump.cpid"
    start()
    first = rule.read_bytes()
    start()
    assert len(list(folder.glob("runs/*.zarr"))) == 1 and rule.read_bytes() == first
    record(folder / "new-1.csv", 4000, 4)
    start()
    states = [found["state_name"] for found in api.runs("retrained-2")[:3]]
    assert states == ["Completed", "Unchanged", "Completed"]
    (earlier,) = folder.glob("rules/pump-earlier/*")
    assert earlier.read_bytes() == first
    assert (old := false_alarms(earlier, folder)) > 0 == false_alarms(rule, folder)
    page = api.artifact("retrained-publication").replace("&#95;", "_")
    assert "breaks the limit on recorded_false_alarms" in page
    assert f"| recorded_false_alarms | {old} | 0 | 0 |" in page
    history = cpid.open_history(folder / "runs").sel(run_length=200)
    assert history.recorded_healthy_rows.values.tolist() == [10, 4010]
    steps = dict.fromkeys(["plan", "compute", "summarise", "compare", "publish"], "COMPLETED")
    wait_for(lambda: api.steps(api.runs("retrained-2")[2]) == steps, 60)

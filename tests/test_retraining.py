"""Recurring experiments on recordings, and the rule that they publish."""

import math
import os
import signal
import subprocess
import time

import pytest
import xarray as xr

import cpid
from cpid._cluster.publish import Policy, _judge
from tests.helpers import COMMAND, invoke, saved, wait_for
from tests.retraining import SPEC, record, spec_in, three_runs
from tests.servers import NEVER, assert_same_bytes, scheduled


@pytest.fixture
def spec(tmp_path):
    return spec_in(tmp_path)


def test_a_rule_is_replaced_only_by_a_better_one_and_is_then_kept(spec, cluster, tmp_path):
    rule, store = tmp_path / "rules" / "pump.cpid", tmp_path / "store"
    command = "run", spec, "--store", store, "--no-prefect", "--scheduler", cluster.address
    assert "No rule was published" in invoke(*command).stdout and not rule.exists()
    assert "there was no rule in use" in invoke(*command, "--publish").stdout
    quick = rule.read_bytes()
    assert "left as it is: it is the best" in invoke(*command, "--publish").stdout

    cpid.open_store(store).cpid.solution(run_length=10**7).save(rule)
    slow = rule.read_bytes()
    with rule.open("rb") as opened:
        assert "was replaced: recorded_delay is" in invoke(*command, "--publish").stdout
        assert opened.read() == slow != quick == rule.read_bytes()
    assert [kept.read_bytes() for kept in tmp_path.glob("rules/pump-earlier/*.cpid")] == [slow]

    saved(spec, SPEC | {"publish": SPEC["publish"] | {"recorded_delay": -1}})
    assert "left as it is: no finished configuration" in invoke(*command, "--publish").stdout
    assert rule.read_bytes() == quick
    saved(spec, SPEC)
    rule.write_text("my notes")
    with pytest.raises(cpid.InputError, match="is not a rule file"):
        invoke(*command, "--publish")
    assert rule.read_text() == "my notes"


@pytest.mark.parametrize(
    ("new", "old", "minimize", "replaced"),
    [
        ({"missed": 0, "delay": 50}, {}, None, True),
        ({"missed": 2, "delay": 1}, {}, None, False),
        ({"missed": 2, "delay": 1}, {}, "recorded_delay", True),
        ({"misidentification_rate": 0.1, "delay": 1}, {}, None, False),
        ({"false_alarms": 1}, {}, None, True),
        ({"delay": 50}, {"false_alarms": 4}, None, True),
        ({"delay": 50, "risk": 1}, {}, "recorded_risk", False),
        ({"changes": 0, "false_alarms": 0}, {"changes": 0}, None, False),
    ],
)
def test_which_rule_is_better(new, old, minimize, replaced):
    usual = {"changes": 5, "missed": 1, "misidentification_rate": 0, "delay": 9, "false_alarms": 2}
    usual["risk"] = math.nan
    figures = ({f"recorded_{k}": v for k, v in (usual | own).items()} for own in (new, old))
    assert _judge(Policy(None, minimize, {"recorded_false_alarms": 3}), *figures)[0] == replaced


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"recorded_delay": 5}, "publish.rule: must be the path"),
        ({"rule": "s3://bucket/a.cpid", "recorded_delay": 5}, "on this machine"),
        ({"rule": "a.cpid"}, "needs a limit"),
        ({"rule": "a.cpid", "delay": 5}, "did you mean 'recorded_delay'"),
        ({"rule": "a.cpid", "minimize": "risk"}, "publish.minimize: .*recorded_risk"),
        ({"rule": "a.cpid", "recorded_delay": "short"}, "publish.recorded_delay"),
    ],
)
def test_a_bad_table_is_refused_before_any_work(spec, tmp_path, table, message):
    with pytest.raises(cpid.InputError, match=message):
        cpid.run_sweep(saved(spec, SPEC | {"publish": table}), tmp_path / "store", prefect=False)
    assert not (tmp_path / "store").exists()


@pytest.mark.acceptance
def test_three_runs_of_a_schedule_on_the_real_clock(spec, tmp_path):
    env = {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2"}
    with scheduled(tmp_path, "--cron", "* * * * *", "--workers", "1", **env) as served:
        seen = []

        def next_run():
            wait_for(lambda: not time.sleep(0.5) and len(served.runs("retrained-2")) > len(seen))
            seen.append(served.ended(served.runs("retrained-2")[len(seen)]))

        three_runs(next_run, served, tmp_path)


@pytest.mark.acceptance
def test_a_killed_run_on_recordings_resumes_to_the_same_bytes(spec, tmp_path, faults, sweep):
    table = SPEC | {"grid": SPEC["grid"] | {"model": ["gaussian", "auto"]}, "train": {}}
    store = tmp_path / "store"
    with scheduled(tmp_path, "--cron", NEVER) as served:
        command = [*COMMAND, "run", saved(spec, table), "--store", store, "--workers", "1"]
        env = os.environ | faults.env | served.env
        faults.order(stall_from=[0, 1])
        with subprocess.Popen(command, env=env, start_new_session=True) as driver:
            try:
                wait_for(lambda: driver.poll() is not None or list(store.glob("status/c/*/*")))
            finally:
                os.killpg(driver.pid, signal.SIGKILL)
        assert served.ended(served.runs("retrained-store")[0])["state_type"] == "CRASHED"
        assert xr.open_zarr(store).status.values.tolist() == [[1, 0], [1, 0]]

        before = (tmp_path / "old-1.csv").read_bytes()
        record(tmp_path / "old-1.csv", 400, 9)
        with pytest.raises(cpid.InputError, match=r"old-1.csv \(changed\)"):
            sweep(spec)
        (tmp_path / "old-1.csv").write_bytes(before)
        faults.order()
        subprocess.run(command, env=env, check=True)
        assert faults.solved() == [(0, 1)]
        assert served.runs("retrained-store")[1]["state_type"] == "COMPLETED"
    sweep(spec, "whole")
    assert_same_bytes(store, tmp_path / "whole")

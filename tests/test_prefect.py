"""Flows, artifacts and schedules, against one real Prefect server."""

import json
import os
import signal
import subprocess
import sys
from functools import partial
from inspect import signature

import httpx
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import cpid
from cpid._cluster.display import Display
from cpid._results.history import runs_in
from cpid._store.location import Location
from tests.helpers import ROOT, assert_quiet, invoke, run, saved, small_spec, wait_for
from tests.retraining import SPEC, spec_in, three_runs
from tests.servers import NEVER, PASSWORD, free_port, scheduled

NIGHTLY = small_spec(name="Every <night>", grid={"c": [1, 2]})


@pytest.fixture(scope="module")
def served(tmp_path_factory, cluster):
    folder = tmp_path_factory.mktemp("schedule")
    saved(folder / "spec.toml", NIGHTLY)
    flags = "--cron", NEVER, "--timezone", "Asia/Tokyo", "--scheduler", cluster.address
    # Its server has a password, and the proxy that its environment names is not there.
    env = dict.fromkeys(["PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"], PASSWORD)
    env |= {"http_proxy": f"http://127.0.0.1:{free_port()}", "no_proxy": "", "NO_PROXY": ""}
    with scheduled(folder, *flags, "--port", str(free_port()), **env) as schedule:
        yield schedule


@pytest.fixture(autouse=True)
def _no_orders(cluster):
    cluster.faults.order()
    yield
    cluster.faults.order()


def script(code, served, **options):
    return subprocess.Popen([sys.executable, "-c", code], env=os.environ | served.env, **options)


def test_a_run_leaves_a_name_logs_and_artifacts_and_no_noise(served, cluster, tmp_path):
    spec = saved(tmp_path / "spec.toml", small_spec(name="My_sweep", cases=[{"name": "a|<b>"}]))
    store = tmp_path / "{May}.zarr"
    profile = {"active": "own", "profiles": {"own": served.env}}
    env = {"PREFECT_HOME": str(saved(tmp_path / "profiles.toml", profile).parent)}
    assert_quiet(run("run", spec, "--store", store, "--scheduler", cluster.address, env=env))
    # Only a profile names the server. One that was started in case none did has made no database.
    assert not list(tmp_path.glob("*.db"))
    (found,) = served.runs("my-sweep")
    assert (found["name"], found["state_type"]) == ("my-sweep-may", "COMPLETED")
    assert served.artifact("my-sweep-progress") == 100
    summary = served.artifact("my-sweep-summary")
    assert "6 of 6 configurations done" in summary and "| a&#124;&#60;b&#62; |" in summary
    assert "6 configurations to compute" in served.logs(found)
    steps = dict.fromkeys(["plan", "compute", "summarise"], "COMPLETED")
    wait_for(lambda: served.steps(found) == steps, 60)


def test_a_server_that_freezes_does_not_keep_a_script_from_ending(served, cluster, tmp_path):
    code = f"""
import logging, cpid
logging.basicConfig(filename={str(tmp_path / "log")!r}, filemode="w", level=logging.INFO)
import cpid._prefect.direct as direct
direct._import_prefect()
import cpid._prefect.artifacts as artifacts
artifacts._SECONDS_TO_SEND, cpid._prefect.server._ANSWER_SECONDS = 1, 5
spec, store = {small_spec(name="frozen")}, {str(tmp_path / "s")!r}
results = cpid.run_sweep(spec, store, scheduler={cluster.address!r})
logging.info("%d are done", (results.status == 1).sum())
"""
    cluster.faults.order(stall_from=[1])
    server = served.server()
    with script(code, served, stderr=subprocess.PIPE, text=True) as driver:
        try:
            wait_for(lambda: cluster.faults.solved() or driver.poll() is not None)
            server.suspend()
            cluster.faults.order()
            said = driver.communicate(timeout=100)[1]
        finally:
            server.resume()
            driver.kill()
    assert driver.returncode == 0 and "record of this run is incomplete" in said
    assert all(" configurations, " in line or "incomplete" in line for line in said.splitlines())
    assert "6 are done" in (tmp_path / "log").read_text()


@pytest.mark.acceptance
def test_a_flow_gives_its_result_though_the_server_has_died(cluster, tmp_path):
    spec = saved(tmp_path / "spec.toml", small_spec())
    call = f"sweep({str(spec)!r}, {str(tmp_path / 's')!r}, scheduler={cluster.address!r})"
    cluster.faults.order(stall_from=[1])
    with scheduled(tmp_path, "--cron", NEVER) as own:
        code = f"import cpid.flows; print(cpid.flows.{call})"
        with script(code, own, stdout=subprocess.PIPE, text=True) as driver:
            try:
                wait_for(lambda: cluster.faults.solved() or driver.poll() is not None)
                server = own.server()
                own.process.kill()  # or it would start the server again
                server.kill()
                cluster.faults.order()
                assert driver.communicate(timeout=60)[0] == f"{tmp_path / 's'}\n"
            finally:
                driver.kill()
    assert driver.returncode == 0 and (xr.open_zarr(tmp_path / "s").status == 1).all()


def test_a_server_that_refuses_the_credentials_is_named(
    served, cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("PREFECT_API_URL", served.url)
    results = cpid.run_sweep(small_spec(grid={}), tmp_path / "s", scheduler=cluster.address)
    advice = "refuses these credentials (401); set PREFECT_API_AUTH_STRING"
    assert results.status == 1 and advice in capsys.readouterr().err
    arguments = served.folder / "spec.toml", "--store", tmp_path / "runs", "--cron", NEVER
    assert advice in run("schedule", *arguments, status=2).stderr


@pytest.fixture
def flows(served):
    """`cpid.flows` in this process, with the server's address."""
    import cpid.flows

    # isort: split
    from prefect import settings
    from prefect.events.worker import EventsWorker

    with settings.temporary_settings({getattr(settings, k): v for k, v in served.env.items()}):
        yield cpid.flows
        EventsWorker.drain_all()


def test_a_users_flow_composes_and_retries_the_tasks(flows, served, cluster, tmp_path, monkeypatch):
    from prefect import flow

    def fail_once(*_):
        monkeypatch.undo()
        raise cpid.SweepError("the scheduler was lost")

    @flow(flow_run_name="composed")
    def study():
        plans = [
            flows.plan(small_spec(), tmp_path / name, scheduler=cluster.address) for name in "ab"
        ]
        assert [each.left for each in plans] == [6, 6] and cluster.faults.solved() == []
        monkeypatch.setattr(Display, "advance", fail_once)
        first = flows.compute.with_options(name="again", retries=1)(plans[0])
        second = flows.compute.submit(plans[1])
        nested = cpid.run_sweep(small_spec(name="nested"), first, scheduler=cluster.address)
        return flows.summarise(second), flows.compare(first, second), nested

    summary, comparison, nested = study()
    assert (summary.done, summary.pending, comparison.shared) == (6, 0, 6)
    assert comparison.differences.empty and (nested.status == 1).all()
    (found,) = served.runs("composed")
    wait_for(lambda: "Retry 1/1" in (logs := served.logs(found)) and "Resuming:" in logs, 60)
    assert served.runs("nested")[0]["parent_task_run_id"]


def test_the_flow_takes_all_that_run_sweep_takes(flows, served, cluster, small_store, tmp_path):
    assert set(signature(cpid.run_sweep).parameters) <= set(signature(flows.sweep.fn).parameters)
    spec = json.loads(xr.open_zarr(small_store).attrs["spec"]) | {"name": "mapped"}
    spec["grid"]["c"] = np.array([1.0, 2.0])
    spec["cluster"] = {"kind": "slurm", "options": {"job_script_prologue": ["TOKEN=hunter2"]}}
    with Client(cluster.address, set_as_default=False) as client:
        store = flows.sweep(
            spec, tmp_path / "s", scheduler=client, reuse=small_store, progress=False
        )
    assert (xr.open_zarr(store).status == 1).all() and cluster.faults.solved() == []
    (found,) = served.runs("mapped-s")
    assert found["state_type"] == "COMPLETED" and "hunter2" not in str(found)


def test_recurring_runs_take_new_recordings_and_publish(flows, served, cluster, tmp_path):
    spec, runs, rule = spec_in(tmp_path), tmp_path / "runs", tmp_path / "rules" / "pump.cpid"
    start = partial(flows.recurring, spec, runs, scheduler=cluster.address)
    three_runs(start, served, tmp_path)

    # A rule that the user has put back stays, until there is news.
    rule.write_bytes(first := next(tmp_path.glob("rules/pump-earlier/*")).read_bytes())
    assert start() is None and rule.read_bytes() == first
    cluster.faults.order()
    saved(spec, SPEC | {"publish": SPEC["publish"] | {"recorded_missed": 0}})
    last = max(runs.glob("*.zarr"))
    assert start() == str(last) and rule.read_bytes() != first
    assert cluster.faults.solved() == []
    (last / "status/c/0").unlink()
    assert start() == str(last) and (xr.open_zarr(last).status == 1).all()


def test_a_server_that_is_not_there_ends_nothing(cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PREFECT_API_URL", f"http://me:hunter2@127.0.0.1:{free_port()}/api")
    results = cpid.run_sweep(small_spec(grid={}), tmp_path / "s", scheduler=cluster.address)
    said = capsys.readouterr().err
    assert results.status == 1 and "no Prefect server answers" in said and "hunter2" not in said


@pytest.mark.parametrize(
    ("call", "blow"),
    [
        ("run_sweep", signal.SIGKILL),
        pytest.param("flows.sweep", signal.SIGTERM, marks=pytest.mark.acceptance),
        pytest.param("run_sweep", signal.SIGTERM, marks=pytest.mark.acceptance),
    ],
)
def test_a_script_that_is_ended_has_its_run_recorded_as_crashed(
    served, cluster, tmp_path, call, blow
):
    name = f"ended-{call[:3]}-{blow}"
    paths = [str(saved(tmp_path / "spec.toml", small_spec(name=name))), str(tmp_path / "store")]
    cluster.faults.order(stall_from=[0])
    module = f"cpid.{call}".rpartition(".")[0]
    code = f"import {module}; cpid.{call}(*{paths}, scheduler={cluster.address!r})"
    with script(code, served, start_new_session=True) as driver:
        try:
            wait_for(lambda: driver.poll() is not None or cluster.faults.solved())
            os.killpg(driver.pid, blow)
            assert driver.wait(120) == -blow
        finally:
            driver.kill()
    (found,) = wait_for(lambda: served.runs(name), 60)
    assert served.ended(found)["state_type"] == "CRASHED"


def test_the_nightly_flow_skips_overlaps_and_compares_with_the_last_run_that_finished(
    served, cluster, tmp_path
):
    specs = [
        str(saved(tmp_path / f"{k}.toml", small_spec(grid={"false_alarm": costs})))
        for k, costs in enumerate([[20, 30], [30, 40]])
    ]
    folder = tmp_path / "runs"
    # Each line of its input is the spec of one more run.
    code = f"""
import runpy, sys
study = runpy.run_path({str(ROOT / "flows" / "nightly_study.py")!r})["nightly_study"]
from cpid.flows import recurring
from distributed import Client
shared = study.fn.__globals__
client = Client({cluster.address!r}, set_as_default=False)
shared["recurring"] = lambda *paths: recurring(*paths, scheduler=client)
for spec in sys.stdin:
    print(len(study(spec.strip(), {str(folder)!r}, 1.0)), flush=True)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with script(code, served, **pipes) as doomed, script(code, served, **pipes) as other:
        try:
            print(specs[0], file=other.stdin)
            assert other.stdout.readline() == "1\n"
            cluster.faults.order(stall_from=[0])
            print(specs[0], file=doomed.stdin)
            wait_for(lambda: cluster.faults.solved() or doomed.poll() is not None)
            print(specs[1], file=other.stdin)
            assert other.stdout.readline() == "0\n"
        finally:
            doomed.kill()
            doomed.wait()
            cluster.faults.order()
        assert other.communicate(specs[1], 120)[0] == "3\n" and other.returncode == 0
    states = ["Completed", "Crashed", "Skipped", "Completed"]
    assert [found["state_name"] for found in served.runs("small-2")] == states
    states[2] = "Completed"
    assert [found["state_name"] for found in served.runs("nightly-study")] == states
    first, _, last = runs_in(Location.of(folder))
    comparison = served.artifact("small-comparison")
    assert first in comparison and last in comparison and "1 configurations in both" in comparison

    history = cpid.open_history(folder).load()
    assert history.status.values.tolist() == [[1, 1, 0], [0, 0, 0], [0, 1, 1]]
    assert history.gamma.dtype == np.int8 and len(set(history.seed.values)) == 3
    assert history.isel(run=0).cpid.problem(false_alarm=20).a[0, 0] == 20
    both = history.sel(false_alarm=30).isel(run=[0, 2])
    assert both.risk[0] == both.risk[1] and both.empirical_risk[0] != both.empirical_risk[1]
    again = cpid.simulate(both.isel(run=1).cpid.solution(), 500, int(both.seed[1]))
    assert both.empirical_risk[1] == again.risk


def test_a_scheduled_run_is_named_by_its_time_and_retried_with_its_own_spec(served, cluster):
    assert served.deployment("every-night")["schedules"][0]["schedule"]["timezone"] == "Asia/Tokyo"
    page = httpx.get(served.url.removesuffix("api"), follow_redirects=True, trust_env=False)
    assert "<html" in page.text
    cluster.faults.order(**{"raise": [1]})
    due = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2020-03-04T11:00:00+09:00"}}
    failed = served.ended(served.start("every-night", state=due))
    assert (failed["name"], failed["state_type"]) == ("every-night-2020-03-04-0200", "FAILED")
    wait_for(lambda: "c=2: ArithmeticError" in served.logs(failed), 60)

    cluster.faults.order()
    saved(served.folder / "spec.toml", NIGHTLY | {"grid": {"c": [7]}})
    assert served.retry(failed)["state_type"] == "COMPLETED" and cluster.faults.solved() == [(1,)]
    assert runs_in(Location.of(served.folder / "runs")) == ["2020-03-04T020000Z.zarr"]
    results = xr.open_zarr(served.folder / "runs" / "2020-03-04T020000Z.zarr")
    assert results.c.values.tolist() == [1, 2] and (results.status == 1).all()


def test_a_bad_schedule_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_LOGGING_LEVEL", "INFO")  # or the command would set a level here
    arguments = "schedule", saved(tmp_path / "spec.toml", NIGHTLY), "--store", tmp_path / "runs"
    with pytest.raises(cpid.InputError, match="--timezone"):
        invoke(*arguments, "--cron", NEVER, "--timezone", "Mars")
    with pytest.raises(cpid.InputError, match="--cron"):
        invoke(*arguments, "--cron", "often")


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, "False 1"), ({"PREFECT_SERVER_ANALYTICS_ENABLED": "true"}, "true None")],
)
def test_telemetry_is_off_unless_turned_on(given, expected):
    # Only the case with telemetry off imports Prefect.
    setting = (
        "os.environ['PREFECT_SERVER_ANALYTICS_ENABLED']"
        if given
        else "__import__('prefect.settings').settings.PREFECT_SERVER_ANALYTICS_ENABLED.value()"
    )
    env = {
        key: value
        for key, value in os.environ.items()
        if key not in ("DO_NOT_TRACK", "PREFECT_SERVER_ANALYTICS_ENABLED")
    }
    code = f"import os, cpid._prefect; print({setting}, os.environ.get('DO_NOT_TRACK'))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=env | given, text=True).strip()
        == expected
    )

"""Flows, artifacts and schedules, against a real Prefect server."""

import os
import re
import signal
import subprocess
import sys

import httpx
import numpy as np
import psutil
import pytest
import xarray as xr

import cpid
from cpid._results.history import runs_in
from cpid._store.claim import claim
from cpid._store.location import Location
from tests.helpers import COMMAND, ROOT, alive, assert_quiet, run, saved, small_spec, wait_for

SCHEDULED = {"name": {"like_": "every-minute"}}


class Served:
    """`cpid schedule`, with the server that it started."""

    def __init__(self, folder, process):
        self.folder, self.process = folder, process
        self.api = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0] + "/api"
        self.env = {"PREFECT_API_URL": self.api}

    def find(self, kind, **filters):
        return (
            httpx.post(f"{self.api}/{kind}/filter", json=filters, timeout=60, trust_env=False)
            .raise_for_status()
            .json()
        )

    def artifact(self, key):
        return self.find("artifacts", artifacts={"key": {"any_": [key]}}, sort="CREATED_DESC")[0][
            "data"
        ]

    def deployment(self):
        (found,) = self.find("deployments", deployments=SCHEDULED)
        return found

    def scheduled_run_completed(self):
        runs = self.find("flow_runs", deployments=SCHEDULED)
        return "COMPLETED" in [run["state_type"] for run in runs]

    def states(self, flow):
        return [
            run["state_type"] for run in self.find("flow_runs", flows={"name": {"any_": [flow]}})
        ]


@pytest.fixture(scope="module")
def served(tmp_path_factory, cluster):
    folder = tmp_path_factory.mktemp("schedule")
    spec = saved(folder / "spec.toml", small_spec(name="Every <minute>"))
    command = [
        *COMMAND,
        "schedule",
        spec,
        "--store",
        folder / "runs",
        "--cron",
        "* * * * *",
        "--timezone",
        "Asia/Tokyo",
        "--scheduler",
        cluster.address,
    ]
    env = os.environ | {
        "PREFECT_HOME": str(folder),
        "PREFECT_RUNNER_POLL_FREQUENCY": "2",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
    }
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as process:
        try:
            yield Served(folder, process)
        finally:
            children = psutil.Process(process.pid).children(recursive=True)
            process.terminate()
            process.wait(120)
            wait_for(lambda: not alive(children), 60)


@pytest.fixture(autouse=True)
def one_scheduled_run_is_enough(request):
    """Another every minute would slow the other tests."""
    if "served" in request.fixturenames:
        served = request.getfixturevalue("served")
        if served.scheduled_run_completed():
            address = f"{served.api}/deployments/{served.deployment()['id']}/pause_deployment"
            httpx.post(address, timeout=60, trust_env=False).raise_for_status()


def test_a_run_leaves_artifacts_on_the_users_server_and_no_noise(served, cluster, tmp_path):
    spec = saved(tmp_path / "spec.toml", small_spec(name="My_sweep", cases=[{"name": "a|<b>"}]))
    done = run(
        "run", spec, "--store", tmp_path / "store", "--scheduler", cluster.address, env=served.env
    )
    assert_quiet(done)
    assert served.states("cpid-sweep") == ["COMPLETED"]
    assert served.artifact("my-sweep-progress") == 100
    summary = served.artifact("my-sweep-summary")
    assert "6 of 6 configurations done" in summary and "| a&#124;&#60;b&#62; |" in summary


def test_the_nightly_flow_rereads_its_spec_and_compares_with_the_run_before(served, tmp_path):
    for grid in ({"false_alarm": [200, 300]}, {"false_alarm": [300, 400]}):
        command = [
            sys.executable,
            ROOT / "flows" / "nightly_study.py",
            saved(tmp_path / "spec.toml", small_spec(grid=grid)),
            tmp_path / "runs",
        ]
        done = subprocess.run(
            command, env=os.environ | served.env, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == 0, done.stderr
    assert done.stdout.count("least delay") == 2
    assert "1 configurations in both" in served.artifact("small-comparison")
    history = cpid.open_history(tmp_path / "runs").load()
    assert (
        history.status.values.tolist() == [[1, 1, 0], [0, 1, 1]]
        and history.seed[0] != history.seed[1]
    )
    assert (
        history.gamma.dtype == np.int8
        and history.isel(run=0).cpid.problem(false_alarm=200).a[0, 0] == 200
    )
    both = history.sel(false_alarm=300)
    assert both.risk[0] == both.risk[1] and both.empirical_risk[0] != both.empirical_risk[1]
    assert (
        both.empirical_risk[1]
        == cpid.simulate(both.isel(run=1).cpid.solution(), 500, int(history.seed[1])).risk
    )


def test_runs_never_overlap(served, tmp_path):
    code = "from cpid.flows import recurring\n"
    code += (
        f"print(recurring(*{[str(served.folder / 'spec.toml'), str(tmp_path)]}, "
        "return_state=True).name)"
    )
    with claim(Location.of(tmp_path)):
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | served.env,
            capture_output=True,
            text=True,
            timeout=300,
        )
    assert done.stdout == "Cancelled\n" and runs_in(Location.of(tmp_path)) == []


@pytest.mark.parametrize("call", ["cpid.run_sweep", "cpid.flows.sweep"])
def test_a_terminated_script_records_its_run_as_crashed(served, empty_cluster, tmp_path, call):
    paths = [str(saved(tmp_path / "spec.toml", small_spec())), str(tmp_path / "store")]
    code = f"import cpid.flows; {call}(*{paths}, scheduler={empty_cluster.address!r})"
    before = served.states("cpid-sweep").count("CRASHED")
    with subprocess.Popen([sys.executable, "-c", code], env=os.environ | served.env) as script:
        try:
            wait_for(lambda: script.poll() is not None or (tmp_path / "store/zarr.json").exists())
            script.terminate()
            assert script.wait(120) == -signal.SIGTERM
        finally:
            script.kill()
    assert served.states("cpid-sweep").count("CRASHED") == before + 1


def test_the_paper_is_reproduced_and_the_flows_deploy(served, tmp_path):
    def call(*command):
        done = subprocess.run(
            [sys.executable, *command],
            cwd=ROOT,
            env=os.environ | served.env | {"PWD": str(ROOT)},
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout + done.stderr

    call("flows/reproduce_paper.py", tmp_path)
    assert (tmp_path / "figures.pdf").read_bytes().startswith(b"%PDF")
    call("-m", "prefect", "work-pool", "create", "cpid", "--type", "process")
    call("-m", "prefect", "--no-prompt", "deploy", "--all", "--prefect-file", "flows/prefect.yaml")
    assert {"on-demand", "nightly"} <= {
        deployment["name"] for deployment in served.find("deployments")
    }


def test_a_scheduled_run_fires_and_completes(served):
    wait_for(served.scheduled_run_completed)
    first = served.folder / "runs" / runs_in(Location.of(served.folder / "runs"))[0]
    wait_for(lambda: "finished" in xr.open_zarr(first).attrs)
    assert first.name.endswith("00Z.zarr") and (xr.open_zarr(first).status == 1).all()
    assert served.deployment()["schedules"][0]["schedule"]["timezone"] == "Asia/Tokyo"
    assert (
        "<html"
        in httpx.get(served.api.removesuffix("api"), follow_redirects=True, trust_env=False).text
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cron", "often"], "--cron"),
        (["--cron", "0 2 * * *", "--timezone", "Mars"], "--timezone"),
    ],
)
def test_a_bad_schedule_is_refused(tmp_path, flags, message):
    assert (
        message
        in run(
            "schedule",
            saved(tmp_path / "spec.toml", small_spec()),
            "--store",
            tmp_path / "runs",
            *flags,
            status=2,
        ).stderr
    )


def test_a_server_that_is_not_there(tmp_path):
    env = {"PREFECT_API_URL": "http://me:hunter2@127.0.0.1:9/api"}
    complaint = run(
        "run",
        saved(tmp_path / "spec.toml", small_spec()),
        "--store",
        tmp_path / "store",
        status=2,
        env=env,
    ).stderr
    assert "no Prefect server answers" in complaint and "hunter2" not in complaint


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

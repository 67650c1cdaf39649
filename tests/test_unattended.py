"""Acceptance runs: schedules on the real clock, a work pool, and a cluster of several hosts."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import xarray as xr

from cpid._results.history import runs_in
from cpid._store.location import Location
from tests.helpers import COMMAND, ROOT, alive, run, saved, small_spec, wait_for
from tests.servers import NEVER, Api, assert_same_bytes, free_port, scheduled

pytestmark = pytest.mark.acceptance


@contextmanager
def started(command, log, env=(), **options):
    """A process with all that it starts, which are killed afterwards."""
    with Path(log).open("ab") as output:
        process = subprocess.Popen(
            command,
            stdout=output,
            stderr=output,
            env=os.environ | dict(env),
            start_new_session=True,
            **options,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_a_run_with_its_own_server_leaves_a_whole_record(tmp_path):
    spec = saved(tmp_path / "spec.toml", small_spec())
    run("run", spec, "--store", tmp_path / "store", env={"PREFECT_HOME": str(tmp_path)})
    with scheduled(tmp_path, "--cron", NEVER) as served:
        (found,) = served.runs("small-store")
        assert found["state_type"] == "COMPLETED" and "6 of 6" in served.logs(found)
        assert served.steps(found) == dict.fromkeys(["plan", "compute", "summarise"], "COMPLETED")


def test_a_killed_schedule_restarts_on_its_port_and_carries_on(tmp_path, faults):
    saved(tmp_path / "spec.toml", small_spec())
    env = faults.env | {"PREFECT_SERVER_API_PORT": str(free_port())}
    env["PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS"] = "2"
    faults.order(stall_from=[1])
    with scheduled(tmp_path, "--cron", NEVER, "--workers", "1", **env) as first:
        killed = first.start("small")
        wait_for(lambda: (1, 0) in faults.solved())
        overlap = first.ended(first.start("small"))
        assert (overlap["state_name"], overlap["state_type"]) == ("Skipped", "COMPLETED")
        os.killpg(first.process.pid, signal.SIGKILL)
        first.process.wait()
    faults.order()
    with scheduled(tmp_path, "--cron", "* * * * *", "--workers", "1", **env) as second:
        assert second.url == first.url
        assert second.ended(killed)["state_type"] == "CRASHED"
        assert "RUNNING" not in second.steps(killed).values()
        (fired,) = wait_for(
            lambda: [r for r in second.runs("small-2") if r["state_name"] == "Completed"]
        )
        second.post(f"/deployments/{fired['deployment_id']}/pause_deployment")
        older, newer = runs_in(Location.of(tmp_path / "runs"))[:2]
        assert newer.endswith("00Z.zarr") and "compare" not in second.steps(fired)

        second.server().kill()
        wait_for(lambda: not second.answers())
        wait_for(second.answers)
        wait_for(lambda: second.retry(killed)["state_name"] == "Completed")
        assert (xr.open_zarr(tmp_path / "runs" / older).status == 1).all()


def test_a_scheduled_run_outlasts_a_long_outage_and_can_be_cancelled_or_killed(tmp_path, faults):
    saved(tmp_path / "spec.toml", small_spec())
    port = str(free_port())
    api, env = Api(f"http://127.0.0.1:{port}/api"), {"PREFECT_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "prefect", "server", "start", "--port", port, "--no-ui"]
    # Without retries, a few polls are as much as Prefect's own runner would bear.
    hasty = api.env | faults.env | {"PREFECT_CLIENT_MAX_RETRIES": "0"}

    def stalled_run():
        faults.order(stall_from=[1])
        begun = api.start("small")
        wait_for(lambda: (1, 0) in faults.solved(), 120)
        return begun

    with ExitStack() as stack:
        server = stack.enter_context(started(command, tmp_path / "log", env))
        wait_for(api.answers)
        served = stack.enter_context(
            scheduled(tmp_path, "--cron", NEVER, "--workers", "1", **hasty)
        )
        outlasting = stalled_run()
        os.killpg(server.pid, signal.SIGKILL)
        time.sleep(12)
        faults.order()
        (store,) = (tmp_path / "runs").glob("*.zarr")
        wait_for(lambda: "finished" in xr.open_zarr(store).attrs, 60)
        stack.enter_context(started(command, tmp_path / "log", env))
        wait_for(api.answers)
        api.ended(outlasting)

        cancelled = stalled_run()
        api.post(f"/flow_runs/{cancelled['id']}/set_state", state={"type": "CANCELLING"})
        wait_for(lambda: api.run(cancelled)["state_type"] == "CANCELLED", 60)

        killed = stalled_run()
        children = psutil.Process(served.process.pid).children()
        next(child for child in alive(children) if "prefect.engine" in child.cmdline()).kill()
        assert "status -9" in api.ended(killed)["state"]["message"]
        faults.order()
        assert api.retry(killed)["state_name"] == "Completed"


def test_the_work_pool_by_the_steps_in_the_manual(tmp_path):
    page = (ROOT / "docs" / "scheduling.md").read_text("utf-8")
    steps = re.search(r"## A work pool\n.*?```text\n(.*?)```", page, re.S)[1].splitlines()
    port = str(free_port())
    checkout, api = tmp_path / "checkout", Api(f"http://127.0.0.1:{port}/api")
    for folder in ("flows", "sweeps"):
        shutil.copytree(ROOT / folder, checkout / folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env, log = {"PATH": path, "PREFECT_HOME": str(tmp_path)}, tmp_path / "log"
    with ExitStack() as stack:
        for step in (line.partition("#")[0].strip().replace("4200", port) for line in steps):
            if step.startswith("export "):
                env |= dict(setting.split("=") for setting in step.split()[1:])
                continue
            process = stack.enter_context(started(["bash", "-c", step], log, env, cwd=checkout))
            if " start" in step:
                wait_for(api.answers)
            else:
                assert process.wait(120) == 0, log.read_text()
        (paper,) = api.find("flow_runs", deployments={"name": {"any_": ["on-demand"]}})
        assert api.ended(paper)["state_name"] == "Completed", log.read_text()
        assert (checkout / "results/reproduction/figures.pdf").read_bytes().startswith(b"%PDF")

        due = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2020-03-04T02:00:00Z"}}
        nightly = api.start("nightly", state=due)
        store = checkout / "results/nightly/2020-03-04T020000Z.zarr"
        wait_for(lambda: list(store.glob("status/c/*")))
        os.kill(int(api.run(nightly)["infrastructure_pid"].rpartition(":")[2]), signal.SIGKILL)
        assert api.ended(nightly)["state_type"] == "CRASHED"
        time.sleep(15)  # Prefect's worker reports the crash again, which would overtake a retry
        (checkout / "sweeps/cost_prior.toml").write_text("being edited")
        assert api.retry(nightly)["state_name"] == "Completed", log.read_text()
        assert runs_in(Location.of(store.parent)) == [store.name]
        assert (xr.open_zarr(store).status == 1).all()
        assert not api.find("flow_runs", flow_runs={"state": {"type": {"any_": ["RUNNING"]}}})


class Hosts:
    """A head and two nodes, each a network namespace. Their bridge leads nowhere else."""

    def __init__(self, stack):
        self.names = [f"cpid-{os.getpid()}-{k}" for k in range(3)]
        for name in self.names:
            self._ip("netns", "add", name)
            stack.callback(self._ip, "netns", "delete", name)
            self._ip("-n", name, "link", "set", "lo", "up")
        self._in(0, "link add bridge0 type bridge", f"address add {self.address(0)}/24 dev bridge0")
        self._in(0, "link set bridge0 up")
        for k in (1, 2):
            self._in(0, f"link add node{k} type veth peer name eth0 netns {self.names[k]}")
            self._in(0, f"link set node{k} master bridge0 up")
            self._in(k, f"address add {self.address(k)}/24 dev eth0", "link set eth0 up")

    def _ip(self, *arguments):
        subprocess.run(["ip", *arguments], check=True, capture_output=True)

    def _in(self, host, *commands):
        for command in commands:
            self._ip("-n", self.names[host], *command.split())

    def address(self, host):
        return f"10.77.0.{host + 1}"

    def on(self, host, *command):
        return ["ip", "netns", "exec", self.names[host], *map(str, command)]

    def link(self, host, state):
        self._in(0, f"link set node{host} {state}")


def test_a_sweep_across_hosts_survives_a_cut_and_three_kills(tmp_path, faults, sweep):
    costs = {"start": 0.5, "stop": 2, "num": 16}
    table = small_spec(grid={"c": costs, "false_alarm": costs | {"start": 10, "stop": 30}})
    store, log = tmp_path / "disturbed", tmp_path / "dask.log"
    with ExitStack() as stack:
        try:
            hosts = Hosts(stack)
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("network namespaces need root, and iproute2")
        scheduler = f"tcp://{hosts.address(0)}:8786"
        env = faults.env | {
            "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "15s",
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "15s",
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
            "PREFECT_HOME": str(tmp_path),
            "PREFECT_API_URL": "http://127.0.0.1:4200/api",
        }

        def dask(host, *arguments):
            quiet = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
            command = (
                sys.executable,
                "-m",
                "dask",
                *arguments,
                "--host",
                hosts.address(host),
                *quiet,
            )
            # As a service manager would, since a worker that was dropped does not come back.
            again = "bash", "-c", 'for _ in 1 2 3; do "$@"; done', "again"
            return stack.enter_context(started(hosts.on(host, *again, *command), log, env))

        def sweeping():
            command = *COMMAND, "run", saved(tmp_path / "spec.toml", table), "--store", store
            command = hosts.on(0, *command, "--scheduler", scheduler)
            return stack.enter_context(started(command, tmp_path / "driver.log", env))

        def blocks():
            return len(list(store.glob("status/c/*/*")))

        def another_block():
            before = blocks()
            wait_for(lambda: blocks() > before or driver.poll() is not None)
            assert driver.poll() is None, (tmp_path / "driver.log").read_text()

        def registered(host):
            return len(re.findall(f"Register worker .*{hosts.address(host)}", log.read_text()))

        command = hosts.on(0, sys.executable, "-m", "prefect", "server", "start", "--no-ui")
        prefect = stack.enter_context(started(command, tmp_path / "prefect.log", env))
        dask(0, "scheduler")
        nodes = {k: dask(k, "worker", scheduler, "--nthreads", "1") for k in (1, 2)}
        wait_for(lambda: registered(1) and registered(2))
        wait_for(lambda: f":{4200:X} " in Path(f"/proc/{prefect.pid}/net/tcp").read_text(), 120)
        faults.order(sleep=0.5)
        driver = sweeping()
        another_block()

        hosts.link(1, "down")
        wait_for(lambda: re.search(f"Remove worker .*{hosts.address(1)}", log.read_text()))
        another_block()
        hosts.link(1, "up")
        wait_for(lambda: registered(1) > 1 or driver.poll() is not None)

        children = psutil.Process(nodes[2].pid).children(recursive=True)
        next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
        another_block()
        os.killpg(prefect.pid, signal.SIGKILL)
        another_block()
        helpers = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        driver.wait()
        at_death = blocks()
        time.sleep(10)  # time enough for the tasks that it left behind to end
        assert blocks() == at_death < 16
        wait_for(lambda: not alive(helpers), 60)

        faults.order()
        assert sweeping().wait(300) == 0, (tmp_path / "driver.log").read_text()
    assert "Traceback" not in (tmp_path / "driver.log").read_text()
    sweep(table, "undisturbed")
    assert_same_bytes(store, tmp_path / "undisturbed")

"""What the tests of unattended sweeps share: Prefect servers, and a check of their stores."""

import os
import re
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import httpx
import psutil

from tests.helpers import COMMAND, alive, files_in, wait_for

FINAL = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
NEVER = "0 2 29 2 *"
PASSWORD = "tester:dummy"


def free_port(host="127.0.0.1"):
    with socket.create_server((host, 0)) as probe:
        return probe.getsockname()[1]


def assert_same_bytes(store, other):
    """Only the root's metadata may differ, as it holds times."""
    mine, theirs = (
        {path: data for path, data in files_in(each).items() if str(path) != "zarr.json"}
        for each in (store, other)
    )
    assert mine == theirs


class Api:
    def __init__(self, url):
        self.url, self.env = url, {"PREFECT_API_URL": url, "PREFECT_API_AUTH_STRING": PASSWORD}
        auth = tuple(PASSWORD.split(":"))
        self._http = httpx.Client(base_url=url, timeout=60, trust_env=False, auth=auth)

    def answers(self):
        with suppress(httpx.TransportError):
            return self._http.get("/health").is_success

    def post(self, path, **body):
        sent = []
        # The server answers 503 while its database is locked.
        wait_for(
            lambda: sent.append(self._http.post(path, json=body)) or sent[-1].status_code != 503
        )
        return sent[-1].raise_for_status().json()

    def find(self, kind, **filters):
        return self.post(f"/{kind}/filter", **filters)

    def artifact(self, key):
        found = self.find("artifacts", artifacts={"key": {"any_": [key]}}, sort="CREATED_DESC")
        return found[0]["data"]

    def runs(self, name):
        """The flow runs whose names hold this, oldest first."""
        return self.find("flow_runs", flow_runs={"name": {"like_": name}}, sort="START_TIME_ASC")

    def run(self, run):
        return self._http.get(f"/flow_runs/{run['id']}").raise_for_status().json()

    def logs(self, run):
        found = self.find("logs", logs={"flow_run_id": {"any_": [run["id"]]}})
        return "\n".join(record["message"] for record in found)

    def steps(self, run):
        found = self.find("task_runs", flow_runs={"id": {"any_": [run["id"]]}})
        return {step["name"].rpartition("-")[0]: step["state_type"] for step in found}

    def deployment(self, name):
        return wait_for(lambda: self.find("deployments", deployments={"name": {"like_": name}}))[0]

    def start(self, deployment, **more):
        return self.post(
            f"/deployments/{self.deployment(deployment)['id']}/create_flow_run", **more
        )

    def ended(self, run):
        wait_for(lambda: not time.sleep(0.3) and self.run(run)["state_type"] in FINAL)
        return self.run(run)

    def retry(self, run):
        """What the UI's button does."""
        state = {"type": "SCHEDULED", "name": "AwaitingRetry"}
        self.post(f"/flow_runs/{run['id']}/set_state", state=state, force=True)
        return self.ended(run)


class Schedule(Api):
    """`cpid schedule`, with the server that it started."""

    def __init__(self, folder, process):
        super().__init__(
            re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0] + "/api"
        )
        self.folder, self.process = folder, process

    def server(self):
        children = alive(psutil.Process(self.process.pid).children())
        return next(child for child in children if "cpid._prefect.serve_api" in child.cmdline())


@contextmanager
def scheduled(folder, *flags, **env):
    """Serves spec.toml of this folder into its `runs`."""
    command = [*COMMAND, "schedule", folder / "spec.toml", "--store", folder / "runs", *flags]
    env |= {"PREFECT_HOME": str(folder), "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | env, start_new_session=True
    ) as process:
        try:
            yield Schedule(folder, process)
        finally:
            if process.poll() is None:
                children = psutil.Process(process.pid).children(recursive=True)
                process.terminate()
                try:
                    process.wait(90)
                except subprocess.TimeoutExpired:
                    os.killpg(process.pid, signal.SIGKILL)
                    raise
                wait_for(lambda: not alive(children), 60)

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import cpid
from tests.helpers import ROOT, small_spec, wait_for

os.environ.pop("PREFECT_API_URL", None)
os.environ.update(
    PREFECT_HOME=tempfile.mkdtemp(prefix="cpid-prefect-"),
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    DO_NOT_TRACK="1",
    MPLBACKEND="agg",
    AWS_ACCESS_KEY_ID="dummy-key",
    AWS_SECRET_ACCESS_KEY="dummy-secret",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets with known changes, which is not part of the repository."""
    if not ((folder := os.environ.get("CPID_DATA")) and Path(folder).is_dir()):
        pytest.skip("CPID_DATA does not name a folder of the public data sets")
    return Path(folder).resolve()


class Faults:
    """Orders for workers that were started with `env`, and a log of what they solved."""

    def __init__(self, folder):
        self._orders = Path(folder, "faults.json")
        preload = json.dumps([str(ROOT / "tests" / "faults.py")])
        self.env = {
            "CPID_TEST_FAULTS": str(self._orders),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": preload,
        }
        self.order()

    def order(self, **faults):
        # Workers may be reading it.
        (draft := self._orders.with_suffix(".new")).write_text(
            json.dumps(faults | {"at": time.time()})
        )
        draft.replace(self._orders)
        self._orders.with_suffix(".log").write_text("")

    def solved(self):
        return [
            tuple(map(int, line.split()))
            for line in self._orders.with_suffix(".log").read_text().splitlines()
        ]


class Cluster:
    """`dask scheduler` and `dask worker`, started as a user would."""

    def __init__(self, folder):
        self.faults, self._folder, self._processes = Faults(folder), folder, []
        found = Path(folder, "scheduler.json")
        self.scheduler = self._start(
            ["scheduler", "--port", "0", "--scheduler-file", str(found)], {}
        )
        wait_for(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
        self.address = json.loads(found.read_text())["address"]

    def add_worker(self, **env):
        return self._start(
            ["worker", self.address, "--nthreads", "1", "--no-nanny"], self.faults.env | env
        )

    def _start(self, arguments, env):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *loopback]
        self._processes.append(
            subprocess.Popen(
                command, env=os.environ | env, cwd=self._folder, stderr=subprocess.DEVNULL
            )
        )
        return self._processes[-1]

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()


@contextmanager
def _cluster(folder):
    started = Cluster(folder)
    try:
        yield started
    finally:
        started.close()


@pytest.fixture
def empty_cluster(tmp_path_factory):
    with _cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with _cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.add_worker()
        started.add_worker()
        yield started


@pytest.fixture
def faults(tmp_path):
    return Faults(tmp_path)


@pytest.fixture
def sweep(cluster, tmp_path):
    """Run a spec on the shared cluster, into a store of this name."""

    def run(spec, name="store", **options):
        return cpid.run_sweep(
            spec, tmp_path / name, scheduler=cluster.address, prefect=False, **options
        )

    cluster.faults.order()
    yield run
    cluster.faults.order()


@pytest.fixture(scope="session")
def small_store(cluster, tmp_path_factory):
    """Not to be changed."""
    store = tmp_path_factory.mktemp("small") / "store"
    spec = small_spec(simulate={"paths": 2000, "rules": ["posterior", "cusum"]})
    cpid.run_sweep(spec, store, scheduler=cluster.address, prefect=False)
    return store

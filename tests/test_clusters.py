"""Schedulers that the user started, and workers that cpid starts on this machine."""

import os
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import xarray as xr
from distributed import Client, Future, LocalCluster
from distributed.comm import CommClosedError

import cpid
from cpid._cluster import local, roster, tasks
from cpid._cluster.pool import Pool
from tests.helpers import ROOT, small_spec, wait_for

SPEC = small_spec(grid={"c": {"start": 0.5, "stop": 2, "num": 12}})


@pytest.mark.acceptance
def test_workers_may_join_and_leave(empty_cluster, sweep, tmp_path):
    empty_cluster.faults.order(sleep=0.3)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(
            cpid.run_sweep, SPEC, tmp_path / "s", scheduler=empty_cluster.address, prefect=False
        )
        first = empty_cluster.add_worker()
        wait_for(lambda: len(empty_cluster.faults.solved()) >= 3 or running.done())
        first.kill()
        empty_cluster.add_worker()
        xr.testing.assert_equal(running.result(300), sweep(SPEC))


@pytest.mark.parametrize(
    ("change", "message"),
    [("\nEDITED = 1\n", r"has cpid .* not .*install the same"), (None, "cannot import cpid")],
)
def test_a_worker_with_another_cpid_is_named(empty_cluster, tmp_path, change, message):
    other = shutil.copytree(ROOT / "cpid", tmp_path / "site" / "cpid")
    with (other / ("_model/problem.py" if change else "__init__.py")).open("a") as file:
        file.write(change or "raise ImportError('not installed')")
    empty_cluster.add_worker(PYTHONPATH=str(other.parent), DASK_DISTRIBUTED__WORKER__PRELOAD="[]")
    with pytest.raises(cpid.InputError, match=f"the worker at .* {message}"):
        cpid.run_sweep(SPEC, tmp_path / "store", scheduler=empty_cluster.address, prefect=False)


@pytest.mark.parametrize("who", ["scheduler", "worker"])
def test_another_python_is_refused_before_any_function_is_sent(tmp_path, who):
    other = {"host": {"python": "3.99.1.final.0"}, "packages": {}}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as inside:
        server = inside.scheduler if who == "scheduler" else inside.workers[0]
        server.handlers["versions"] = lambda packages=None: other
        sent = []
        inside.workers[0].handlers["run"] = lambda **message: sent.append(message)
        with pytest.raises(cpid.InputError, match=f"the {who} at .* has Python 3.99, and this"):
            cpid.run_sweep(SPEC, tmp_path / "store", scheduler=inside, prefect=False)
        assert not sent and not inside.scheduler.n_tasks


def test_a_worker_that_sees_another_store_or_none_is_unfit(small_store, tmp_path):
    for store, message in ((small_store, "sees another store"), (tmp_path, "cannot see a store")):
        with pytest.raises(tasks.WrongWorker, match=f"{message}.*shared file system"):
            tasks.open_for(tasks.Ticket(str(store), "yesterday", tasks.code_version(), None, ""))


def test_no_scheduler_there(tmp_path, monkeypatch):
    monkeypatch.setattr("cpid._cluster.connect._CONNECT_SECONDS", 1)
    with pytest.raises(cpid.InputError, match="no Dask scheduler answers"):
        cpid.run_sweep(SPEC, tmp_path / "store", scheduler="tcp://127.0.0.1:9", prefect=False)


def test_a_run_without_workers_says_why_and_takes_a_time_limit(
    empty_cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(Pool, "usual_wait", 0.1)
    options = {"scheduler": empty_cluster.address, "prefect": False, "progress": False}
    with pytest.raises(cpid.SweepError, match="no worker for 1 s"):
        cpid.run_sweep(SPEC, tmp_path / "store", worker_timeout=0.9, **options)
    said = capsys.readouterr().err
    assert said.count(f"dask worker {empty_cluster.address}") == 1 and "log" in said
    with pytest.raises(cpid.InputError, match="--worker-timeout: must be a positive"):
        cpid.run_sweep(SPEC, tmp_path / "store", worker_timeout=0, **options)


@pytest.mark.parametrize(
    "blow", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.acceptance)]
)
def test_a_scheduler_that_dies_or_freezes_leaves_a_store_that_resumes(
    empty_cluster, sweep, tmp_path, monkeypatch, blow
):
    empty_cluster.faults.order(stall_from=[3])
    empty_cluster.add_worker()
    with ThreadPoolExecutor() as pool:
        running = pool.submit(
            cpid.run_sweep, SPEC, tmp_path / "s", scheduler=empty_cluster.address, prefect=False
        )
        wait_for(lambda: (tmp_path / "s/status/c/0").exists() or running.done())
        if blow == signal.SIGSTOP:
            monkeypatch.setattr(roster, "_LOST_SECONDS", 1)
        monkeypatch.setattr("cpid._cluster.connect._CLOSE_SECONDS", 0.5)
        empty_cluster.scheduler.send_signal(blow)
        with pytest.raises(cpid.SweepError, match=r"^the Dask scheduler .{0,30}was lost.{0,20}$"):
            running.result(120)
    monkeypatch.undo()
    xr.testing.assert_equal(sweep(SPEC, "s"), sweep(SPEC))


def test_a_scheduler_that_dies_during_a_fetch_is_reported_as_lost(cluster, tmp_path, monkeypatch):
    fetch = Future.result

    def cut_off(future, *args, **kwargs):
        if future.key.startswith(tasks.run_block.__name__):
            raise CommClosedError("Stream is closed")
        return fetch(future, *args, **kwargs)

    monkeypatch.setattr(Future, "result", cut_off)
    with pytest.raises(cpid.SweepError, match=r"^the Dask scheduler at \S+ was lost$"):
        cpid.run_sweep(SPEC, tmp_path / "s", scheduler=cluster.address, prefect=False)


def test_a_client_or_a_cluster_serves_as_the_scheduler_and_is_left_open(cluster, sweep, tmp_path):
    spec, loopback = small_spec(grid={}), {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(cluster.address, set_as_default=False) as client:
        by_client = cpid.run_sweep(spec, tmp_path / "a", scheduler=client, prefect=False)
        assert client.submit(abs, -1).result() == 1
    with pytest.raises(cpid.InputError, match="the client is closed"):
        cpid.run_sweep(spec, tmp_path / "b", scheduler=client)
    with pytest.raises(cpid.InputError, match="must be an address, a Dask Client"):
        cpid.run_sweep(spec, tmp_path / "b", scheduler=8786)
    # It has no worker until there is work.
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **loopback) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        by_cluster = cpid.run_sweep(spec, tmp_path / "b", scheduler=adaptive, prefect=False)
        assert adaptive.status.name == "running"
    xr.testing.assert_equal(by_client, by_cluster)


def killing_workers_as_they_start(monkeypatch, count):
    start, killed = local._Worker.start, []

    def start_and_kill(worker):
        start(worker)
        if len(killed) < count:
            killed.append(worker.process.pid)
            worker.process.kill()

    monkeypatch.setattr(local._Worker, "start", start_and_kill)
    return killed


def test_a_local_worker_that_is_killed_while_it_starts_is_replaced(tmp_path, monkeypatch):
    killed = killing_workers_as_they_start(monkeypatch, 2)
    results = cpid.run_sweep(small_spec(grid={}), tmp_path / "s", workers=1, prefect=False)
    assert results.status == 1 and len(killed) == 2
    assert not [c for c in psutil.Process().children() if "spawn_main" in " ".join(c.cmdline())]


def test_local_workers_that_never_start_end_the_run_and_leave_their_logs(tmp_path, monkeypatch):
    killing_workers_as_they_start(monkeypatch, 99)
    with pytest.raises(cpid.SweepError, match=r"died 5 times .* status -9.* memory") as caught:
        cpid.run_sweep(SPEC, tmp_path / "s", workers=1, prefect=False)
    os.rmdir(re.search(r"logs are in (.*)", str(caught.value))[1])  # noqa: PTH106

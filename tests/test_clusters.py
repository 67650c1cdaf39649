"""Schedulers that the user started, queueing systems, and S3."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import cpid
from cpid._cluster import tasks
from cpid._cluster.managers import manager_class, queue_arguments
from cpid._spec.spec import ClusterOptions
from cpid._store.location import Location
from tests.helpers import COMMAND, ROOT, run, saved, small_spec, wait_for

SPEC = small_spec(grid={"c": {"start": 0.5, "stop": 2, "num": 12}})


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
    [("\n# edited\n", r"has cpid .* not .*install the same"), (None, "cannot import cpid")],
)
def test_a_worker_with_another_cpid_is_named(empty_cluster, tmp_path, change, message):
    other = shutil.copytree(ROOT / "cpid", tmp_path / "site" / "cpid")
    with (other / ("_model/rule.py" if change else "__init__.py")).open("a") as file:
        file.write(change or "raise ImportError('not installed')")
    empty_cluster.add_worker(PYTHONPATH=str(other.parent), DASK_DISTRIBUTED__WORKER__PRELOAD="[]")
    with pytest.raises(cpid.InputError, match=f"the worker at .* {message}"):
        cpid.run_sweep(SPEC, tmp_path / "store", scheduler=empty_cluster.address, prefect=False)


def test_a_worker_that_sees_another_store_or_none_is_unfit(small_store, tmp_path):
    for store, message in ((small_store, "sees another store"), (tmp_path, "cannot see a store")):
        with pytest.raises(tasks.WrongWorker, match=f"{message}.*shared file system"):
            tasks.open_for(tasks.Ticket(str(store), "yesterday", tasks.code_version(), None, ""))


def test_no_scheduler_there(tmp_path, monkeypatch):
    monkeypatch.setattr("cpid._cluster.connect._CONNECT_SECONDS", 1)
    with pytest.raises(cpid.InputError, match="no Dask scheduler answers"):
        cpid.run_sweep(SPEC, tmp_path / "store", scheduler="tcp://127.0.0.1:9", prefect=False)


@pytest.mark.parametrize(
    ("kind", "directive"), [("slurm", "#SBATCH -t 02:00:00"), ("pbs", "#PBS -l walltime=02:00:00")]
)
def test_job_scripts_have_safe_threads_and_lifetimes(kind, directive):
    manager = ClusterOptions(
        kind=kind, host="127.0.0.1", options={"cores": 16, "walltime": "02:00:00"}
    )
    with manager_class(manager)(**queue_arguments(manager)) as cluster:
        script = cluster.job_script()
    assert (
        directive in script
        and "--nthreads 1" in script
        and "--nworkers 16" in script
        and "--lifetime 6336s" in script
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "slurn"}, "did you mean 'slurm'"),
        ({"kind": "slurm"}, "cluster.host: the nodes must reach"),
        ({"kind": "pathlib.Path"}, "not a Dask cluster manager"),
        (
            {"kind": "pbs", "host": "127.0.0.1", "options": {"walltime": "2h"}},
            "walltime: must be like",
        ),
        ({"kind": "pbs", "host": "127.0.0.1", "options": {"qeue": "a"}}, "cluster.options: .*qeue"),
    ],
)
def test_bad_cluster_tables(tmp_path, table, message):
    with pytest.raises(cpid.InputError, match=message):
        cpid.run_sweep(SPEC | {"cluster": table}, tmp_path / "store", prefect=False)


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """Stand-ins for sbatch and scancel, which run a job's script here unless told to refuse."""
    scripts = {
        "sbatch": '[ -z "$REFUSE" ] || { echo "$REFUSE" >&2; exit 1; }\n'
        'setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &\necho $!',
        "scancel": 'kill -- "-$1"',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")


def test_a_sweep_through_job_scripts(queue, tmp_path, monkeypatch):
    table = {
        "kind": "slurm",
        "host": "127.0.0.1",
        "options": {"job_script_prologue": ["export TOKEN=hunter2"]},
    }
    spec = saved(tmp_path / "spec.toml", SPEC | {"cluster": table})
    assert (
        "no such partition"
        in run(
            "run",
            spec,
            "--store",
            tmp_path / "s",
            "--no-prefect",
            status=2,
            env={"REFUSE": "no such partition"},
        ).stderr
    )
    assert (
        "12 of 12 configurations done"
        in run("run", spec, "--store", tmp_path / "s", "--no-prefect").stdout
    )
    assert "hunter2" not in (tmp_path / "s" / "zarr.json").read_text()


@pytest.fixture
def s3(monkeypatch):
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
    Location.of("s3://bucket").files.mkdir("bucket")
    yield
    server.stop()


def test_s3_with_a_killed_driver(s3, sweep, faults, tmp_path):
    spec = small_spec(grid={"c": [0.5, 1, 2]})  # moto takes a second or two for each block
    url, files = "s3://bucket/a/store.zarr", Location.of("s3://bucket").files
    arguments = [
        "run",
        saved(tmp_path / "spec.toml", spec),
        "--store",
        url,
        "--no-prefect",
        "--workers",
        "1",
    ]
    faults.order(stall_from=[2])
    with subprocess.Popen(
        [*COMMAND, *arguments], env=os.environ | faults.env, stderr=subprocess.DEVNULL
    ) as driver:
        try:
            wait_for(lambda: files.exists(f"{url}/status/c/0") or driver.poll() is not None)
            with pytest.raises(cpid.InputError, match="another run is writing"):
                cpid.run_sweep(spec, url, prefect=False)
        finally:
            driver.kill()
    faults.order()
    done = run(*arguments, env=faults.env)
    assert "Resuming" in done.stderr and (0,) not in faults.solved()
    xr.testing.assert_equal(xr.open_zarr(url), sweep(spec))
    assert "intact" in run("status", url, "--verify").stdout
    assert not any(
        b"dummy-" in data for data in files.cat(url, recursive=True, on_error="omit").values()
    )
    assert "dummy-" not in done.stdout + done.stderr
    assert "s3://absent/store" in run(*arguments[:3], "s3://absent/store", status=2).stderr


def test_credentials_in_a_url_are_refused_unechoed():
    with pytest.raises(cpid.InputError, match="keep credentials out") as refusal:
        cpid.run_sweep(SPEC, "s3://key:hunter2@bucket/store")
    assert "hunter2" not in str(refusal.value)

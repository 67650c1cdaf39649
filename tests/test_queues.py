"""Queueing systems, with stand-ins for SLURM's commands that run each job on this machine."""

import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import dask
import pytest
import xarray as xr

import cpid
from cpid._cluster import queues
from cpid._cluster.managers import manager_class, queue_arguments
from cpid._spec.spec import ClusterOptions
from tests.helpers import small_spec, wait_for

SPEC = small_spec(grid={"c": {"start": 0.5, "stop": 2, "num": 12}})


@pytest.mark.parametrize(
    ("kind", "directive"), [("slurm", "#SBATCH -t 02:00:00"), ("pbs", "#PBS -l walltime=02:00:00")]
)
def test_job_scripts_have_safe_threads_and_lifetimes(kind, directive):
    found = script(kind, cores=16, walltime="02:00:00")
    for part in (directive, "--nthreads 1", "--nworkers 16", "--lifetime 6336s"):
        assert part in found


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


class Queue:
    def __init__(self, folder):
        self.refusal, self._submitted = folder / "refusal", folder / "submitted"
        self._submitted.touch()
        scripts = {
            "sbatch": f'[ ! -e "{self.refusal}" ] || {{ cat "{self.refusal}" >&2; exit 1; }}\n'
            f'setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &\necho $! | tee -a "{self._submitted}"',
            "scancel": 'kill -9 -- "-$1"',
        }
        for name, script in scripts.items():
            (folder / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
            (folder / name).chmod(0o755)

    def jobs(self):
        return [int(job) for job in self._submitted.read_text().split()]


@pytest.fixture
def queue(tmp_path, monkeypatch, faults):
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for key, value in faults.env.items():
        monkeypatch.setenv(key, value)
    yield (made := Queue(tmp_path))
    for job in made.jobs():
        with suppress(ProcessLookupError):
            os.killpg(job, signal.SIGKILL)


def slurm(workers=1, **options):
    return {
        "cluster": {"kind": "slurm", "host": "127.0.0.1", "workers": workers, "options": options}
    }


def test_a_refusal_reaches_the_user(queue, tmp_path):
    queue.refusal.write_text("no such partition")
    with pytest.raises(cpid.InputError, match="could not be submitted: no such partition"):
        cpid.run_sweep(SPEC | slurm(), tmp_path / "s", prefect=False)


def test_jobs_that_never_bring_a_worker_are_named_with_their_logs(queue, tmp_path):
    table = slurm(job_script_prologue=["exit 1"], log_directory=str(tmp_path / "logs"))
    with pytest.raises(cpid.SweepError, match="no worker for 1 s") as caught:
        cpid.run_sweep(SPEC | table, tmp_path / "s", prefect=False, worker_timeout=0.6)
    assert f"jobs ({queue.jobs()[0]})" in str(caught.value)
    assert f"logs are in {tmp_path / 'logs'}" in str(caught.value)


def test_a_job_of_several_cores_is_replaced_even_after_a_refusal(
    queue, faults, sweep, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(queues, "_ABSENT_SECONDS", 0.5)
    monkeypatch.setattr(queues, "_SECONDS_BETWEEN_SUBMISSIONS", 0.5)
    spec = SPEC | slurm(2, cores=2, job_script_prologue=["export TOKEN=hunter2"])
    faults.order(stall_from=[4])
    with ThreadPoolExecutor() as pool:
        running = pool.submit(
            cpid.run_sweep, spec, tmp_path / "s", prefect=False, worker_timeout=90
        )
        try:
            wait_for(lambda: len(faults.solved()) > 4 or running.done())
            queue.refusal.write_text("the controller is away")
            os.killpg(queue.jobs()[0], signal.SIGKILL)
            wait_for(lambda: "controller is away" in capsys.readouterr().err or running.done())
        finally:
            queue.refusal.unlink(missing_ok=True)
            faults.order()
        xr.testing.assert_equal(running.result(120), sweep(SPEC))
    assert len(queue.jobs()) == 2 and "hunter2" not in (tmp_path / "s" / "zarr.json").read_text()


@pytest.mark.acceptance
@pytest.mark.parametrize("cores", [1, 2])
def test_jobs_that_retire_are_replaced(queue, faults, sweep, tmp_path, cores):
    faults.order(sleep=2.5 * cores)
    table = slurm(cores, cores=cores, walltime="00:00:25")
    results = cpid.run_sweep(SPEC | table, tmp_path / "s", prefect=False, worker_timeout=90)
    xr.testing.assert_equal(results, sweep(SPEC))
    assert len(queue.jobs()) >= 2


@pytest.mark.acceptance
def test_a_walltime_that_no_block_fits_in_ends_the_run(queue, faults, tmp_path, monkeypatch):
    monkeypatch.setattr(queues, "_ABSENT_SECONDS", 1)
    faults.order(stall_from=[0])
    with pytest.raises(cpid.SweepError, match=r"3 jobs in a row .* raise cluster.options.walltime"):
        cpid.run_sweep(SPEC | slurm(walltime="00:00:05"), tmp_path / "s", prefect=False)


def script(kind, **options):
    manager = ClusterOptions(kind=kind, host="127.0.0.1", options=options)
    with manager_class(manager)(**queue_arguments(manager)) as cluster:
        return cluster.job_script()


def test_an_sge_job_asks_for_a_slot_for_each_core():
    assert "#$ -pe smp 8\n" in script("sge", cores=8, job_extra_directives=["-V"])
    assert re.findall("-pe .*", script("sge", cores=8, job_extra_directives=["-pe omp 8"])) == [
        "-pe omp 8"
    ]
    assert "-pe " not in script("sge")


def test_a_sites_settings_come_after_the_specs_and_before_the_defaults(tmp_path, monkeypatch):
    # The walltime is also the library's default, which alone would not count.
    site = {"cores": 8, "processes": 4, "memory": "64GB", "walltime": "00:30:00", "queue": "long"}
    site["worker-extra-args"] = ["--resources", "site=1"]
    (tmp_path / "jobqueue.yaml").write_text(json.dumps({"jobqueue": {"slurm": site}}))
    assert "-t 04:00:00" in script("slurm")
    monkeypatch.setattr(dask.config, "collect", partial(dask.config.collect, [str(tmp_path)]))
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        theirs, own = script("slurm"), script("slurm", cores=2, walltime="60")
    for part in ("task=8", "--mem=60G", "-t 00:30:00", "--nworkers 4", "--lifetime 1584s"):
        assert part in theirs
    for part in ("task=2", "-p long", "-t 60", "--nworkers 2", "--lifetime 3168s", "site=1"):
        assert part in own

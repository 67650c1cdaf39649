"""Whatever goes wrong, nothing is lost and nothing is left running."""

import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import xarray as xr

import cpid
from cpid._cluster.connect import connect
from cpid._cluster.display import Display
from cpid._interrupts import shielded, stop_if_interrupted
from tests.cases import normal, table
from tests.helpers import COMMAND, alive, invoke, run, saved, small_spec, wait_for
from tests.servers import assert_same_bytes

SPEC = small_spec(
    grid={
        "c": {"start": 0.5, "stop": 2, "num": 8},
        "false_alarm": {"start": 10, "stop": 30, "num": 5},
    }
)


@pytest.fixture(scope="module")
def uninterrupted(cluster, tmp_path_factory):
    store = tmp_path_factory.mktemp("whole") / "store"
    cpid.run_sweep(SPEC, store, scheduler=cluster.address, prefect=False)
    return store


@pytest.fixture
def ctrl_c():
    """A background job ignores SIGINT, and so would each process that it starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@contextmanager
def under_way(tmp_path, faults, *flags):
    """A driver that has finished some blocks but not all, and the processes that it started."""
    faults.order(stall_from=[4])
    command = [
        *COMMAND,
        "run",
        saved(tmp_path / "spec.toml", SPEC),
        "--store",
        tmp_path / "store",
        "--workers",
        "2",
        *flags,
    ]
    options = {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.PIPE,
        "text": True,
        "start_new_session": True,
    }
    with subprocess.Popen(command, env=os.environ | faults.env, **options) as driver:
        children = []
        try:
            wait_for(
                lambda: (
                    driver.poll() is not None
                    or len(list(tmp_path.glob("store/status/c/*/[0-9]"))) >= 2
                )
            )
            children = psutil.Process(driver.pid).children(recursive=True)
            yield driver, children
        finally:
            driver.kill()
            for child in alive(children):
                child.kill()


@pytest.mark.parametrize(
    ("number", "to_group", "flags"),
    [
        (signal.SIGINT, True, ["--no-prefect"]),
        (signal.SIGKILL, False, ["--no-prefect"]),
        pytest.param(signal.SIGKILL, False, [], marks=pytest.mark.acceptance),
        pytest.param(signal.SIGTERM, True, ["--no-prefect"], marks=pytest.mark.acceptance),
        pytest.param(signal.SIGINT, True, [], marks=pytest.mark.acceptance),
        pytest.param(signal.SIGTERM, False, [], marks=pytest.mark.acceptance),
    ],
)
@pytest.mark.usefixtures("ctrl_c")
def test_a_stopped_run_resumes_to_the_same_bytes(
    tmp_path, faults, sweep, cluster, uninterrupted, number, to_group, flags
):
    with under_way(tmp_path, faults, *flags) as (driver, children):
        listening = {
            link.laddr.ip
            for each in (psutil.Process(driver.pid), *children)
            for link in each.net_connections()
            if link.status == "LISTEN"
        }
        assert listening == {"127.0.0.1"}
        with pytest.raises(cpid.InputError, match="another run is writing"):
            sweep(SPEC)
        (os.killpg if to_group else os.kill)(driver.pid, number)
        complaints = driver.communicate(timeout=120)[1]
        wait_for(lambda: not alive(children), 60)
    assert driver.returncode in (-number, 128 + number), complaints
    assert number == signal.SIGKILL or "Traceback" not in complaints
    half = xr.open_zarr(tmp_path / "store").load()
    pending = half.status.values == 0
    assert pending.any() and not pending.all() and "finished" not in half.attrs
    assert (
        np.isnan(half.risk.values[pending]).any()
        and (half.gamma.values[np.isnan(half.V.values)] == -1).all()
    )
    sweep(SPEC)
    assert sorted(cluster.faults.solved()) == list(map(tuple, np.argwhere(pending)))
    assert_same_bytes(tmp_path / "store", uninterrupted)


def test_an_interrupt_never_lands_inside_a_step(
    sweep, cluster, tmp_path, uninterrupted, monkeypatch, ctrl_c
):
    def swallow_everything(*_):
        monkeypatch.undo()
        with suppress(BaseException):
            ctrl_c()
            time.sleep(0.5)

    cluster.faults.order(sleep=0.2)
    monkeypatch.setattr(Display, "advance", swallow_everything)
    with pytest.raises(KeyboardInterrupt):
        sweep(SPEC)
    assert (xr.open_zarr(tmp_path / "store").status == 0).any()
    cluster.faults.order()
    sweep(SPEC)  # it would be refused if the first had not let go of the store
    assert_same_bytes(tmp_path / "store", uninterrupted)


def test_an_error_ends_workers_that_are_busy_and_is_not_hidden():
    with pytest.raises(ZeroDivisionError), connect(1, None, None) as pool:
        pool.client.wait_for_workers(1)
        workers = [psutil.Process(pid) for pid in pool.client.run(os.getpid).values()]
        busy = pool.client.submit(time.sleep, 1000)
        raise ZeroDivisionError
    assert not alive(workers) and busy.status != "finished"


def test_a_second_interrupt_does_not_wait(ctrl_c):
    released, ended = threading.Event(), threading.Event()

    @shielded
    def stuck():
        ctrl_c()
        with suppress(KeyboardInterrupt):
            wait_for(stop_if_interrupted)
        ctrl_c()
        released.wait()
        ended.set()

    with pytest.raises(KeyboardInterrupt) as caught:
        stuck()
    assert not ended.is_set()
    released.set()
    assert isinstance(caught.value.__context__, KeyboardInterrupt) and ended.wait(60)


@pytest.mark.acceptance
def test_killing_a_worker_loses_nothing(tmp_path, faults, uninterrupted):
    with under_way(tmp_path, faults, "--no-prefect") as (driver, children):
        next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
        faults.order()
        assert driver.wait(300) == 0
    assert_same_bytes(tmp_path / "store", uninterrupted)


@pytest.mark.acceptance
def test_killing_prefects_server_loses_only_the_record(tmp_path, faults, uninterrupted):
    with under_way(tmp_path, faults) as (driver, children):
        next(child for child in children if "cpid._prefect.serve_api" in child.cmdline()).kill()
        faults.order()
        said = driver.communicate(timeout=100)[1]
        assert driver.returncode == 0 and wait_for(lambda: not alive(children), 60)
    (line,) = (line for line in said.splitlines() if " configurations, " not in line)
    assert "record of this run is incomplete" in line
    assert_same_bytes(tmp_path / "store", uninterrupted)


def test_failures_are_isolated_shown_and_can_be_retried(
    tmp_path, faults, cluster, sweep, uninterrupted
):
    arguments = (
        "run",
        saved(tmp_path / "spec.toml", SPEC),
        "--store",
        tmp_path / "store",
        "--no-prefect",
        "--workers",
        2,
    )
    faults.order(**{"raise": [1, 1], "kill": [4, 0]})
    done = run(*arguments, status=1, env=faults.env)
    assert (
        "false_alarm=15: ArithmeticError: <b>told</b> to fail" in done.stderr
        and "killed its worker" in done.stderr
    )
    results = xr.open_zarr(tmp_path / "store").load()
    assert (
        np.argwhere(results.status.values != 1).tolist() == [[1, 1], [4, 0]]
        and results.status[4, 0] == 2
    )
    assert np.isnan(results.risk[1, 1]) and "killed its worker" in results.error.values[4, 0]
    assert "38 of 40 configurations done, 2 failed" in invoke("status", tmp_path / "store").stdout
    with pytest.warns(RuntimeWarning, match="2 failed"):
        sweep(SPEC)
    assert cluster.faults.solved() == []
    invoke(*arguments, "--retry-failed", "--scheduler", cluster.address)
    assert sorted(cluster.faults.solved()) == [(1, 1), (4, 0)]
    assert_same_bytes(tmp_path / "store", uninterrupted)


def test_fail_fast(sweep, cluster, tmp_path):
    cluster.faults.order(**{"raise": [0, 0], "sleep": 0.1})
    with pytest.raises(cpid.SweepError, match="first failure"):
        sweep(SPEC, fail_fast=True)
    assert (xr.open_zarr(tmp_path / "store").status == 0).any()
    wait_for(
        lambda: (
            (before := len(cluster.faults.solved()))
            and not time.sleep(1)
            and len(cluster.faults.solved()) == before
        )
    )


def test_damage_is_found_and_recomputed(sweep, cluster, tmp_path, uninterrupted):
    store = shutil.copytree(uninterrupted, tmp_path / "store")
    flipped = bytearray((store / "V/c/1/1/0").read_bytes())
    flipped[len(flipped) // 2] ^= 1
    (store / "V/c/1/1/0").write_bytes(flipped)
    (store / "risk/c/2/0").unlink()
    (store / "status/c/3/1").write_bytes(b"")
    assert (
        "3 damaged block(s) are pending again" in run("status", store, "--verify", status=1).stdout
    )
    sweep(SPEC)
    assert {index[0] for index in cluster.faults.solved()} == {1, 2, 3}
    assert_same_bytes(store, uninterrupted)
    assert "intact" in invoke("status", store, "--verify").stdout


def test_a_store_whose_creation_was_cut_short_is_made_again(sweep, tmp_path, uninterrupted):
    (tmp_path / "store" / "V").mkdir(parents=True)
    (tmp_path / "store" / ".cpid-creating").touch()
    (tmp_path / "store" / "V" / "zarr.json").write_text("{")
    sweep(SPEC)
    assert_same_bytes(tmp_path / "store", uninterrupted)


def test_a_full_disk(sweep, cluster, tmp_path, uninterrupted):
    (disk := tmp_path / "disk").mkdir()
    mounted = False
    with suppress(FileNotFoundError):
        mounted = not subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=600k", "tmpfs", disk], capture_output=True
        ).returncode
    if not mounted:
        pytest.skip("mounting a small disk needs root")
    try:
        with pytest.raises(cpid.SweepError, match="No space left"):
            sweep(SPEC, "disk/store")
        assert (xr.open_zarr(disk / "store").status == 0).any()
        subprocess.run(["mount", "-o", "remount,size=50m", disk], check=True)
        sweep(SPEC, "disk/store")
        assert_same_bytes(disk / "store", uninterrupted)
    finally:
        subprocess.run(["umount", "-l", disk], check=True)


@pytest.mark.acceptance
@pytest.mark.parametrize("method", ["mesh", "sampled"])
def test_a_sweep_of_normal_laws_resumes_to_the_same_bytes(sweep, tmp_path, method):
    """The fresh worker has none of the bins, helices and paths that the others keep."""
    spec = small_spec(
        problem=table(regimes=map(normal, (0, 1, -1))),
        grid={"p": [0.05, 0.1], "c": [1, 2, 3]},
        solve={"rtol": 0.03, "method": method},
    )
    sweep(spec, "whole")
    store = shutil.copytree(tmp_path / "whole", tmp_path / "store")
    max(store.glob("status/c/*/[0-9]")).unlink()
    assert (xr.open_zarr(store).status == 0).any()
    cpid.run_sweep(spec, store, workers=1, prefect=False)
    assert_same_bytes(store, tmp_path / "whole")

"""Stores in S3: moto, behind a relay that loses replies and fails as S3 may."""

import http.client
import http.server
import json
import os
import subprocess
import threading
import time

import pytest
import xarray as xr

import cpid
from cpid._store import locks, retry
from cpid._store.claim import ClaimLost, claim, stage
from cpid._store.location import Location
from cpid._store.store import Store, holds_store
from tests.helpers import COMMAND, invoke, run, saved, small_spec, wait_for


class Relay(http.server.BaseHTTPRequestHandler):
    """The server's `mishap` sees each request, and may return "lose" or a status and a code."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        if isinstance(mishap := self.server.mishap(self), tuple):
            status, headers = mishap[0], []
            content = f"<Error><Code>{mishap[1]}</Code><Message>told to</Message></Error>".encode()
            content = b"" if self.command == "HEAD" else content
        else:
            moto = http.client.HTTPConnection(*self.server.moto)
            asked = {key: value for key, value in self.headers.items() if key != "Expect"}
            moto.request(self.command, self.path, body, asked)
            reply = moto.getresponse()
            status, headers, content = reply.status, reply.getheaders(), reply.read()
            moto.close()
        if mishap == "lose":
            self.close_connection = True
            return
        self.send_response_only(status)
        for key, value in ({"Content-Length": len(content)} | dict(headers)).items():
            if key != "Connection":
                self.send_header(key, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_PUT = do_POST = do_DELETE = do_HEAD = relay


@pytest.fixture(scope="module")
def relay():
    from moto.server import ThreadedMotoServer
    from s3fs import S3FileSystem

    (moto := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Relay, bind_and_activate=False)
    server.request_queue_size = 128
    server.server_bind()
    server.server_activate()
    server.moto, server.mishap = moto.get_host_and_port(), lambda _: None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        # The errors must reach cpid, and not be absorbed by botocore's own few attempts.
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        S3FileSystem.clear_instance_cache()
        server.s3 = S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
        server.s3.mkdir("bucket")
        yield server
    server.shutdown()
    moto.stop()


@pytest.fixture
def place(relay, tmp_path):
    yield Location.of(f"s3://bucket/{tmp_path.name}")
    relay.mishap = lambda _: None


def on_conditional_writes(*mishaps):
    waiting = list(mishaps)
    return waiting, lambda r: waiting.pop(0) if waiting and r.headers.get("If-None-Match") else None


@pytest.mark.parametrize("mishap", ["lose", (409, "ConditionalRequestConflict"), (503, "Busy")])
def test_a_claim_survives_a_lost_reply_or_a_conflict(relay, place, mishap):
    waiting, relay.mishap = on_conditional_writes(mishap, mishap)
    with claim(place), pytest.raises(locks.Busy, match=f"process {os.getpid()} on"), claim(place):
        pass
    assert not waiting and place.files.names() == []


def test_of_two_that_claim_at_once_one_is_refused(relay, place):
    def rival(request):
        if request.headers.get("If-None-Match"):
            relay.mishap = lambda _: None
            relay.s3.pipe_file(f"{place.url}/.cpid-claim-1", b"{}")

    relay.mishap = rival
    with pytest.raises(locks.Busy, match="has just started"), claim(place):
        pass
    assert place.files.names() == [".cpid-claim-1"]


def test_a_lock_file_that_was_uploaded_and_a_folder_marker_are_not_in_the_way(place):
    place.files.write({".cpid-claim": b"", "": b""})
    assert not holds_store(place)
    with claim(place) as held:
        held.write({"zarr.json": b"{}"})
    assert holds_store(place)


@pytest.mark.parametrize("skew", [-1000, 1000])
def test_a_lease_is_aged_by_the_clock_of_s3_alone(place, monkeypatch, skew):
    owner = {"host": "elsewhere", "pid": 1, "born": 0, "seen": time.time() + skew}
    place.files.write({".cpid-claim-7": json.dumps(owner).encode()})
    with pytest.raises(locks.Busy, match="process 1 on elsewhere"), claim(place):
        pass
    monkeypatch.setattr(locks, "LAPSE_SECONDS", 1)
    wait_for(lambda: place.files.ages("")[".cpid-claim-7"] >= 1)
    with claim(place):
        assert ".cpid-claim-8" in place.files.names()


def test_after_a_takeover_only_the_new_driver_writes(place, monkeypatch):
    monkeypatch.setattr(locks, "LAPSE_SECONDS", -1)
    monkeypatch.setattr(locks, "RENEWAL_SECONDS", 0.05)
    with claim(place) as first:
        staged = stage(place, first.token, {"a": b"late"})
        with claim(place) as second:
            second.write({"a": b"right"})
            for late in (first.check, lambda: first.write({"a": b"late"})):
                with pytest.raises(ClaimLost):
                    late()
            with monkeypatch.context() as patch, pytest.raises(ClaimLost):
                patch.setattr(first, "_lock", second._lock)
                patch.setattr(first, "token", second.token)  # as if it had just passed its check
                first.commit(staged)
            second.check()
    assert place.files.read("a") == b"right"


def test_an_outage_is_waited_out_and_never_taken_for_damage(relay, place, small_store, monkeypatch):
    relay.s3.pipe(
        {
            f"{place.url}/{path.relative_to(small_store)}": path.read_bytes()
            for path in (*small_store.glob("status/c/*/*"), *small_store.glob("[z.]*"))
        }
    )
    store, failures = Store(place), iter([(500, "InternalError")] * 8)
    relay.mishap = lambda _: next(failures, None)
    assert (store.status() == 1).all() and next(failures, None) is None
    monkeypatch.setattr(retry, "PATIENCE_SECONDS", 0.3)
    for mishap in ((500, "InternalError"), (403, "AccessDenied")):
        relay.mishap = lambda _, mishap=mishap: mishap
        with pytest.raises(retry.Unreachable, match=place.url):
            store.status()


def test_a_sweep_gets_through_errors_and_lost_replies(relay, place, sweep):
    spec = small_spec(grid={})
    mishaps = iter([None] * 10 + ([(500, "InternalError"), None, "lose"] + [None] * 20) * 10)
    relay.mishap = lambda _: next(mishaps, None)
    results = cpid.run_sweep(spec, place.url, prefect=False, workers=1)
    assert next(mishaps, "spent") == "spent"
    xr.testing.assert_equal(results[["V", "risk", "status"]], sweep(spec)[["V", "risk", "status"]])
    assert not [name for name in place.files.names() if name.startswith(".")]


@pytest.mark.acceptance
def test_a_killed_driver_resumes(relay, place, sweep, faults, tmp_path):
    spec = small_spec(grid={"c": [0.5, 1]})  # moto takes a second or two for each block
    arguments = ["run", saved(tmp_path / "spec.toml", spec), "--store", place.url, "--no-prefect"]
    arguments += ["--workers", "1"]
    faults.order(stall_from=[1])
    with subprocess.Popen(
        [*COMMAND, *arguments], env=os.environ | faults.env, stderr=subprocess.DEVNULL
    ) as driver:
        try:
            wait_for(lambda: faults.solved()[1:] or driver.poll() is not None)
            wait_for(lambda: place.files.exists("status/c/0") or driver.poll() is not None)
            with pytest.raises(cpid.InputError, match="another run is writing"):
                cpid.run_sweep(spec, place.url, prefect=False)
        finally:
            driver.kill()
    faults.order()
    done = run(*arguments, env=faults.env)
    assert "Resuming" in done.stderr and faults.solved() == [(1,)]
    xr.testing.assert_equal(xr.open_zarr(place.url), sweep(spec))
    assert "intact" in invoke("status", place.url, "--verify").stdout
    assert not [name for name in place.files.names() if name.startswith(".")]
    assert "dummy-" not in done.stdout + done.stderr + place.files.read("zarr.json").decode()


def test_a_bucket_that_is_not_there(relay):
    with pytest.raises(cpid.InputError, match="s3://absent/store: there is no such bucket"):
        cpid.run_sweep(small_spec(), "s3://absent/store")


def test_credentials_in_a_url_are_refused_unechoed():
    with pytest.raises(cpid.InputError, match="keep credentials out") as refusal:
        cpid.run_sweep(small_spec(), "s3://key:hunter2@bucket/store")
    assert "hunter2" not in str(refusal.value)

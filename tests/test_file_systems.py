"""Stores on file systems that fail to read, or have no locks."""

import errno
import fcntl
import io
import json
import os
import shutil
import time

import pytest

import cpid
from cpid._store import locks, retry
from cpid._store.claim import ClaimLost, claim
from cpid._store.location import Location
from tests.helpers import files_in, invoke, small_spec


@pytest.mark.parametrize("number", [errno.EACCES, errno.EIO, errno.ELOOP])
@pytest.mark.parametrize("calls", [["scandir"], ["scandir", "stat", "open"], ["open"]])
def test_an_error_in_reading_is_never_damage(small_store, tmp_path, monkeypatch, calls, number):
    store = shutil.copytree(small_store, tmp_path / "store")

    def failing(call):
        def attempt(path, *args, **kwargs):
            if "/risk/c/1" in str(path):
                raise OSError(number, os.strerror(number))
            return call(path, *args, **kwargs)

        return attempt

    with monkeypatch.context() as patch:
        patch.setattr(retry, "PATIENCE_SECONDS", 0)
        for name in calls:
            module = io if name == "open" else os
            patch.setattr(module, name, failing(getattr(module, name)))
        with pytest.raises(cpid.InputError, match=os.strerror(number)):
            invoke("status", store, "--verify")
    assert files_in(store) == files_in(small_store)


def test_a_variable_that_was_moved_and_linked_is_intact(small_store, tmp_path):
    store = shutil.copytree(small_store, tmp_path / "store")
    (store / "V").symlink_to((store / "V").rename(tmp_path / "elsewhere"))
    assert "intact" in invoke("status", store, "--verify").stdout


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS])
def _no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.usefixtures("_no_locks")
def test_without_locks_a_second_driver_is_refused_and_a_dead_one_is_not_in_the_way(sweep, tmp_path):
    place = Location.of(tmp_path / "store")
    lease = tmp_path / "store" / f"{locks.CLAIM}-1"
    with claim(place) as first:
        lease.write_text(json.dumps(json.loads(lease.read_text()) | {"host": "elsewhere"}))
        with pytest.raises(locks.Busy, match="on elsewhere"), claim(place):
            pass
        os.utime(lease, (0, time.time() - locks.LAPSE_SECONDS - 1))
        assert sweep(small_spec(grid={})).status == 1
        with pytest.raises(ClaimLost):
            first.write({"late": b""})
    assert not list(lease.parent.glob(f"{locks.CLAIM}-*"))

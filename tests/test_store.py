"""A store holds only its own run's results, and opens as users expect."""

import json
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
import zarr

import cpid
from cpid._store.chunks import encode_chunk
from cpid._store.claim import STAGING, ClaimLost, claim, stage
from cpid._store.location import Location
from cpid._store.store import FORMAT_VERSION, Store
from tests.cases import table
from tests.helpers import ROOT, files_in, invoke, small_spec, wait_for

SPEC = small_spec(grid={"c": [0.5, 1, 2]})
WRONG = small_spec(grid={"c": [0.5, 1, 2]}, problem=table(misidentification=500))


@pytest.fixture(scope="module")
def stores(cluster, tmp_path_factory):
    """The right one, and one of the same shape for another spec."""
    folder = tmp_path_factory.mktemp("stores")
    for name, spec in (("right", SPEC), ("wrong", WRONG)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cpid.ConvergenceWarning)
            cpid.run_sweep(spec, folder / name, scheduler=cluster.address, prefect=False)
    return folder


@pytest.fixture
def old_store(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "store_v1.zip", tmp_path / "old")
    return tmp_path / "old"


def test_a_task_that_outlives_its_run_cannot_write_into_a_new_store(
    sweep, cluster, stores, tmp_path
):
    store = tmp_path / "store"
    cluster.faults.order(stall_from=[0])
    with ThreadPoolExecutor() as pool:
        first = pool.submit(sweep, WRONG)
        wait_for(cluster.faults.solved)
        shutil.rmtree(store)
        shutil.copytree(stores / "right", store)
        cluster.faults.order()
        with pytest.raises(cpid.SweepError, match="removed, or taken over"):
            first.result(60)
    sweep(SPEC, "later")  # the workers take this only after the stale tasks
    assert files_in(store) == files_in(stores / "right")


def test_nothing_that_was_staged_under_a_claim_survives_it(tmp_path):
    place = Location.of(tmp_path / "store")
    with claim(place) as first:
        staged = stage(place, first.token, {"a/b": b"late"})
        # The check has passed, and then the driver sleeps while its lock is lost.
        first.check = lambda: None
        (tmp_path / "store" / ".cpid-claim").unlink()
        with claim(place) as second:
            second.write({"a/b": b"right"})
            with pytest.raises(ClaimLost):
                first.commit(staged)
            with pytest.raises(ClaimLost):
                stage(place, first.token, {"a/b": b"later"})
    assert (tmp_path / "store/a/b").read_bytes() == b"right"
    assert not (tmp_path / "store" / STAGING).exists()
    shutil.rmtree(tmp_path / "store")
    with pytest.raises(ClaimLost):
        stage(place, second.token, {"a/b": b"later still"})
    assert not (tmp_path / "store").exists()


def plant(stores, store, kind):
    """Put a stranger's block in place of block 1."""
    source, block = Store(Location.of(stores / ("wrong" if "spec" in kind else "right"))), 1
    if kind == "numerics":
        source.attrs["numerics"] = "another"
        for key, content in source.encode_block(1, list(rows_of(stores / "right", 1))).items():
            (store / key).write_bytes(content)
        return
    names = source.variables + ["provenance/seal"] * (kind != "spec, unsealed")
    for name in names:
        key = source.chunk_key(name, 0 if kind == "position" else block)
        shutil.copy(f"{source.location.url}/{key}", store / source.chunk_key(name, block))


def rows_of(store, block):
    return Store(Location.of(store)).read_block(block).values()


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("spec", "written for another spec"),
        ("spec, unsealed", "values that this sweep did not write"),
        ("numerics", "written by other numerics"),
        ("position", "belongs elsewhere"),
    ],
)
def test_a_strangers_block_is_told_from_the_stores_own(
    sweep, cluster, stores, tmp_path, capsys, kind, message
):
    for name in ("verified", "resumed", "reused"):
        plant(stores, shutil.copytree(stores / "right", tmp_path / name), kind)
    verified = invoke("status", tmp_path / "verified", "--verify").stdout
    assert message in verified and "2 of 3 configurations done" in verified
    assert "finished" not in xr.open_zarr(tmp_path / "verified").attrs
    for name, options in (("resumed", {}), ("new", {"reuse": tmp_path / "reused"})):
        cluster.faults.order()
        xr.testing.assert_equal(sweep(SPEC, name, **options), cpid.open_store(stores / "right"))
        assert cluster.faults.solved() == [(1,)] and message in capsys.readouterr().err


def test_verifying_finds_a_single_strange_chunk(stores, tmp_path):
    store = shutil.copytree(stores / "right", tmp_path / "store")
    shutil.copy(stores / "wrong/V/c/2/0", store / "V/c/2/0")
    assert "block 2 (from c=2) holds values" in invoke("status", store, "--verify").stdout


def test_a_user_may_mark_a_configuration_failed_or_copy_the_store(sweep, cluster, stores, tmp_path):
    store = shutil.copytree(stores / "right", tmp_path / "store")
    zarr.open_group(store, mode="r+")["status"][0] = 2
    assert "1 failed" in invoke("status", store, "--verify").stdout
    assert (sweep(SPEC, retry_failed=True).status == 1).all() and cluster.faults.solved() == [(0,)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        xr.open_zarr(store).to_zarr(tmp_path / "copy")
    verified = invoke("status", tmp_path / "copy", "--verify").stdout
    assert "has no seals" in verified and "3 of 3 configurations done" in verified


def test_a_store_of_format_1_still_opens(old_store):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = cpid.open_store(old_store).load()
    one = results.sel(case="lopsided", c=2)
    assert results.attrs["format_version"] == 1 and (results.status == 1).all()
    assert one.cpid.problem() == cpid.Problem.from_dict(table(20, [[0, 16], [4, 0]], c=2))
    again = one.cpid.solution()
    assert max(one.risk_lower, again.risk_lower) <= min(one.risk_upper, again.risk_upper)
    assert "intact" in invoke("status", old_store, "--verify").stdout
    assert cpid.compare(old_store, results).shared == 4


def test_a_store_of_format_1_resumes(sweep, cluster, old_store, capsys):
    before = cpid.open_store(old_store).load()
    (old_store / "status/c/1/0").unlink()
    after = sweep(json.loads(before.attrs["spec"]), "old").load()
    assert cluster.faults.solved() == [(1, 0)] and (after.status == 1).all()
    xr.testing.assert_equal(after.isel(case=0), before.isel(case=0))
    assert cpid.compare(before, after).differences.empty
    assert after.attrs["format_version"] == 1 and "resumed_numerics" in after.attrs
    assert "finished rows are kept" in capsys.readouterr().err


def test_a_store_of_format_2_opens_whole_and_is_reused(sweep, cluster, capsys, tmp_path):
    archive = ROOT / "tests" / "data" / "store_v2.zip"
    old = cpid.open_store(archive).load()
    assert old.attrs["format_version"] == 2 and len(old.cpid.table()) == 4
    assert "intact" in invoke("status", archive, "--verify").stdout
    new = sweep(json.loads(old.attrs["spec"]), reuse=archive)
    assert cluster.faults.solved() == [] and "tune the usual rules" in capsys.readouterr().err
    xr.testing.assert_equal(new[list(old)], old)
    assert new.delay_quantiles.isnull().all() and cpid.compare(old, new).differences.empty
    shutil.unpack_archive(archive, tmp_path / "runs/2027-01-01T010000Z.zarr")
    shutil.copytree(tmp_path / "store", tmp_path / "runs/2027-01-02T010000Z.zarr")
    history = cpid.open_history(tmp_path / "runs").load()
    assert history.risk.notnull().all() and history.delay_quantiles.shape == (2, 2, 3)


def test_a_newer_format_is_refused(stores, tmp_path):
    root = shutil.copytree(stores / "right", tmp_path / "store") / "zarr.json"
    older, newer = (f'"format_version": {FORMAT_VERSION + k}' for k in (0, 1))
    root.write_text(root.read_text().replace(older, newer))
    with pytest.raises(cpid.InputError, match="which is newer than this cpid reads"):
        cpid.open_store(tmp_path / "store")


@pytest.mark.parametrize("how", ["old", "new", "new, by plain xarray"])
def test_where_reindex_and_merge(old_store, stores, how):
    opener = xr.open_zarr if "plain" in how else cpid.open_store
    results = opener(old_store if how == "old" else stores / "right")
    assert (results.error == "").all()
    cheap = results.where(results.c < 2).load()
    assert cheap.error.sel(c=2).isnull().all() and cheap.risk.sel(c=2).isnull().all()
    assert results.reindex(c=[2, 3]).load().risk.sel(c=3).isnull().all()
    parts = results.isel(c=[0]), results.isel(c=slice(1, None))
    merged = xr.merge(parts, join="outer", compat="no_conflicts").load()
    np.testing.assert_array_equal(merged.risk, results.risk)
    assert (merged.error == "").all()


@pytest.mark.parametrize("with_folder", [False, True])
def test_a_zipped_store_is_read(sweep, cluster, stores, tmp_path, with_folder):
    inside = (stores, "right") if with_folder else (stores / "right",)
    archive = shutil.make_archive(tmp_path / "store.zarr", "zip", *inside)
    xr.testing.assert_equal(cpid.open_store(archive), cpid.open_store(stores / "right"))
    assert "intact" in invoke("status", archive, "--verify").stdout
    sweep(SPEC, "new", reuse=archive)
    assert cluster.faults.solved() == []
    with pytest.raises(cpid.InputError, match="can only be read"):
        sweep(SPEC, "store.zarr.zip")


def test_bad_archives(stores, tmp_path):
    (tmp_path / "cut.zip").write_bytes(b"PK\3\4")
    for archive, message in (
        (tmp_path / "cut.zip", "not a readable zip"),
        (shutil.make_archive(tmp_path / "two", "zip", stores), "several stores"),
        (shutil.make_archive(tmp_path / "none", "zip", ROOT / "sweeps"), "holds no store"),
    ):
        with pytest.raises(cpid.InputError, match=message):
            cpid.open_store(archive)
    assert cpid.open_store(ROOT / "tests/data/store_v1.zip").risk.notnull().all()


@pytest.mark.parametrize("dtype", ["<f8", "<f4", "i1", "<i8", "bool"])
@pytest.mark.parametrize("shape", [(), (3,), (3, 4), (2, 1)])
@pytest.mark.parametrize("endian", ["little", "big"])
def test_a_chunk_has_the_bytes_that_zarr_would_write(dtype, shape, endian):
    """The last shape is a block at the grid's edge, which fills only a part of its chunk."""
    written, chunks = {}, (3, 4)[: len(shape)]
    array = zarr.create_array(
        written,
        shape=chunks,
        chunks=chunks,
        dtype=dtype,
        fill_value=1,
        serializer=zarr.codecs.BytesCodec(endian=endian),
        compressors=zarr.codecs.ZstdCodec(level=3, checksum=True),
        config={"write_empty_chunks": True},
    )
    values = np.asarray(np.random.default_rng(0).normal(0, 9, shape)).astype(dtype)
    array[(*map(slice, shape), ...)] = values
    (chunk,) = (data for key, data in written.items() if key != "zarr.json")
    assert encode_chunk(array.metadata, values) == chunk.to_bytes()

"""Which changes to cpid strand a half-finished sweep, and the way on from there."""

import inspect
import json
import shutil
import sys

import pytest
import xarray as xr

import cpid
from cpid import _version
from cpid._cluster.evaluate import evaluate
from cpid._spec.spec import Spec
from cpid._store.location import Location
from cpid._store.store import Store
from cpid._threads import serial
from cpid._version import BYSTANDERS, numerical_code
from tests.helpers import ROOT, saved
from tests.retraining import SPEC, spec_in

SOLVER = '''"""Solves."""
from cpid._solver.verify import verify
from cpid._solver.unused import unused
from cpid._model import laws
STEP = 0.5  # small enough
def solve(x: float) -> float:
    """The first line."""
    from cpid._data.reader import read
    if x < 0:
        raise ValueError(f"{x} is negative")
    return STEP * verify(laws, x)
def explain():
    return unused
'''
FILES = {
    "_cluster/evaluate.py": "from cpid._solver.solve import solve as s\ndef evaluate(): s(1)",
    "_solver/solve.py": SOLVER,
    "_solver/verify.py": "verify = 1",
    "_solver/unused.py": "unused = 1",
    "_model/laws/__init__.py": "import pkgutil",
    "_model/laws/normal.py": "sd = 1",
    "_data/reader.py": "read = 1",
}


@pytest.mark.parametrize(
    ("name", "old", "new", "matters"),
    [
        ("_solver/solve.py", "small enough", "fine\n\n", (False, False)),
        ("_solver/solve.py", "The first line", "Another", (False, False)),
        ("_solver/solve.py", "is negative", "is below 0", (False, False)),
        ("_solver/solve.py", ": float) -> float", ": int,\n) -> int", (False, False)),
        ("_solver/verify.py", "1", "2", (False, False)),
        ("_solver/solve.py", "return unused", "return 2", (False, False)),
        ("_solver/unused.py", "1", "2", (False, False)),
        ("_data/reader.py", "1", "2", (False, True)),
        ("_model/laws/normal.py", "1", "1.0", (True, True)),
        ("_solver/solve.py", "0.5", "0.25", (True, True)),
        ("_solver/solve.py", "x < 0", "x <= 0", (True, True)),
        ("_solver/solve.py", "STEP *", "STEP /", (True, True)),
        ("_solver/solve.py", "    return STEP", "        return STEP", (True, True)),
    ],
)
def test_only_what_decides_a_number_counts(tmp_path, name, old, new, matters):
    for path, text in FILES.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    before = [numerical_code(recorded, tmp_path) for recorded in (False, True)]
    assert old in FILES[name]
    (tmp_path / name).write_text(FILES[name].replace(old, new))
    assert tuple(numerical_code(bool(k), tmp_path) != before[k] for k in (0, 1)) == matters


def calls_of(work):
    """The file and the name of each function of cpid's that runs."""
    called = set()

    def note(frame, event, _):
        # The bodies of modules and classes are not optimised.
        if event == "call" and (code := frame.f_code).co_flags & inspect.CO_OPTIMIZED:
            called.add((code.co_filename, code.co_qualname.partition(".<locals>")[0]))

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    inside = f"{ROOT}/cpid/"
    return {(path.removeprefix(inside), name) for path, name in called if path.startswith(inside)}


def assert_covered(called, recorded):
    code = numerical_code(recorded)
    assert all((ROOT / "cpid" / path).exists() for path in BYSTANDERS)
    lacking = []
    for path, name in called:
        parts = name.split(".")
        # A function stands by itself, or else within the text of its module.
        found = " ".join([path, *parts]) in code or f"name={parts[-1]!r}" in code.get(path, "")
        lacking += [] if found or "<" in name or path in BYSTANDERS else [(path, name)]
    assert lacking == []


def test_the_digest_covers_all_the_code_that_computes_a_row(small_store):
    store = Store(Location.of(small_store))
    with serial():
        called = calls_of(lambda: evaluate(store.spec, [(0, 0)], print))
    called = {(path, name) for path, name in called if not path.startswith("_store/")}
    assert len(called) > 100
    assert_covered(called, recorded=False)
    assert not any(
        name.startswith(("_cli", "_report", "_prefect")) for name in numerical_code(True)
    )


@pytest.mark.acceptance
@pytest.mark.parametrize(
    "tables",
    [
        {"train": {"unknown": True}},
        {"train": {"shift": {"up": 2}}, "data": {"train": ["old-0.csv"], "columns": ["x"]}},
    ],
)
def test_the_digest_covers_reading_training_and_replaying(tmp_path, tables):
    spec = Spec.load(saved(spec_in(tmp_path), SPEC | tables))
    assert spec.digests
    with serial():
        called = calls_of(lambda: evaluate(spec, [(0,)], lambda _, reason: pytest.fail(reason)))
    assert_covered(called, recorded=True)


def test_a_digest_that_was_kept_in_part_is_found_again(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(_version, "numerical_code", lambda _: {"a": "b"})
    whole = _version.numerics.__wrapped__()
    (kept,) = tmp_path.glob("numerics/*")
    kept.write_text(whole[:5])
    assert _version.numerics.__wrapped__() == whole == kept.read_text()


def test_other_numerics_do_not_resume_a_store_but_finish_it_in_another(
    sweep, cluster, small_store, tmp_path, monkeypatch
):
    store = shutil.copytree(small_store, tmp_path / "store")
    spec = json.loads(xr.open_zarr(store).attrs["spec"])
    (store / "status/c/1/0").unlink()
    monkeypatch.setattr("cpid._cluster.job.numerics", lambda *_: "newer")
    with pytest.raises(cpid.InputError, match=r"another version of cpid.*--reuse"):
        sweep(spec)
    new = sweep(spec, "new", reuse=store)
    assert new.attrs["reused_numerics"] == xr.open_zarr(store).attrs["numerics"]
    assert {index[0] for index in cluster.faults.solved()} == {1} and (new.status == 1).all()

"""The package as a whole: its surface, its layers and its wheel."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys

import pytest

import cpid
from tests.helpers import ROOT, python

# A part of the package may import only from those on earlier lines, and from itself.
LAYERS = [
    ["_errors", "_types", "_version", "_palette", "_process", "_progress", "_threads"],
    ["_columns", "_spans", "_interrupts"],
    ["_jit", "_text"],
    ["_archive"],
    ["_evidence"],
    ["_model"],
    ["_paths"],
    ["_solver"],
    ["_simulation", "_monitor"],
    ["_calibrate", "_data"],
    ["_spec"],
    ["_fitting", "_watch"],
    ["_backtest"],
    ["_training"],
    ["_recorded"],
    ["_store"],
    ["_results"],
    ["_cluster", "_figures", "accessor"],
    ["_report", "plot"],
    ["_prefect"],
    ["flows", "_run"],
    ["_cli"],
    ["__main__"],
]


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(cpid, name).__doc__ for name in cpid.__all__)
    modules = {
        path.stem for path in (ROOT / "cpid").iterdir() if path.suffix == ".py" or path.is_dir()
    }
    assert {name for name in modules if not name.startswith("_")} == {"accessor", "flows", "plot"}


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import cpid._cli.main", ["numpy", "pydantic"]),
        ("import cpid; cpid.Problem, cpid.read_problem", ["numba", "scipy"]),
        ("import cpid; cpid.solve, cpid.simulate, cpid.Monitor", ["prefect", "dask", "matplotlib"]),
    ],
)
def test_heavy_libraries_load_late(code, unwanted):
    assert (
        python(f"{code}; import sys; print([name for name in {unwanted} if name in sys.modules])")
        == "[]"
    )


def _imports():
    """What each module imports anywhere: at its top, in a function, or for annotations."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "cpid").rglob("*.py")
    }
    found = {name: set() for name in paths if name != "cpid"}
    for name, imported in found.items():
        for node in ast.walk(ast.parse(paths[name].read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                parts = (f"{node.module}.{alias.name}" for alias in node.names)
                imported.update(part if part in paths else node.module for part in parts)
    return found


def test_imports_run_one_way_and_make_no_circle():
    depth = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    imports = _imports()
    for name, imported in imports.items():
        own = name.split(".")[1]
        assert "cpid" not in imported, name
        for part in {each.split(".")[1] for each in imported if each.startswith("cpid.")}:
            assert part == own or depth[part] < depth[own], f"{name} imports {part}"
    # A function that is sent to a worker may import its own module there.
    graphlib.TopologicalSorter({name: imports[name] - {name} for name in imports}).prepare()


def test_compiled_code_keeps_to_its_place():
    for name, imported in _imports().items():
        outside = {each.split(".")[0] for each in imported}
        assert name.startswith("cpid._jit") or not outside & {"numba", "llvmlite"}, name
        if ".kernel" in name:
            # So an edit to the logic that calls kernels compiles nothing again.
            own = {each for each in imported if each.startswith("cpid.")}
            assert all(re.search(r"\._jit|\._types|\.kernel", each) for each in own), name
        elif not re.search(r"\._jit|\.families|\._evidence", name):
            source = ROOT / f"{name.replace('.', '/')}.py"
            assert not (source.exists() and re.search("@(kernel|leaf|inline)", source.read_text()))


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    assert {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()} == {"cpid"}
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert python("import cpid; print(cpid.__file__)", cwd=tmp_path, env=env).startswith(
        str(tmp_path)
    )
    for arguments in (
        "init",
        "run sweep.toml --store results.zarr --no-prefect --workers 1",
        "report results.zarr",
    ):
        subprocess.run(
            [sys.executable, "-m", "cpid", *arguments.split()],
            cwd=tmp_path,
            env=env,
            check=True,
            capture_output=True,
        )
    assert "15 of 15 configurations done" in (tmp_path / "report.html").read_text("utf-8")

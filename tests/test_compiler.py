"""Compiling: kernels mean what their Python does, and a machine compiles each of them once."""

import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from cpid._jit import inline, kernel, leaf
from tests.helpers import ROOT, python


class _Inner(NamedTuple):
    flag: bool
    table: np.ndarray
    size: tuple


class _Outer(NamedTuple):
    count: int
    inner: _Inner
    scale: float
    strided: np.ndarray


@inline
def _corner(inner, i, j):
    return inner.table[i, j] * len(inner.size) + inner.flag


def _with_records(outer, i, j):
    count, inner, scale, strided = outer
    inner.table[j, i] = min(count, scale) + max(i, j) + int(scale) + strided[i]
    return outer.count * _corner(outer.inner, i, j) + outer.strided[j]


def test_named_tuples_indices_and_builtins_mean_what_they_do_in_python(monkeypatch):
    def given(flag):
        return _Outer(
            7, _Inner(flag, np.arange(9.0).reshape(3, 3), (0, 0)), -2.5, np.arange(9)[::3]
        )

    cases = [(flag, i, j) for flag in (True, False) for i in (-3, -1, 2) for j in (-2, 0, 1)]

    def results(function):
        made = [(given(flag), i, j) for flag, i, j in cases]
        return [(function(*each), each[0].inner.table.tolist()) for each in made]

    compiled = results(kernel(_with_records)), results(leaf(_with_records))
    monkeypatch.setitem(globals(), "_corner", _corner.__wrapped__)
    assert compiled == (results(_with_records),) * 2


def test_a_kernel_keeps_no_array_of_a_named_tuple_alive():
    outer = _Outer(7, _Inner(True, np.zeros((3, 3)), (0, 0)), 1.0, np.arange(9)[::3])
    before, compiled = sys.getrefcount(outer.inner.table), kernel(_with_records)
    for _ in range(5):
        compiled(outer, 0, 0)
    after = sys.getrefcount(outer.inner.table)
    assert after == before


_WAITING = """
import sys
from cpid._jit import kernel, leads_compiling

def add(x):
    return x + 1

compiled = kernel(add)
compiled.stats
print(leads_compiling(), flush=True)
sys.stdin.readline()
print(compiled(1), len(compiled.stats.cache_misses))
"""


def test_of_processes_that_start_together_one_leads_and_one_compiles(tmp_path):
    (tmp_path / "waiting.py").write_text(_WAITING)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    started = [
        subprocess.Popen([sys.executable, "-c", "import waiting"], cwd=tmp_path, env=env, **pipes)
        for _ in range(3)
    ]
    leading = sorted(each.stdout.readline().strip() for each in started)
    for each in started:
        print(file=each.stdin, flush=True)
    assert sorted(each.communicate()[0].strip() for each in started) == ["2 0", "2 0", "2 1"]
    assert leading == ["False", "False", "True"]
    assert python("import waiting", cwd=tmp_path, env=env, input="\n") == "True\n2 0"


def test_a_worker_that_does_not_lead_compiles_what_the_others_need_next():
    code = """if True:
        import gc
        from cpid._cluster import evaluate, rehearsal
        from cpid._jit import _Kernel
        from cpid._spec.spec import Spec
        from tests.helpers import small_spec

        def versions(part):
            kernels = (each for each in gc.get_objects() if isinstance(each, _Kernel))
            used = (k for k in kernels if "compiled" in vars(k) and part in k.__module__)
            return {(k.__name__, signature) for k in used for signature in k.compiled.signatures}

        spec, rehearsal.leads_compiling = Spec.load(small_spec(grid={})), lambda: False
        rehearsal.rehearse(spec)
        ahead, solver = versions("cpid"), versions("bellman")
        evaluate.evaluate(spec, [()], print)
        print(len(solver), *sorted({name for name, _ in ahead & versions("_simulation")}))
        print(*sorted(name for name, _ in versions("_simulation") - ahead))
    """
    assert python(code, cwd=ROOT) == "0 run_controlled run_rules tabulate"


def test_a_small_problem_runs_with_no_compiler(tmp_path):
    code = """if True:
        import cpid
        from tests.cases import normal, problem
        for given in (problem(10, 3), problem(10, 0, [normal(0), normal(2)])):
            solution = cpid.solve(given, 0.2)
            alarm = cpid.Monitor(solution).update([3] * 20)
            outcome = cpid.simulate(solution, 100)
            print(solution.risk, solution.verify() + 0, outcome.risk, alarm.step)
    """
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    plain, compiled = (python(code, cwd=ROOT, env=each).split() for each in (env, os.environ))
    assert list(map(float, plain)) == pytest.approx(list(map(float, compiled)), rel=1e-3)
    assert plain[1] == "1" and not list(tmp_path.iterdir())


_CHECKED = """
import numpy as np
from cpid._jit import address_of, leaf
from cpid._jit.simd import call, full, gather, load, total

@leaf
def element(x, k):
    x[k] = 1

@leaf
def vector(x, k):
    return total(load(x, k // 2, (0, 0)))

@leaf
def gathered(x, k):
    return total(gather(x, full(k, (0, 0))))

@leaf
def by_address(x, k, address):
    call(address, (x, k))

x = np.zeros(9)[:5]
for kernel, *more in [element], [vector], [gathered], [by_address, address_of(element, x, 0)]:
    kernel(x, 3, *more)
    try:
        kernel(x, 5, *more)
    except IndexError:
        print(kernel.__name__)
"""


def test_bounds_are_checked_when_numba_is_told_to_even_after_an_unchecked_run(tmp_path):
    (tmp_path / "checked.py").write_text(_CHECKED)
    env = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": str(ROOT)}
    newer = """if True:
        import sys, numba
        numba.__version__ = "9.0"
        import checked
        print(*(f"cpid._jit.{name}" in sys.modules for name in ("pipeline", "records", "cache")))
    """
    assert python(newer, cwd=tmp_path, env=env) == "False False False"
    found = python(newer, cwd=tmp_path, env=env | {"NUMBA_BOUNDSCHECK": "1"}).split()
    assert found[:4] == ["element", "vector", "gathered", "by_address"]


def test_the_compile_cache_cannot_go_stale_and_lives_apart_from_the_package(tmp_path):
    package = shutil.copytree(
        ROOT / "cpid", tmp_path / "cpid", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "_outer.py").write_text(
        "from cpid._inner import inner\nfrom cpid._jit import kernel\n@kernel\ndef outer(): "
        "return inner()\n"
    )
    code = "from cpid._outer import outer; print(outer(), len(outer.stats.cache_hits))"

    def call(value, cache):
        source = f"from cpid._jit import kernel\n@kernel\ndef inner(): return {value}\n"
        (package / "_inner.py").write_text(source)
        return python(
            code,
            cwd=package.parent,
            env=os.environ
            | {"NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache, "PYTHONDONTWRITEBYTECODE": "1"},
        )

    assert [call(value, str(tmp_path / "cache")) for value in (1, 1, 2)] == ["1 0", "1 1", "2 0"]
    (tmp_path / "moved").mkdir()
    package = package.rename(tmp_path / "moved" / "cpid")
    assert call(1, str(tmp_path / "cache")) == "1 1"
    assert call(3, f"{os.devnull}/unwritable") == "3 0"
    assert not list(package.rglob("*.nb?"))


def test_a_damaged_compile_cache_heals_and_stays_in_its_place(tmp_path):
    (tmp_path / "probe.py").write_text(
        "from cpid._jit import kernel\n"
        "def add(x): return x + 1\n"
        "def hits():\n"
        "    compiled = kernel(add)\n"
        "    assert compiled(1) == 2\n"
        "    return len(compiled.stats.cache_hits)\n"
    )
    code = """if True:
        from pathlib import Path
        from probe import hits

        def flip(data):
            return data[:2000] + bytes([data[2000] ^ 1]) + data[2001:]

        print(hits(), hits())
        for suffix, damage in (
            ("nbi", lambda data: b""),
            ("nbi", lambda data: data[:40] + bytes(len(data) - 40)),
            ("nbc", lambda data: data[:100]),
            ("nbc", flip),
        ):
            (path,) = Path("cache").rglob(f"*.{suffix}")
            path.write_bytes(damage(path.read_bytes()))
            print(hits(), hits())
    """
    env = {"NUMBA_CACHE_DIR": "cache", "NUMBA_CACHE_LOCATOR_CLASSES": "InTreeCacheLocator"}
    found = python(code, cwd=tmp_path, env=os.environ | env | {"PYTHONPATH": str(ROOT)})
    assert found.splitlines() == ["0 1"] * 5
    assert not list(tmp_path.glob("__pycache__/*.nb?"))


@pytest.mark.acceptance
def test_every_kernel_runs_through_stock_numba_with_bounds_checks(tmp_path):
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.every_kernel"]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, []), done.stderr

"""Each kind of sweep against the hand-written script, and the first minute, all on one core."""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import cpid
from benchmarks.ratios import COLUMNS, by_script
from benchmarks.timing import alone, forget_anchors, heading, row, seconds
from cpid._cluster import evaluate
from cpid._cluster.job import Job
from cpid._cluster.local import local_pool
from cpid._cluster.options import Options
from cpid._jit import _Kernel
from cpid._solver.mesh.refine import Refinement
from cpid._spec.spec import Spec
from cpid._store.blocks import plan_blocks
from tests.cases import AVX2, MANY, REFERENCE, coin, problem

_SPECS = Path(__file__).parents[1] / "sweeps"
_ROUNDS = 3
_UNIT = """
import numba

@numba.njit
def add_up(n):
    total = 0
    for k in range(n):
        total += k
    return total

add_up(9)
"""


class _Kind(NamedTuple):
    name: str
    problem: cpid.Problem
    grid: dict[str, Any]
    step: int
    """The script's grid of beliefs has steps of 1 over this. It is 0 where no grid would do."""
    every: int
    """The script does only one configuration in so many."""
    rtol: float = 1e-3

    def spec(self, *, whole: bool = True) -> Spec:
        tables = {"problem": self.problem.to_dict(), "solve": {"rtol": self.rtol}}
        return Spec.load(tables | {"grid": self.grid if whole else {}})


def _even(start: float, stop: float, num: int) -> dict[str, float]:
    return {"start": start, "stop": stop, "num": num}


_COSTS = {"c": _even(0.5, 2, 10), "false_alarm": _even(10, 50, 10)}
_FEW_COSTS = {"c": [0.5, 1, 2], "false_alarm": [20, 50, 100], "misidentification": [5, 10, 20]}
_CLOSE_COSTS = {"false_alarm": _even(34, 48, 4), "misidentification": _even(17, 24, 3)}
_FIG2B, _NORMAL, _FIG5 = (REFERENCE[name][0] for name in ("fig2b", "normal_up_down", "fig5"))
_COINS = problem(30, 10, map(coin, (0.5, 0.8, 0.25)))
_KINDS = (
    _Kind("1,000 costs", _FIG2B, _COSTS | {"misidentification": _even(3, 16, 10)}, 100, 67),
    _Kind("300 priors", _FIG2B, {"p": _even(0.03, 0.1, 20), "nu_1": _even(0.1, 0.9, 15)}, 100, 23),
    _Kind("27 costs, normal laws", _NORMAL, _FEW_COSTS, 200, 13),
    _Kind("100 chances of a coin", _COINS, {"f1_prob": _even(0.65, 0.9, 100)}, 100, 33),
    _Kind("8 means of a normal law", _NORMAL, {"f1_mean": _even(0.8, 1.5, 8)}, 200, 8),
    _Kind("12 costs, three alternatives", _FIG5, _CLOSE_COSTS, 50, 6, 0.01),
    _Kind("4 costs, sampled", MANY["m5_symbols"][0], {"false_alarm": _even(34, 48, 4)}, 0, 1, 0.02),
)


def speed() -> None:
    """With AVX2, which most machines have, even if this processor has more."""
    heading("Sweep, for each configuration", *COLUMNS)
    with _avx2():
        for kind, (ours, theirs) in zip(_KINDS, alone(_sweeps), strict=True):
            row(kind.name, ours, *((theirs, theirs / ours) if kind.step else ("", "")))


def compiling() -> None:
    heading("From an empty compile cache", "Seconds", "Unit, s", "Units")
    with _avx2(), _one_core():
        took, solving, unit = _first_minute()
    row("`cpid run sweeps/paper.toml --no-prefect`", took, unit, took / unit)
    row("then `cpid solve` of sweeps/shiryaev.toml", solving, unit, solving / unit)


def _avx2() -> Any:
    """For the processes that this one starts."""
    from cpid._jit.compiler import INSTRUCTIONS

    return patch.dict(os.environ, AVX2 if INSTRUCTIONS == "AVX-512" else {})


def phases() -> None:
    """Where a configuration's milliseconds go, with no cluster or store."""
    names = "Anchors", "Solving", "Simulating", "V, gamma and the rest"
    heading("Sweep, ms for each configuration", *names, "Share in kernels")
    for kind in _KINDS:
        _phases(kind.spec(whole=False))
        *times, in_kernels = _phases(kind.spec())
        row(kind.name, *times, f"{in_kernels / sum(times):.0%}")


def _phases(spec: Spec) -> list[float]:
    spent: dict[str, float] = defaultdict(float)

    def timed(owner: Any, name: str) -> Any:
        function = getattr(owner, name)

        def call(*arguments: Any, **named: Any) -> Any:
            start, result = time.perf_counter(), function(*arguments, **named)
            spent[name] += 1e3 * (time.perf_counter() - start) / spec.grid.size
            return result

        return patch.object(owner, name, call)

    blocks, steps = plan_blocks(spec), ("evaluate", "solve_configuration", "simulate_together")
    forget_anchors()
    with ExitStack() as timers:
        for place in (*((evaluate, s) for s in steps), (Refinement, "lead"), (_Kernel, "__call__")):
            timers.enter_context(timed(*place))
        for block in range(len(blocks)):
            evaluate.evaluate(spec, blocks.indices(block), print)
    whole, solving, simulating = (spent[name] for name in steps)
    rest = whole - solving - simulating
    return [spent["lead"], solving - spent["lead"], simulating, rest, spent["__call__"]]


@contextmanager
def _one_core() -> Iterator[None]:
    """For this process and those that it starts."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _sweeps() -> list[Any]:
    """For each kind: the median seconds of cpid on a warm worker, and of the script."""
    found = []
    with tempfile.TemporaryDirectory() as folder, local_pool(1) as pool:

        def each(spec: Spec) -> float:
            pool.client.run(forget_anchors)
            options = Options(scheduler=pool.client, progress=False)
            with Job(spec, tempfile.mkdtemp(dir=folder), options) as job:
                progress = job.run()
            assert not progress.failed and not progress.cautions()
            return job.worker_seconds / spec.grid.size

        for kind in _KINDS:
            each(kind.spec(whole=False))
            # They take turns, so that a busy spell hits them alike.
            rounds = [[each(kind.spec()), _by_script(kind)] for _ in range(_ROUNDS)]
            found.append(np.median(rounds, 0).tolist())
    return found


def _by_script(kind: _Kind) -> float:
    grid = kind.spec().grid
    indices = list(np.ndindex(grid.shape))[:: kind.every] if kind.step else []
    problems = [_binned(grid.problem(index)) for index in indices]
    start = time.perf_counter()
    for each in problems:
        by_script(each, kind.step)
    return (time.perf_counter() - start) / max(len(problems), 1)


def _binned(given: cpid.Problem) -> cpid.Problem:
    """The script takes categorical laws only, so it gets continuous ones in 32 bins."""
    if given._space.discrete:
        masses = given._space.alphabet[1].T.tolist()
    else:
        edges = np.concatenate([[-np.inf], np.linspace(-4, 4, 31), [np.inf]])
        masses = [np.diff(law.cdf(edges)).tolist() for law in given._space.frozen]
    return given.replace(regimes=[{"family": "categorical", "probs": f} for f in masses])


def _first_minute() -> list[float]:
    """The seconds of a first sweep, of a first solve with another M, and of the unit."""

    def python(*arguments: object) -> float:
        command = [sys.executable, *map(str, arguments)]
        run = lambda: subprocess.run(command, check=True, capture_output=True)  # noqa: E731
        return seconds(run, repeats=1)[0]

    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        units, store = [python("-c", _UNIT)], f"{folder}/store"
        took = python("-m", "cpid", "run", _SPECS / "paper.toml", "--store", store, "--no-prefect")
        units.append(python("-c", _UNIT))
        solving = python("-m", "cpid", "solve", _SPECS / "shiryaev.toml", "--select", "c=0.01")
        return [took, solving, float(np.mean([*units, python("-c", _UNIT)]))]

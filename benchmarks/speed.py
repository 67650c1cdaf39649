"""Each kind of sweep against the hand-written scripts, and the first minute, all on one core."""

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
from benchmarks.ratios import Script, columns, ratio_row, scripts
from benchmarks.timing import alone, heading, row, seconds
from cpid._cluster import evaluate
from cpid._cluster.job import Job
from cpid._cluster.local import local_pool
from cpid._cluster.options import Options
from cpid._jit import _Kernel
from cpid._solver.mesh.refine import Refinement
from cpid._spec.spec import Spec
from cpid._store.blocks import plan_blocks
from tests.cases import AVX2, REFERENCE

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
    case: str
    grid: dict[str, Any]
    step: int
    """The scripts' grid of beliefs has steps of 1 over this."""
    every: int
    """They do only one configuration in so many."""


def _even(start: float, stop: float, num: int) -> dict[str, float]:
    return {"start": start, "stop": stop, "num": num}


_COSTS = {"c": _even(0.5, 2, 10), "false_alarm": _even(10, 50, 10)}
_FEW_COSTS = {"c": [0.5, 1, 2], "false_alarm": [20, 50, 100], "misidentification": [5, 10, 20]}
_KINDS = (
    _Kind("1,000 costs", "fig2b", _COSTS | {"misidentification": _even(3, 16, 10)}, 100, 67),
    _Kind("300 priors", "fig2b", {"p": _even(0.03, 0.1, 20), "nu_1": _even(0.1, 0.9, 15)}, 100, 23),
    _Kind("27 costs, normal laws", "normal_up_down", _FEW_COSTS, 200, 13),
)


def speed() -> None:
    """With this processor's vectors, and with AVX2 alone if it has more."""
    from cpid._jit.compiler import INSTRUCTIONS

    settings = {INSTRUCTIONS: {}} | ({"AVX2": AVX2} if INSTRUCTIONS == "AVX-512" else {})
    heading("Sweep, for each configuration", "Vectors", *columns())
    for name, variables in settings.items():
        with patch.dict(os.environ, variables):
            for kind, (ours, *theirs) in zip(_KINDS, alone(_sweeps), strict=True):
                ratio_row([kind.name, name], ours, theirs)
    heading("From an empty compile cache", "Vectors", "Seconds", "Unit, s", "Units")
    for name, variables in settings.items():
        with patch.dict(os.environ, variables), _one_core():
            took, solving, unit = np.median([_first_minute() for _ in range(_ROUNDS)], 0)
        row("`cpid run sweeps/paper.toml --no-prefect`", name, took, unit, took / unit)
        row("then `cpid solve` of sweeps/shiryaev.toml", name, solving, unit, solving / unit)


def phases() -> None:
    """Where a configuration's milliseconds go, on every fifth block, with no cluster or store."""
    names = "Earlier rounds", "Last round", "Simulating", "V, gamma and the rest"
    heading("Sweep, ms for each configuration", *names, "Share in kernels")
    for kind in _KINDS:
        spec = Spec.load({"problem": REFERENCE[kind.case][0].to_dict(), "grid": kind.grid})
        *times, in_kernels = min((_phases(spec) for _ in range(1 + _ROUNDS)), key=sum)
        row(kind.name, *times, f"{in_kernels / sum(times):.0%}")


def _phases(spec: Spec) -> list[float]:
    spans: dict[str, list[tuple[float, float]]] = defaultdict(list)

    def timed(owner: Any, name: str) -> Any:
        function = getattr(owner, name)

        def call(*arguments: Any, **named: Any) -> Any:
            start, result = time.perf_counter(), function(*arguments, **named)
            spans[name].append((start, time.perf_counter()))
            return result

        return patch.object(owner, name, call)

    blocks, steps = plan_blocks(spec), ("evaluate", "solve_configuration", "simulate_together")
    with ExitStack() as timers:
        for place in (
            *((evaluate, s) for s in steps),
            (Refinement, "_solve"),
            (_Kernel, "__call__"),
        ):
            timers.enter_context(timed(*place))
        for block in range(0, len(blocks), 5):
            evaluate.evaluate(spec, blocks.indices(block), print)
    whole, solving, simulating, kernels = (np.diff(spans[n]).sum() for n in (*steps, "__call__"))
    rounds, ends = np.array(spans["_solve"])[:, 0], np.array(spans["solve_configuration"])[:, 1]
    last = (ends - rounds[rounds.searchsorted(ends) - 1]).sum()
    found = solving - last, last, simulating, whole - solving - simulating, kernels
    return [1e3 * float(each) / len(ends) for each in found]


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
    """For each kind: the median seconds of cpid on a warm worker, and of each script."""
    found = []
    with tempfile.TemporaryDirectory() as folder, local_pool(1) as pool:

        def each(spec: Spec) -> float:
            options = Options(scheduler=pool.client, progress=False)
            with Job(spec, tempfile.mkdtemp(dir=folder), options) as job:
                progress = job.run()
            assert not progress.failed and not progress.cautions()
            return job.worker_seconds / spec.grid.size

        for kind in _KINDS:
            problem = REFERENCE[kind.case][0].to_dict()
            each(Spec.load({"problem": problem}))
            spec = Spec.load({"problem": problem, "grid": kind.grid})
            # They take turns, so that a busy spell hits them alike.
            rounds = [
                [each(spec), *(_by_script(script, spec, kind) for script in scripts())]
                for _ in range(_ROUNDS)
            ]
            found.append(np.median(rounds, 0).tolist())
    return found


def _by_script(script: Script, spec: Spec, kind: _Kind) -> float:
    indices = list(np.ndindex(spec.grid.shape))[:: kind.every]
    problems = [_binned(spec.grid.problem(index)) for index in indices]
    start = time.perf_counter()
    for problem in problems:
        script.simulate(problem, script.solve(problem, kind.step))
    return (time.perf_counter() - start) / len(problems)


def _binned(problem: cpid.Problem) -> cpid.Problem:
    """The scripts take finite alphabets only, so they get continuous laws in 32 bins."""
    if problem._space.discrete:
        return problem
    edges = np.concatenate([[-np.inf], np.linspace(-4, 4, 31), [np.inf]])
    masses = (np.diff(law.cdf(edges)).tolist() for law in problem._space.frozen)
    return problem.replace(regimes=[{"family": "categorical", "probs": f} for f in masses])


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

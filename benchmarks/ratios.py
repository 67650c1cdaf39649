"""cpid against the baseline, side by side, warm, on one core."""

import math
import tempfile
from functools import partial
from typing import Any

import numpy as np

import cpid
from benchmarks import baseline
from benchmarks.timing import heading, row, seconds
from cpid._cluster.job import Job, Options
from cpid._run import execute
from cpid._sweep.spec import Spec
from tests.cases import PAPER, REFERENCE, table

solve = partial(cpid.solve, progress=False)
SWEEP: dict[str, Any] = {
    "problem": table(),
    "grid": {
        "c": {"start": 0.5, "stop": 2, "num": 10},
        "false_alarm": {"start": 10, "stop": 50, "num": 10},
        "misidentification": {"start": 3, "stop": 16, "num": 10},
    },
}


def solves() -> None:
    """One solve, and one simulation."""
    heading("Work", "Baseline's step", "Baseline, s", "cpid, s", "Ratio")
    ratios = []
    for name in PAPER:
        problem, lower, upper = REFERENCE[name]
        # The coarsest grid, in steps of 20, that comes within 1e-4 of R*.
        n = next(
            n
            for n in range(20, 999, 20)
            if baseline.solve(problem, n)[0] > (1 - 1e-4) * (lower + upper) / 2
        )
        ratios.append(_compare(f"{name} at rtol 2e-4", problem, n, 2e-4, 7))
    row("their geometric mean", "", "", "", math.prod(ratios) ** (1 / len(ratios)))
    _compare("fig5 at rtol 2e-3", REFERENCE["fig5"][0], 130, 2e-3, 3)
    _compare("rare_1e-4 at rtol 1e-3", REFERENCE["rare_1e-4"][0], 200, 1e-3, 1)
    problem = REFERENCE["fig2b"][0]
    solution, (_, grid, stops) = solve(problem), baseline.solve(problem, 100)
    cpid.simulate(solution, 100, progress=False)
    slow, fast = seconds(
        lambda: baseline.simulate(grid, stops, 100_000),
        lambda: cpid.simulate(solution, progress=False),
    )
    row("simulating fig2b, 100,000 paths", "1/100", slow, fast, slow / fast)


def _compare(work: str, problem: cpid.Problem, n: int, rtol: float, repeats: int) -> float:
    assert solve(problem, rtol).converged
    slow, fast = seconds(
        lambda: baseline.solve(problem, n), lambda: solve(problem, rtol), repeats=repeats
    )
    row(work, f"1/{n}", slow, fast, slow / fast)
    return slow / fast


def sweep() -> None:
    """A thousand configurations on one Dask worker, against the baseline on every 13th of them."""
    spec = Spec.load(SWEEP)
    problems = [spec.grid.problem(index) for index in list(np.ndindex(spec.grid.shape))[::13]]
    (slow,) = seconds(
        lambda: [baseline.simulate(*baseline.solve(p, 100)[1:], 100_000) for p in problems],
        repeats=1,
    )
    slow /= len(problems)
    with tempfile.TemporaryDirectory() as folder:
        execute(Job(Spec.load({"problem": table()}), f"{folder}/warm", Options()), prefect=False)
        job = Job(spec, f"{folder}/store", Options(workers=1, progress=False))
        (whole,) = seconds(lambda: execute(job, prefect=False), repeats=1)
    heading("Sweep of 1,000, for each configuration", "Baseline, s", "cpid, s", "Ratio")
    row(
        "on the worker, with writing",
        slow,
        job.worker_seconds / 1000,
        1000 * slow / job.worker_seconds,
    )
    row("the whole run, with starting the cluster", slow, whole / 1000, 1000 * slow / whole)


def quantecon() -> None:
    """QuantEcon's DiscreteDP on the baseline's grid."""
    heading("Case, step 1/100", "DiscreteDP, s", "its R*", "cpid at rtol 1e-3, s", "its R*")
    for name in ("fig2a", "fig2b"):
        problem = REFERENCE[name][0]
        theirs, ours = partial(baseline.solve_with_quantecon, problem, 100), partial(solve, problem)
        risks = theirs(), ours().risk
        slow, fast = seconds(theirs, ours, repeats=2)
        row(name, slow, f"{risks[0]:.5f}", fast, f"{risks[1]:.5f}")

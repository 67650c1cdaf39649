"""How the solver and the simulation fare on hard problems, warm, on one core."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import cpid
from benchmarks import timing
from benchmarks.timing import alone, heading, peak_bytes, row, seconds
from cpid._solver.mesh.solution import MeshSolution
from tests.cases import (
    MANY,
    REFERENCE,
    coin,
    normal,
    problem,
)

solve = partial(timing.solve, method="mesh")
simulate = partial(cpid.simulate, progress=False)
_COLUMNS = "rtol", "Width reached", "Nodes", "Seconds", "Peak GB"


def _measure(given: cpid.Problem, rtol: float) -> tuple[cpid.Solution, list[object]]:
    warnings.simplefilter("ignore", cpid.ConvergenceWarning)
    solve(given, rtol, max_work=0.05)
    start = time.perf_counter()
    solution = solve(given, rtol)
    took, peak = time.perf_counter() - start, peak_bytes() / 1e9
    width = 1 - solution.risk_lower / solution.risk_upper
    assert isinstance(solution, MeshSolution)
    return solution, [f"{rtol:g}", f"{width:.2g}", f"{len(solution._mesh):,}", took, peak]


def _cells(given: cpid.Problem, rtol: float) -> list[object]:
    return _measure(given, rtol)[1]


def cases() -> None:
    """The reference cases, and some that are harder."""
    plane = [
        {"family": "multivariate_normal", "mean": m, "cov": [[1, 0.3], [0.3, 1]]}
        for m in ([0, 0], [1, 0], [0, 1])
    ]
    harder = {
        "p = 1e-6, costs 1e6": problem(1e6, 1e6, p0=0, p=1e-6),
        "coins 0.5 and 0.505, p = 1e-5": problem(1e5, 0, [coin(0.5), coin(0.505)], p0=0, p=1e-5),
        "coins 0.5, 0.53 and 0.47, p = 1e-3": problem(
            1e4, 1e4, map(coin, (0.5, 0.53, 0.47)), p0=0, p=1e-3
        ),
        "normal, moves of 0.25 sd, p = 1e-3": problem(
            1000, 100, map(normal, (0, 0.25, -0.25)), p0=0, p=1e-3
        ),
        "normal, M = 3": problem(regimes=[normal(0), normal(1), normal(-1), normal(0, 2)], p=0.01),
        "two normal variables, M = 2": problem(regimes=plane),
    }
    heading("Case", *_COLUMNS)
    for name, given in ({name: case[0] for name, case in REFERENCE.items()} | harder).items():
        row(name, *alone(_cells, given, 1e-3))


def rtol() -> None:
    heading("Case", *_COLUMNS)
    for name, rtols in (
        ("shiryaev", (1e-3, 1e-5, 1e-7)),
        ("fig2b", (1e-2, 1e-3, 1e-4, 1e-5)),
        ("fig5", (1e-1, 1e-2, 1e-3)),
    ):
        for each in rtols:
            row(name, *alone(_cells, REFERENCE[name][0], each))


def cores() -> None:
    """One large piece of work, on one core and on all."""

    def on(threads: int, work: Callable[[], object]) -> None:
        with patch.dict(os.environ, NUMBA_NUM_THREADS=str(threads)):
            work()

    count, spreads = len(os.sched_getaffinity(0)), [normal(0), normal(0, 2), normal(1)]
    fig2b = solve(REFERENCE["fig2b"][0])
    heading("Work", "One core, s", f"{count} cores, s", "Ratio")
    for name, work in {
        "simulating fig2b, 2,000,000 paths": partial(simulate, fig2b, 2 * 10**6),
        "solving normal_up_down": partial(solve, REFERENCE["normal_up_down"][0]),
        "solving a change of mean or of spread": partial(solve, problem(regimes=spreads, p=0.01)),
        "solving fig5": partial(solve, REFERENCE["fig5"][0]),
    }.items():
        one, every = seconds(partial(on, 1, work), partial(on, count, work), repeats=4)
        row(name, one, every, one / every)


def alternatives() -> None:
    """How a mesh scales in M."""
    five = MANY["m5_symbols"][0]
    runs = {
        "M = 4, 4 symbols": (
            five.replace(regimes=five.regimes[:5], false_alarm=40, misidentification=20),
            0.02,
        ),
        "M = 5, 4 symbols": (five, 0.05),
        "M = 5, normal": (MANY["m5_normal"][0], 0.05),
    }
    heading("Problem", *_COLUMNS)
    for name, (given, each) in runs.items():
        row(name, *alone(_cells, given, each))


def simulation() -> None:
    """What the variance-reduced estimates gain, and rare events."""
    heading(
        "Case, 100,000 paths", "Seconds", "s.e. of risk", "s.e. of reduced_risk", "Variance ratio"
    )
    for name in (
        "fig2a",
        "fig2b",
        "fig5",
        "rare_1e-3",
        "poisson",
        "shiryaev_normal",
        "normal_up_down",
    ):
        solution = solve(REFERENCE[name][0])
        outcome = simulate(solution)
        (took,) = seconds(partial(simulate, solution), repeats=2)
        row(
            name,
            took,
            outcome.risk_se,
            outcome.reduced_risk_se,
            f"{(outcome.risk_se / outcome.reduced_risk_se) ** 2:,.0f}",
        )
    heading("Rare events", "Seconds", "Estimate", "s.e.")
    for work, given, options, key in (
        (
            "risk at p = 1e-5, to a reduced s.e. of 0.05",
            problem(1000, 100, p0=0, p=1e-5),
            {"reduced_standard_error": 0.05},
            "reduced_risk",
        ),
        (
            "risk at p = 1e-5, 10,000 paths",
            problem(1000, 100, p0=0, p=1e-5),
            {"paths": 10_000},
            "risk",
        ),
        (
            "false-alarm rate at a cost of 6e6, 100,000 paths",
            problem(6e6, 20),
            {},
            "reduced_false_alarm_rate",
        ),
    ):
        solution, start = solve(given), time.perf_counter()
        outcome = simulate(solution, **options)
        row(
            work,
            time.perf_counter() - start,
            f"{getattr(outcome, key):.5g}",
            getattr(outcome, f"{key}_se"),
        )

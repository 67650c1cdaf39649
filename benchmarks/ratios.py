"""cpid against hand-written scripts, side by side, warm, on one core."""

import os
import runpy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import cpid
from benchmarks import baseline
from benchmarks.timing import heading, row, seconds
from tests.cases import PAPER, REFERENCE

_PATHS = 100_000

solve = partial(cpid.solve, progress=False)


class Script(NamedTuple):
    """A way to do without cpid."""

    name: str
    solve: Callable[[cpid.Problem, int], Any]
    simulate: Callable[[cpid.Problem, Any], float]


def scripts() -> list[Script]:
    found = [
        Script("Tuned", baseline.solve, lambda _, solved: baseline.simulate(*solved[1:], _PATHS))
    ]
    if path := os.environ.get("CPID_PLAIN_SCRIPT"):
        plain = runpy.run_path(path)

        def spelled(problem: cpid.Problem) -> dict[str, Any]:
            return problem.to_dict() | {"nu": problem.nu}

        found.append(
            Script(
                "Plain",
                lambda problem, n: plain["solve"](spelled(problem), n),
                lambda problem, solved: plain["simulate"](spelled(problem), solved[1], _PATHS),
            )
        )
    return found


def columns() -> list[str]:
    return ["cpid, s", *(f"{s.name}{unit}" for s in scripts() for unit in (", s", ", ratio"))]


def ratio_row(work: list[str], ours: float, theirs: list[float]) -> None:
    row(*work, ours, *(cell for slow in theirs for cell in (slow, slow / ours)))


def solves() -> None:
    """One solve, and one simulation."""
    heading("Work", "Scripts' step", *columns())
    times = []
    for name in PAPER:
        problem, lower, upper = REFERENCE[name]
        # The coarsest grid, in steps of 20, that comes within 1e-4 of R*.
        n = next(
            n
            for n in range(20, 999, 20)
            if baseline.solve(problem, n)[0] > (1 - 1e-4) * (lower + upper) / 2
        )
        times.append(_compare(f"{name} at rtol 2e-4", problem, n, 2e-4, 7))
    ours, *theirs = np.exp(np.log(times).mean(0))
    ratio_row(["their geometric mean", ""], ours, theirs)
    _compare("fig5 at rtol 2e-3", REFERENCE["fig5"][0], 130, 2e-3, 5)
    _compare("rare_1e-4 at rtol 1e-3", REFERENCE["rare_1e-4"][0], 200, 1e-3, 1)
    problem = REFERENCE["fig2b"][0]
    ours, *theirs = seconds(
        partial(cpid.simulate, solve(problem), _PATHS, progress=False),
        *(partial(s.simulate, problem, s.solve(problem, 100)) for s in scripts()),
    )
    ratio_row(["simulating fig2b, 100,000 paths", "1/100"], ours, theirs)


def _compare(work: str, problem: cpid.Problem, n: int, rtol: float, repeats: int) -> list[float]:
    assert solve(problem, rtol).converged
    theirs = (partial(script.solve, problem, n) for script in scripts())
    times = seconds(partial(solve, problem, rtol), *theirs, repeats=repeats)
    ratio_row([work, f"1/{n}"], times[0], times[1:])
    return times


def quantecon() -> None:
    """QuantEcon's DiscreteDP on the baseline's grid."""
    heading("Case, step 1/100", "DiscreteDP, s", "its R*", "cpid at rtol 1e-3, s", "its R*")
    for name in ("fig2a", "fig2b"):
        problem = REFERENCE[name][0]
        theirs, ours = partial(baseline.solve_with_quantecon, problem, 100), partial(solve, problem)
        risks = theirs(), ours().risk
        slow, fast = seconds(theirs, ours, repeats=2)
        row(name, slow, f"{risks[0]:.5f}", fast, f"{risks[1]:.5f}")

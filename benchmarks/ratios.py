"""cpid against a hand-written script, side by side, warm, on one core."""

from functools import partial

import numpy as np

import cpid
from benchmarks import baseline
from benchmarks.timing import heading, row, seconds, solve
from tests.cases import PAPER, REFERENCE

_PATHS = 100_000

COLUMNS = "cpid, s", "Script, s", "Ratio"


def by_script(problem: cpid.Problem, step: int) -> None:
    baseline.simulate(*baseline.solve(problem, step)[1:], _PATHS)


def solves() -> None:
    """One solve, and one simulation."""
    heading("Work", "Script's step", *COLUMNS)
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
    ours, theirs = np.exp(np.log(times).mean(0))
    row("their geometric mean", "", ours, theirs, theirs / ours)
    _compare("fig5 at rtol 2e-3", REFERENCE["fig5"][0], 130, 2e-3, 5)
    _compare("rare_1e-4 at rtol 1e-3", REFERENCE["rare_1e-4"][0], 200, 1e-3, 1)
    problem = REFERENCE["fig2b"][0]
    ours, theirs = seconds(
        partial(cpid.simulate, solve(problem), _PATHS, progress=False),
        partial(baseline.simulate, *baseline.solve(problem, 100)[1:], _PATHS),
    )
    row("simulating fig2b, 100,000 paths", "1/100", ours, theirs, theirs / ours)


def _compare(work: str, problem: cpid.Problem, n: int, rtol: float, repeats: int) -> list[float]:
    assert solve(problem, rtol).converged
    both = partial(solve, problem, rtol), partial(baseline.solve, problem, n)
    ours, theirs = seconds(*both, repeats=repeats)
    row(work, f"1/{n}", ours, theirs, theirs / ours)
    return [ours, theirs]


def quantecon() -> None:
    """QuantEcon's DiscreteDP on the baseline's grid."""
    heading("Case, step 1/100", "DiscreteDP, s", "its R*", "cpid at rtol 1e-3, s", "its R*")
    for name in ("fig2a", "fig2b"):
        problem = REFERENCE[name][0]
        theirs, ours = partial(baseline.solve_with_quantecon, problem, 100), partial(solve, problem)
        risks = theirs(), ours().risk
        slow, fast = seconds(theirs, ours, repeats=2)
        row(name, slow, f"{risks[0]:.5f}", fast, f"{risks[1]:.5f}")

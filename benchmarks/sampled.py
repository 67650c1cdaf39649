"""The sampled method: its brackets, its rules, and how often a bracket misses R*."""

import time
import warnings
from functools import partial

import numpy as np

import cpid
from benchmarks.timing import alone, heading, peak_bytes, row
from tests.cases import (
    HIDDEN,
    MANY,
    REFERENCE,
    dirichlet,
    normal,
    normals,
    problem,
    random_small,
    slow_mixing,
)

solve = partial(cpid.solve, method="sampled", progress=False)
_COLUMNS = "Bracket", "Width", "Seconds", "Peak GB", "Gain over a threshold"
_PATHS = 10_000


def _against_threshold(solution: cpid.Solution) -> list[str]:
    """How much more the best threshold on a posterior costs, on the same paths."""
    found = cpid.compare_rules(solution, ["posterior"], _PATHS, progress=False)
    (own, other), error = found.risk.values, found.risk_paired_se.values[1]
    return [f"{other - own:.2f} ± {error:.2f}"]


def _measure(given: cpid.Problem, rtol: float) -> list[object]:
    warnings.simplefilter("ignore", cpid.ConvergenceWarning)
    solve(given, 0.5, 1, max_work=0.01)  # loads the kernels
    start = time.perf_counter()
    solution = solve(given, rtol)
    took, peak = time.perf_counter() - start, peak_bytes() / 1e9
    low, high = solution.risk_lower, solution.risk_upper
    cells = f"{low:.2f} to {high:.2f}", f"{1 - low / high:.2%}", f"{took:.1f}", f"{peak:.2f}"
    return [*cells, *_against_threshold(solution)]


def _table(runs: dict[str, tuple[cpid.Problem, float]]) -> None:
    heading("Case", "rtol", *_COLUMNS)
    for name, (given, rtol) in runs.items():
        row(name, f"{rtol:g}", *alone(_measure, given, rtol))


def sampled() -> None:
    runs = {name: (case[0], 0.01) for name, case in (MANY | HIDDEN).items()}
    _table(runs | {"M = 100, 16 symbols": (dirichlet(100, 16), 0.01)})


def rare() -> None:
    """The same with p = 0.001, and false alarms that cost ten times as much."""
    runs = {"rare_1e-3": (REFERENCE["rare_1e-3"][0], 0.02)}
    for name, (given, *_) in (MANY | HIDDEN).items():
        table = given.to_dict() | {"p": 1e-3, "p0": 0, "false_alarm": 10 * given.a.max()}
        if name == "wear_out":
            first = table["regimes"][0]
            first["advance"], first["states"][-1]["p"] = 0.003, 0.003
        runs[name] = cpid.Problem.from_dict(table), 0.02
    _table(runs)


def states() -> None:
    """Alternatives that set in over three states each, with means from 1 to 6 either way."""
    runs = {}
    for m in (6, 24, 100):
        means = np.linspace(1, 6, m) * (-1) ** np.arange(m)
        onsets = [normals(x / 3, 2 * x / 3, x, advance=0.3) for x in means]
        runs[f"{3 * m + 1} states"] = problem(regimes=[normal(0), *onsets], p=0.02), 0.02
    _table(runs)


def coverage() -> None:
    """Random small problems, with little work, against the mesh's proofs and a simulation."""
    warnings.simplefilter("ignore", cpid.ConvergenceWarning)
    misses = "Lower too high", "Upper too low", "Rule's risk outside"
    heading("Problems", *misses, "Median width", "90th centile", "Mesh's median")
    kinds = ("of all kinds", random_small, 100), ("that mix slowly", slow_mixing, 100)
    for name, draw, count in kinds:
        found = np.array([_covers(*draw(seed), seed) for seed in range(count)])
        shares = *np.quantile(found[:, 3], [0.5, 0.9]), np.median(found[:, 4])
        row(f"{count} {name}", *found[:, :3].sum(0).astype(int), *(f"{x:.2%}" for x in shares))


def _covers(given: cpid.Problem, horizon: int | None, seed: int) -> list[float]:
    proven = solve(given, 1e-3, horizon, method="mesh", max_work=0.1)
    found = solve(given, 0.02, horizon, seed=seed, max_work=0.25)
    own, low, high = cpid.simulate(found, 2000, progress=False), found.risk_lower, found.risk_upper
    margin = 4 * own.reduced_risk_se + 1e-9 * high
    return [
        low > proven.risk_upper * (1 + 1e-9),
        high < proven.risk_lower * (1 - 1e-9),
        not low - margin <= own.reduced_risk <= high + margin,
        1 - low / high,
        1 - proven.risk_lower / proven.risk_upper,
    ]

"""The sampled method: its brackets, its rules, and how often a bracket misses R*."""

import time
import warnings
from functools import partial

import numpy as np

import cpid
from benchmarks.timing import alone, heading, peak_bytes, row
from cpid._model.rule import NO_HORIZON
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.optimal import OptimalRules
from cpid._simulation.plan import Plan
from cpid._simulation.simulate import tally_range
from cpid._simulation.usual import UsualRule, tune_threshold
from tests.cases import HIDDEN, MANY, REFERENCE, dirichlet, normal, normals, problem, random_small

solve = partial(cpid.solve, method="sampled", progress=False)
_COLUMNS = "Bracket", "Width", "Seconds", "Peak GB", "Its rule's risk", "Best threshold's"
_PATHS = 10_000


def _against_threshold(solution: cpid.Solution) -> list[str]:
    """Mean posterior costs on the same paths. The threshold is tuned on others."""
    given, cap, quiet = solution.problem, Plan().cap(solution), Ticker(False)
    limits = _PATHS // 2, NO_HORIZON, cap, solution.risk_upper, quiet
    level = tune_threshold(given, Sampler(given._model, 0, stream=1), "posterior", *limits)
    rules = OptimalRules([solution], [cap]), UsualRule(given, "posterior", level, NO_HORIZON, cap)
    tallies = (tally_range(r.tally, Sampler(given._model, 0), 0, _PATHS, quiet) for r in rules)
    return [f"{tally[0].estimates()['reduced_risk']:.2f}" for tally in tallies]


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


def cases() -> None:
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


def coverage(count: int = 300) -> None:
    """Random small problems, with little work, against the mesh's proven brackets."""
    warnings.simplefilter("ignore", cpid.ConvergenceWarning)
    misses, widths, proven_widths = [0, 0], [], []
    for seed in range(count):
        given, horizon = random_small(seed)
        proven = solve(given, 1e-3, horizon, method="mesh", max_work=0.1)
        found = solve(given, 0.02, horizon, seed=seed, max_work=0.25)
        misses[0] += found.risk_lower > proven.risk_upper * (1 + 1e-9)
        misses[1] += found.risk_upper < proven.risk_lower * (1 - 1e-9)
        widths.append(1 - found.risk_lower / found.risk_upper)
        proven_widths.append(1 - proven.risk_lower / proven.risk_upper)
    heading(
        "Problems",
        "Lower too high",
        "Upper too low",
        "Median width",
        "90th centile",
        "Mesh's median",
    )
    shares = *np.quantile(widths, [0.5, 0.9]), np.median(proven_widths)
    row(count, *misses, *(f"{share:.2%}" for share in shares))

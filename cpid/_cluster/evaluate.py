"""Solve and simulate configurations. One that raises is marked failed and stops no other."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from cpid._model.lattice import lattice
from cpid._progress import Ticker
from cpid._simulation.compare import compare_on_paths
from cpid._simulation.screen import MOST_RULES
from cpid._simulation.simulate import simulate_together
from cpid._solver.budget import Budget
from cpid._solver.method import Method
from cpid._solver.solution import Solution
from cpid._solver.solve import solve_quietly
from cpid._spec.grid import Index
from cpid._spec.spec import Spec
from cpid._spec.variables import Found, Row, failure
from cpid._store.layout import to_row

# Solutions wait to be simulated together until they hold this many bytes.
_MOST_WAITING = 200 * 10**6
_lattice = lru_cache(maxsize=1)(lattice)


def solve_configuration(spec: Spec, index: Index) -> Solution:
    options = spec.solve
    budget = Budget(options.max_memory, options.max_work)
    method = Method(options.method, options.seed)
    return solve_quietly(spec.grid.problem(index), options.rtol, options.horizon, budget, method)


def evaluate(
    spec: Spec, indices: Sequence[Index], failed: Callable[[Index, str], None]
) -> dict[Index, Row]:
    """A row for each index; `failed` hears of each failure as it happens."""
    rows: dict[Index, Row] = {}
    waiting: dict[Index, Solution] = {}

    def fail(index: Index, error: Exception) -> None:
        rows[index] = failure(f"{type(error).__name__}: {error}"[:1000])
        failed(index, rows[index]["error"])

    def finish(solutions: dict[Index, Solution]) -> None:
        try:
            rows.update(zip(solutions, _rows(spec, list(solutions.values())), strict=True))
        except Exception as error:
            for index, solution in solutions.items():
                fail(index, error) if len(solutions) == 1 else finish({index: solution})

    for index in indices:
        try:
            waiting[index] = solve_configuration(spec, index)
        except Exception as error:
            fail(index, error)
        if len(waiting) == MOST_RULES or sum(s._memory for s in waiting.values()) > _MOST_WAITING:
            finish(waiting)
            waiting = {}
    finish(waiting)
    return rows


def _rows(spec: Spec, solutions: list[Solution]) -> list[Row]:
    points, plan = _lattice(spec.grid.first.M, spec.resolution or 1), spec.plan
    outcomes = [None] * len(solutions) if plan is None else simulate_together(solutions, plan)
    rows = []
    for solution, outcome in zip(solutions, outcomes, strict=True):
        rules = (
            compare_on_paths(solution, spec.rules, plan, Ticker(False))
            if plan and spec.rules
            else {}
        )
        v, gamma = (
            solution._value_and_gamma(points @ solution.problem._entries)
            if spec.resolution
            else (None, None)
        )
        rows.append(to_row(spec, Found(solution, v, gamma, outcome, rules)))
    return rows

"""Compute configurations' rows. One that raises is marked failed and stops no other.

Configurations for which a step has equal inputs take that step once: a solve, a fit, a simulation
or a replay. No step's result depends on what else is computed with it, so each row is a function
of its own configuration and the recordings.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from cpid._errors import SweepError
from cpid._model.lattice import lattice
from cpid._model.problem import Problem
from cpid._progress import Ticker
from cpid._simulation.compare import compare_on_paths
from cpid._simulation.screen import MOST_RULES
from cpid._simulation.simulate import simulate_together
from cpid._simulation.slices import corners
from cpid._solver.budget import Budget
from cpid._solver.method import Method
from cpid._solver.solution import Solution
from cpid._solver.solve import solve_quietly
from cpid._spec.configuration import Stated
from cpid._spec.grid import Index
from cpid._spec.spec import Spec
from cpid._spec.variables import Found, Row, failure
from cpid._store.layout import to_row

T = TypeVar("T")
# Solutions wait to be measured together until they hold this many bytes.
_MOST_WAITING = 200 * 10**6
_lattice = lru_cache(maxsize=1)(lattice)


class _Ready(NamedTuple):
    """A configuration whose rule is made, and not yet measured."""

    place: Index
    configuration: Any
    rule: Solution
    costs: Problem | None


def solve_configuration(configuration: Stated) -> Solution:
    options = configuration.solve
    budget = Budget(options.max_memory, options.max_work)
    method = Method(options.method, options.seed)
    return solve_quietly(configuration.problem, options.rtol, options.horizon, budget, method)


def evaluate(
    spec: Spec, indices: Sequence[Index], failed: Callable[[Index, str], None]
) -> dict[Index, Row]:
    """A row for each index; `failed` hears of each failure as it happens."""
    block, configurations = _Block(spec, failed), {}
    for index in indices:
        with block.failing([index]):
            configurations[index] = spec.configuration(index)
    for group in _grouped(configurations.items(), lambda pair: pair[1].basis):
        with block.failing([index for index, _ in group]):
            (block.train if spec.trained else block.solve)(group)
    block.measure()
    return block.rows


class _Block:
    def __init__(self, spec: Spec, failed: Callable[[Index, str], None]) -> None:
        self._spec, self._failed = spec, failed
        self.rows: dict[Index, Row] = {}
        self._waiting: list[_Ready] = []

    @contextmanager
    def failing(self, indices: Iterable[Index]) -> Iterator[None]:
        try:
            yield
        except SweepError:
            raise  # A recording has changed or gone, which is no fault of a configuration.
        except Exception as error:
            for index in indices:
                self.rows[index] = failure(f"{type(error).__name__}: {error}"[:1000])
                self._failed(index, self.rows[index]["error"])

    def solve(self, group: list[tuple[Index, Any]]) -> None:
        spec, found = self._spec, Found(solution := solve_configuration(group[0][1]))
        if spec.resolution:
            beliefs = _lattice(solution.problem.M, spec.resolution) @ corners(solution)
            found = Found(solution, *solution._value_and_gamma(beliefs))
        row = to_row(spec, found, "", "solution", "lattice", "slices")
        self.rows |= {index: dict(row) for index, _ in group}
        self._waiting += [_Ready(*pair, solution, solution.problem) for pair in group]
        solutions = _rules(self._waiting)
        if len(solutions) == MOST_RULES or sum(s._memory for s in solutions) > _MOST_WAITING:
            self.measure()

    def train(self, group: list[tuple[Index, Any]]) -> None:
        from cpid._recorded import training

        spec, fitted = self._spec, training.fit_configuration(self._spec, group[0][1])
        for index, configuration in group:
            with self.failing([index]):
                found = training.decide(fitted, configuration)
                rule, self.rows[index] = found.solution, to_row(spec, found, "", "training")
                costs = training.stated_costs(configuration, rule)
                if spec.held_out:
                    found = Found(rule, recorded=training.held_out(fitted, rule, costs))
                    self.rows[index] |= to_row(spec, found, "recorded")
                else:
                    self._waiting.append(_Ready(index, configuration, rule, costs))
        self.measure()

    def measure(self) -> None:
        """All that wait, together; or if that fails, each alone."""
        waiting, self._waiting = self._waiting, []
        try:
            if len(waiting) > 1:
                return self._measure(waiting)
        except SweepError:
            raise
        except Exception:
            pass
        for ready in waiting:
            with self.failing([ready.place]):
                self._measure([ready])

    def _measure(self, waiting: list[_Ready]) -> None:
        if self._spec.plan:
            memos: dict[int, dict[Any, Any]] = {}
            for group in _grouped(waiting, lambda ready: ready.configuration.plan):
                self._simulate(group, memos)
        if self._spec.data:
            from cpid._recorded.replay import observed_by

            for group in _grouped(waiting, lambda ready: observed_by(ready.rule)):
                self._replay(group)

    def _replay(self, group: list[_Ready]) -> None:
        from cpid._recorded.replay import replay_rules

        alike = _grouped(group, lambda ready: id(ready.rule))
        rules, costs = [own[0].rule for own in alike], [own[0].costs for own in alike]
        for own, recorded in zip(alike, replay_rules(self._spec, rules, costs), strict=True):
            row = to_row(self._spec, Found(own[0].rule, recorded=recorded), "recorded")
            for ready in own:
                self.rows[ready.place] |= row

    def _simulate(self, group: list[_Ready], memos: dict[int, dict[Any, Any]]) -> None:
        plan, solutions = group[0].configuration.plan, _rules(group)
        outcomes = dict(zip(map(id, solutions), simulate_together(solutions, plan), strict=True))
        for index, configuration, rule, _ in group:
            found = Found(rule, outcome=outcomes[id(rule)])
            if rivals := configuration.made_rules():
                memo = memos.setdefault(id(rule), {})
                found = found._replace(
                    rules=compare_on_paths(rule, rivals, plan, Ticker(False), memo)
                )
            self.rows[index] |= to_row(self._spec, found, "outcome", "rules")


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _rules(waiting: list[_Ready]) -> list[Solution]:
    """Each once."""
    return list({id(ready.rule): ready.rule for ready in waiting}.values())

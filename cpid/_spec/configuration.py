"""A configuration: all that decides one row of a store, beside the recordings.

Its `basis` is the slow part, a solve or a fit, which configurations with an equal one share.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._model.validation import Number, Positive, Table, Whole, number, validate
from cpid._simulation.plan import (
    MOST_PATHS,
    USUAL_RULES,
    Plan,
    read_rules,
    read_truth,
    true_problem,
)
from cpid._solver.budget import MAX_MEMORY, MAX_WORK
from cpid._solver.method import MOST_SEED
from cpid._spec.axes import DECISION_KEYS, SIMULATION_AXES, TRUTH, configure, parts_of, value_in
from cpid._spec.own import IMPORT_PATH, make


class SolveOptions(Table):
    rtol: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    horizon: Annotated[Whole, Field(ge=0, le=10**15)] | None = None
    method: Literal["auto", "mesh", "sampled"] = "auto"
    seed: Annotated[Whole, Field(ge=0, le=MOST_SEED)] = 0
    max_memory: Positive = MAX_MEMORY
    max_work: Positive = MAX_WORK


class SimulateOptions(Table):
    paths: Annotated[Whole, Field(ge=0, le=MOST_PATHS)] | None = None
    seed: Annotated[Whole, Field(ge=0, le=MOST_SEED)] = 0
    standard_error: Positive | None = None
    reduced_standard_error: Positive | None = None
    max_steps: Whole | None = None
    change_time: Whole | None = None
    run_length: Any = None
    false_alarm_rate: Any = None
    truth: Any = None
    rules: Any = None


class OwnRule(NamedTuple):
    source: str
    arguments: dict[str, Any]


Rules = dict[str, float | OwnRule | None]
"""By name, a usual rule's threshold if it is given, or the user's own rule."""


def read_spec_rules(given: Any) -> Rules:
    """As `read_rules`, but a rule of the user's own is a name to import later."""
    if isinstance(given, str | list):
        listed = [given] if isinstance(given, str) else map(str, given)
        paths = {name: IMPORT_PATH.fullmatch(name) for name in listed}
        given = {path[2] if path else x: x if path else None for x, path in paths.items()}
    if not isinstance(given, Mapping | None):
        raise InputError("simulate.rules: must list rules by name")
    rules: Rules = {}
    for name, value in (given or {}).items():
        table = dict(value) if isinstance(value, Mapping) else {"import": value}
        source = table.pop("import", None)
        if isinstance(source, str) and IMPORT_PATH.fullmatch(source):
            rules[name] = OwnRule(source, table)
        elif name in USUAL_RULES or isinstance(value, int | float | None) or value == "tuned":
            rules |= read_rules({name: value}, "simulate.rules")
        else:
            raise InputError(
                f'simulate.rules.{name}: a rule of your own must be "module:Name", or '
                '{ import = "module:Name" } with its arguments'
            )
    return rules


def rule_axes(rules: Rules) -> dict[str, tuple[str, str]]:
    """For each axis that changes a rule, the rule's name and the argument's."""
    own = {name: rule.arguments for name, rule in rules.items() if isinstance(rule, OwnRule)}
    arguments = {name: ["threshold"] for name in USUAL_RULES} | own
    return {f"{name}_{key}": (name, key) for name, keys in arguments.items() for key in keys}


@dataclass(frozen=True)
class Stated:
    """A problem to solve, and how to simulate its rule."""

    problem: Problem
    solve: SolveOptions
    plan: Plan | None
    """None if the simulation is skipped."""
    truth: Any = field(compare=False)
    """As `simulate` takes it."""
    rules: Rules

    @classmethod
    def of(
        cls,
        base: Mapping[str, Any],
        solve: SolveOptions,
        plan: Plan | None,
        truth: Any,
        rules: Rules,
        settings: Mapping[str, Any],
    ) -> "Stated":
        problem, rules = configure(base, settings), dict(rules)
        if "horizon" in settings:
            solve = validate(SolveOptions, solve.model_dump() | {"horizon": settings["horizon"]})
        for axis, (name, key) in rule_axes(rules).items():
            if axis in settings and isinstance(rule := rules.get(name), OwnRule):
                rules[name] = rule._replace(arguments=rule.arguments | {key: settings[axis]})
            elif axis in settings:
                rules |= read_rules({name: settings[axis]}, "simulate.rules")
        if wrong := {k.removeprefix(TRUTH): v for k, v in settings.items() if k.startswith(TRUTH)}:
            table = true_problem(problem, truth, "simulate.truth").to_dict()
            try:
                truth = configure(table, wrong)
            except InputError as error:
                raise InputError(f"{TRUTH}{error}") from None
        changes = {key: settings[key] for key in SIMULATION_AXES if key in settings}
        if plan and (changes or truth is not None):
            true = read_truth(problem, truth, "simulate.truth")
            plan = plan._replace(**changes).checked()._replace(truth=true).checked("simulate.")
        return cls(problem, solve, plan, truth, rules)

    @property
    def basis(self) -> tuple[Problem, SolveOptions]:
        return self.problem, self.solve

    def made_rules(self) -> dict[str, Any]:
        """As `compare_rules` takes them. The user's own must have been loaded."""
        made = {k: make(*r) if isinstance(r, OwnRule) else r for k, r in self.rules.items()}
        return read_rules(made, "simulate.rules")

    def value(self, key: str) -> Any:
        """What an axis is here, if it is one number."""
        if key.startswith(TRUTH):
            return value_in(true_problem(self.problem, self.truth), key.removeprefix(TRUTH))
        if key == "horizon" or key in SIMULATION_AXES:
            return getattr(self.solve if key == "horizon" else self.plan, key, None)
        if key in (axes := rule_axes(self.rules)):
            rule = self.rules.get(axes[key][0])
            return rule.arguments[axes[key][1]] if isinstance(rule, OwnRule) else rule
        return value_in(self.problem, key)


@dataclass(frozen=True)
class Trained:
    """The arguments of `train`."""

    modelling: dict[str, Any]
    deciding: dict[str, Any]
    parts: dict[str, Any]
    """Single costs and weights, which are set once the recordings have shown the regimes."""

    @classmethod
    def of(cls, base: Mapping[str, Any], settings: Mapping[str, Any]) -> "Trained":
        parts = parts_of(settings)
        table = {**base, **{key: v for key, v in settings.items() if key not in parts}}
        for key, least in (("shift", 0), ("scale", 1)):
            if key in settings and not isinstance(settings[key], Mapping):
                table[key] = _resized(base.get(key), key, number(settings[key], key, above=least))
        deciding = {key: table.pop(key) for key in DECISION_KEYS if key in table}
        return cls(table, deciding, parts)

    @property
    def basis(self) -> str:
        return json.dumps(self.modelling)

    def value(self, key: str) -> Any:
        found = (self.modelling | self.deciding | self.parts).get(key)
        if isinstance(found, Mapping):
            sizes = {abs(x) if key == "shift" else max(x, 1 / x) for x in found.values()}
            return sizes.pop() if len(sizes) == 1 else None
        return None if isinstance(found, list) else found


def _resized(stated: Any, key: str, size: float) -> dict[str, float]:
    """Every stated shift, or scale, at this size and in its own direction."""
    if not (stated and isinstance(stated, Mapping)):
        raise InputError(
            f"{key}: sets the size of those under [train], such as {key} = {{ up = 3 }}"
        )
    given = {name: number(value, f"train.{key}.{name}") for name, value in stated.items()}
    if key == "shift":
        return {name: math.copysign(size, value) for name, value in given.items()}
    return {name: size if value >= 1 else 1 / size for name, value in given.items()}


Configuration = Stated | Trained

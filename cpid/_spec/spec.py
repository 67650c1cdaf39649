"""A spec, checked in full before any work starts."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictStr

from cpid._errors import InputError
from cpid._model.families import OwnLaw, to_regime
from cpid._model.lattice import default_resolution, lattice_size
from cpid._model.problem import Problem
from cpid._model.validation import Number, Positive, Table, Whole, validate
from cpid._simulation.plan import MOST_PATHS, Plan, read_rules, read_truth
from cpid._solver.budget import MAX_MEMORY, MAX_WORK
from cpid._solver.method import MOST_SEED, Method
from cpid._spec.axes import check_key
from cpid._spec.file import read_spec
from cpid._spec.grid import CASE, SAMPLE, Grid, read_grid
from cpid._spec.variables import RESERVED_NAMES, VARIABLES
from cpid._types import Floats

MOST_LATTICE_POINTS = 3_000_000
SpecLike = str | os.PathLike[str] | Mapping[str, Any]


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
    max_steps: Annotated[Whole, Field(ge=1, le=2**53)] | None = None
    truth: list[Any] | None = None
    rules: Any = None


class _Output(Table):
    resolution: Annotated[Whole, Field(ge=0, le=MOST_LATTICE_POINTS)] | None = None


class ClusterOptions(Table):
    """A cluster manager, and the arguments for its class."""

    kind: StrictStr
    workers: Annotated[Whole, Field(ge=1, le=100_000)] = 1
    host: StrictStr | None = None
    options: dict[str, Any] = Field(default_factory=dict)


class _Tables(Table):
    name: Annotated[StrictStr, Field(min_length=1, max_length=200)] | None = None
    problem: dict[str, Any]
    cases: list[dict[str, Any]] = Field(default_factory=list)
    grid: dict[str, Any] = Field(default_factory=dict)
    zip: dict[str, dict[str, Any]] = Field(default_factory=dict)
    sobol: dict[str, Any] | None = None
    solve: Any = Field(default_factory=dict)
    simulate: Any = Field(default_factory=dict)
    output: Any = Field(default_factory=dict)
    cluster: Any = None


@dataclass(frozen=True)
class Spec:
    name: str
    table: dict[str, Any]
    """As it was given, less [cluster], which affects no result and may hold secrets."""
    grid: Grid
    solve: SolveOptions
    simulate: SimulateOptions
    plan: Plan | None
    """None if the simulation is skipped."""
    rules: dict[str, float | None]
    resolution: int
    cluster: ClusterOptions | None

    @classmethod
    def load(cls, spec: SpecLike, *, seed: int | None = None) -> Self:
        """Read and check a user's spec; `seed` replaces its own."""
        if not isinstance(spec, Mapping | str | os.PathLike):
            raise InputError(f"spec: must be a path or a mapping, not {type(spec).__name__}")
        table = _plain(spec, "") if isinstance(spec, Mapping) else read_spec(spec)
        if seed is not None and isinstance(simulate := table.get("simulate", {}), dict):
            table["simulate"] = simulate | {"seed": seed}
        try:
            return cls._read(table, "sweep" if isinstance(spec, Mapping) else Path(spec).stem, None)
        except InputError as error:
            raise InputError(
                str(error) if isinstance(spec, Mapping) else f"{spec}: {error}"
            ) from None

    @classmethod
    def stored(cls, text: str, coordinates: Mapping[str, Floats]) -> Self:
        """The spec that a store records."""
        return cls._read(json.loads(text), "sweep", coordinates)

    @classmethod
    def _read(cls, table: dict[str, Any], name: str, stored: Mapping[str, Floats] | None) -> Self:
        tables = validate(_Tables, table)
        solve = validate(SolveOptions, tables.solve, "solve")
        simulate = validate(SimulateOptions, tables.simulate, "simulate")
        output = validate(_Output, tables.output, "output")
        cluster = (
            None if tables.cluster is None else validate(ClusterOptions, tables.cluster, "cluster")
        )
        for group in tables.zip:
            _check_group_name(group)
        grid = read_grid(
            tables.problem, tables.cases, tables.grid, tables.zip, tables.sobol, stored
        )
        if stored is None:
            grid.check()
        Method(solve.method).check(len(grid.first.start), "solve.method")
        m = grid.first.M
        resolution = default_resolution(m) if output.resolution is None else output.resolution
        if (points := lattice_size(m, resolution)) > MOST_LATTICE_POINTS:
            raise InputError(
                f"output.resolution: {resolution} gives {points:,} points with {m} alternatives; "
                f"the limit is {MOST_LATTICE_POINTS:,}"
            )
        if resolution and m > np.iinfo(VARIABLES["gamma"].dtype).max:
            raise InputError(f"output.resolution: must be 0 with as many as {m} alternatives")
        rules = read_rules(simulate.rules or (), "simulate.rules")
        name = tables.name or name
        kept = {"name": name} | {key: value for key, value in table.items() if key != "cluster"}
        return cls(
            name,
            kept,
            grid,
            solve,
            simulate,
            _plan(grid, simulate, rules),
            rules,
            resolution,
            cluster,
        )

    def settings(self) -> dict[str, Any]:
        """All that decides a configuration's results beside its problem, by key."""
        simulate = self.simulate.model_dump() | {"rules": list(self.rules.items())}
        simulate["paths"] = self.plan.most_paths if self.plan else 0
        return (
            {f"solve.{key}": value for key, value in self.solve.model_dump().items()}
            | {f"simulate.{key}": value for key, value in simulate.items()}
            | {"output.resolution": self.resolution}
        )

    def differences(self, other: "Spec") -> list[str]:
        """The keys in which two specs differ in a way that matters to results."""
        mine, theirs = (spec._layout() | spec.settings() for spec in (self, other))
        keys = [key for key in mine | theirs if not _same(mine.get(key), theirs.get(key))]
        return keys or ([] if self.grid.names == other.grid.names else ["the order of the axes"])

    def _layout(self) -> dict[str, Any]:
        layout = {f"problem.{key}": value for key, value in self.grid.base.items()}
        for dimension in self.grid.dimensions:
            layout |= {f"{dimension.place}.{key}": values for key, values in dimension.axes.items()}
            layout |= {"cases": list(dimension.cases.items())} if dimension.cases else {}
        return layout


def _same(one: Any, other: Any) -> bool:
    return bool(
        np.array_equal(one, other) if np.ndarray in (type(one), type(other)) else one == other
    )


def _check_group_name(name: str) -> None:
    try:
        check_key(name)
    except InputError:
        if re.fullmatch(r"[A-Za-z]\w{0,60}", name, re.ASCII) and name not in (
            CASE,
            SAMPLE,
            *RESERVED_NAMES,
        ):
            return
    raise InputError(f"zip.{name}: a group needs a plain name that no axis or variable has")


def _plan(grid: Grid, options: SimulateOptions, rules: Mapping[str, Any]) -> Plan | None:
    if options.paths == 0:
        if rules:
            raise InputError("simulate.rules: cannot be simulated with paths = 0")
        return None
    truth = None
    for _, index in grid.extremes() if options.truth is not None else ():
        truth = read_truth(grid.problem(index), options.truth, "simulate.truth")
    if truth and options.reduced_standard_error:
        raise InputError(
            "simulate.reduced_standard_error: there is no reduced estimate under another truth"
        )
    return Plan(**options.model_dump(exclude={"truth", "rules"}), truth=truth)


def _plain(value: Any, place: str) -> Any:
    """A spec from Python as JSON can hold it: arrays become lists, and SciPy's laws tables."""
    if (
        hasattr(value, "logpdf")
        or hasattr(value, "logpmf")
        or (
            isinstance(value, Mapping) and hasattr(value.get("law"), "support") and "p" not in value
        )
    ):
        if isinstance(regime := to_regime(value, place), OwnLaw):
            raise InputError(f"{place}: a sweep can record only the laws that scipy.stats names")
        return regime.to_dict()
    if hasattr(value, "to_dict") and not hasattr(value, "tolist"):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, f"{place}.{key}".lstrip(".")) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, f"{place}[{k}]") for k, item in enumerate(value)]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else str(value)


def read_problem(spec: SpecLike) -> Problem:
    """Read the `[problem]` of a spec, and ignore its axes.

    Args:
        spec: The path of a TOML file, or the same tables as a mapping.

    Returns:
        The problem.

    Examples:
        >>> cpid.read_problem(spec).names
        ('steady', 'low', 'high')
    """
    return Problem.from_dict(Spec.load(spec).grid.base)

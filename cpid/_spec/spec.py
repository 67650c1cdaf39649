"""A spec, checked in full before any work starts."""

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, StrictStr

from cpid._errors import InputError
from cpid._model.families import is_scipy_law, to_regime
from cpid._model.lattice import default_resolution, lattice_size
from cpid._model.problem import Problem
from cpid._model.validation import Table, Whole, validate
from cpid._simulation.plan import Plan
from cpid._solver.method import Method
from cpid._spec import own
from cpid._spec.axes import TRUTH, Axes, Shares
from cpid._spec.configuration import (
    Configuration,
    OwnRule,
    Rules,
    SimulateOptions,
    SolveOptions,
    Stated,
    Trained,
    read_spec_rules,
    rule_axes,
)
from cpid._spec.data import Data, Digests, find_recordings, read_data_table
from cpid._spec.file import read_spec
from cpid._spec.grid import CASE, SAMPLE, Grid, Index, read_grid
from cpid._spec.variables import RESERVED_NAMES, VARIABLES
from cpid._types import Floats

MOST_LATTICE_POINTS = 3_000_000
SpecLike = str | os.PathLike[str] | Mapping[str, Any]
# A store's copy of the spec also says, under this key, which files it was run on.
_INPUTS = "inputs"
_UNSTORED = ("cluster", "publish")
_OWN_CODE = re.compile(r"simulate\.rules.+|(train|grid|zip\..+|cases.+)\.model(\[\d+\])?")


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
    problem: dict[str, Any] | None = None
    data: dict[str, Any] | None = None
    train: dict[str, Any] | None = None
    cases: list[dict[str, Any]] = Field(default_factory=list)
    grid: dict[str, Any] = Field(default_factory=dict)
    zip: dict[str, dict[str, Any]] = Field(default_factory=dict)
    sobol: dict[str, Any] | None = None
    solve: Any = Field(default_factory=dict)
    simulate: Any = Field(default_factory=dict)
    output: Any = Field(default_factory=dict)
    cluster: Any = None
    publish: dict[str, Any] | None = None


@dataclass(frozen=True)
class Spec:
    name: str
    table: dict[str, Any]
    """As it was given, less [cluster] and [publish], which affect no result and may be secret."""
    folder: str
    """Where its relative paths start."""
    axes: Axes
    grid: Grid
    data: Data | None
    solve: SolveOptions
    simulate: SimulateOptions
    plan: Plan | None
    """Before any axis or truth changes it. None if nothing is simulated."""
    rules: Rules
    cluster: ClusterOptions | None
    publish: dict[str, Any] | None
    stored_digests: dict[str, Digests] | None
    resolution: int = 0

    @classmethod
    def load(cls, spec: SpecLike, *, seed: int | None = None) -> Self:
        """Read and check a user's spec; `seed` replaces its own, if it simulates."""
        if not isinstance(spec, Mapping | str | os.PathLike):
            raise InputError(f"spec: must be a path or a mapping, not {type(spec).__name__}")
        table = _plain(spec, "") if isinstance(spec, Mapping) else read_spec(spec)
        # TOML has dates, which JSON lacks.
        table |= {
            key: _plain(table[key], key) for key in ("data", "train", "cases") if key in table
        }
        path = Path("sweep" if isinstance(spec, Mapping) else spec).expanduser().absolute()
        simulate, inputs = table.get("simulate", {}), table.pop(_INPUTS, None)
        if seed is not None and "problem" in table and isinstance(simulate, dict):
            table["simulate"] = simulate | {"seed": seed}
        folder = inputs.get("folder") if isinstance(inputs, dict) else None
        try:
            return cls._read(table, path.stem, str(folder or path.parent), None, None)
        except InputError as error:
            raise InputError(
                str(error) if isinstance(spec, Mapping) else f"{spec}: {error}"
            ) from None

    @classmethod
    def stored(cls, text: str, samples: Callable[[str], Floats]) -> Self:
        """The spec that a store records. `samples` gives its values of a Sobol axis."""
        table = json.loads(text)
        digests = table.pop(_INPUTS, {})
        return cls._read(table, "sweep", digests.pop("folder", ""), samples, digests)

    def to_stored(self) -> str:
        inputs = {_INPUTS: {"folder": self.folder, **self.digests}} if self.digests else {}
        return json.dumps(self.table | inputs)

    @classmethod
    def _read(
        cls,
        table: dict[str, Any],
        name: str,
        folder: str,
        samples: Callable[[str], Floats] | None,
        digests: dict[str, Digests] | None,
    ) -> Self:
        tables = validate(_Tables, table)
        base, data = _base_and_data(tables)
        solve = validate(SolveOptions, tables.solve, "solve")
        simulate = validate(SimulateOptions, tables.simulate, "simulate")
        resolution = validate(_Output, tables.output, "output").resolution
        cluster = (
            None if tables.cluster is None else validate(ClusterOptions, tables.cluster, "cluster")
        )
        rules = read_spec_rules(simulate.rules)
        axes = Axes(tables.problem is None, rule_axes(rules))
        grid = read_grid(base, axes, tables.cases, tables.grid, tables.zip, tables.sobol, samples)
        for group in tables.zip if digests is None else ():
            _check_group_name(group, grid)
        # An axis of a usual rule's thresholds asks for that rule.
        implied = (rule for axis, (rule, _) in rule_axes(rules).items() if axis in grid.keys)
        rules |= {rule: rules.get(rule) for rule in implied}
        plan = None if axes.trained else _plan(simulate, rules, grid, axes)
        publish = tables.publish and dict(tables.publish)
        if publish and isinstance(publish.get("rule"), str):
            publish["rule"] = str(Path(folder, Path(publish["rule"]).expanduser()))
        name = tables.name or name
        kept = {"name": name} | {key: value for key, value in table.items() if key not in _UNSTORED}
        spec = cls(
            name=name,
            table=kept,
            folder=folder,
            axes=axes,
            grid=grid,
            data=data,
            solve=solve,
            simulate=simulate,
            plan=plan,
            rules=rules,
            cluster=cluster,
            publish=publish,
            stored_digests=digests,
        )
        if digests is None:
            grid.check(spec._check, "train" if axes.trained else "problem")
        return spec if axes.trained else replace(spec, resolution=_resolution(resolution, grid))

    def _check(self, index: Index) -> None:
        if isinstance(found := self.configuration(index), Stated):
            if found.problem.M != self.grid.first.M:
                raise InputError(
                    f"cases[{index[0]}]: every case must have {self.grid.first.M} alternatives"
                )
            Method(self.solve.method).check(len(found.problem.start), "solve.method")

    @property
    def trained(self) -> bool:
        return self.axes.trained

    @property
    def held_out(self) -> bool:
        """Whether the training recordings are also the test, each for a fit that left it out."""
        return bool(self.data and not self.data.test)

    @property
    def follows_model(self) -> bool:
        """Whether paths are drawn as the rule expects, so that their risk lies in its bracket."""
        swept = any(key == "change_time" or key.startswith(TRUTH) for key in self.grid.keys)
        given = self.simulate.truth, self.simulate.change_time
        return bool(self.plan) and not swept and given == (None, None)

    def configuration(self, index: Index) -> Configuration:
        settings = self.grid.settings(index)
        if self.trained:
            return Trained.of(self.grid.base, settings)
        return self.stated(settings, self.grid.parsed_base)

    def stated(self, settings: Mapping[str, Any], base: Mapping[str, Any] | None = None) -> Stated:
        if self.trained:
            raise InputError(f"{self.name}: trains its rules on recordings, and has no [problem]")
        base, truth = base or self.grid.base, self.simulate.truth
        return Stated.of(base, self.solve, self.plan, truth, self.rules, settings)

    @cached_property
    def own_code(self) -> list[str]:
        """The import paths of the user's own rules and models."""
        names = [rule.source for rule in self.rules.values() if isinstance(rule, OwnRule)]
        names.append(self.grid.base.get("model", ""))
        for dimension in self.grid.dimensions:
            names += dimension.axes.get("model", np.array([])).tolist()
            names += [case.get("model", "") for case in dimension.cases.values()]
        return [name for name in names if own.IMPORT_PATH.fullmatch(str(name))]

    @cached_property
    def digests(self) -> dict[str, Digests]:
        """Of the files under "train" and "test", and of the user's "code".

        For a user's spec, finding them reads the recordings and imports that code.
        """
        if self.stored_digests is not None:
            return self.stored_digests
        found = find_recordings(self.data, self.folder) if self.data else {}
        code = {name: own.load(name, self.folder) for name in self.own_code}
        return found | ({"code": code} if code else {})

    @property
    def recordings(self) -> Digests:
        """Those on which rules are judged."""
        return self.digests["train" if self.held_out else "test"] if self.data else {}

    def settings(self) -> dict[str, Any]:
        """All that the spec sets for every configuration, beside its [problem] or [train]."""
        simulate = self.simulate.model_dump() | {"rules": list(self.rules.items())}
        simulate["paths"] = self.plan.most_paths if self.plan else 0
        data = self.data.model_dump(exclude={"train", "test"}) if self.data else {}
        data |= data.pop("reading", {})
        return (
            {"data": "given" if self.data else None, "train": "given" if self.trained else None}
            | {f"data.{key}": value for key, value in data.items()}
            | {f"solve.{key}": value for key, value in self.solve.model_dump().items()}
            | {f"simulate.{key}": value for key, value in simulate.items()}
            | {"output.resolution": self.resolution}
        )

    def differences(self, older: "Spec") -> list[str]:
        """The keys and the files in which two specs differ in a way that matters to results."""
        mine, theirs = (spec._layout() | spec.settings() for spec in (self, older))
        keys = [key for key in mine | theirs if not _same(mine.get(key), theirs.get(key))]
        keys += self.changed_files(older)
        return keys or ([] if self.grid.names == older.grid.names else ["the order of the axes"])

    def changed_files(self, older: "Spec") -> list[str]:
        found = []
        for kind in self.digests | older.digests:
            now, then = self.digests.get(kind, {}), older.digests.get(kind, {})
            found += [
                f"{name} ({'new' if name not in then else 'changed' if name in now else 'gone'})"
                for name in now | then
                if now.get(name) != then.get(name)
            ]
            if kind != "code" and now == then and list(now) != list(then):
                found.append(f"the order of data.{kind}")
        return found

    def _layout(self) -> dict[str, Any]:
        base = "train" if self.trained else "problem"
        layout = {f"{base}.{key}": value for key, value in self.grid.base.items()}
        for dimension in self.grid.dimensions:
            layout |= {f"{dimension.place}.{key}": values for key, values in dimension.axes.items()}
            layout |= {"cases": list(dimension.cases.items())} if dimension.cases else {}
        return layout


def _same(one: Any, other: Any) -> bool:
    return bool(
        np.array_equal(one, other) if np.ndarray in (type(one), type(other)) else one == other
    )


def _base_and_data(tables: _Tables) -> tuple[dict[str, Any], Data | None]:
    """The table that the axes change, which is [problem] or else [train]; and [data]."""
    if tables.problem is not None:
        data = None if tables.data is None else read_data_table(tables.data)
        if tables.train is not None or (data and data.train):
            raise InputError(
                f"{'data.train' if tables.train is None else 'train'}: cannot go with [problem]; "
                "a rule is either stated or trained"
            )
        if data and not data.test:
            raise InputError("data.test: is required, and lists the recordings to replay")
        return tables.problem, data
    if tables.data is None and tables.train is None:
        raise InputError("problem: is required; or else [data], to train on recordings")
    if unused := {"solve", "simulate", "output"} & tables.model_fields_set:
        raise InputError(f"{min(unused)}: needs a [problem], and has no meaning for a trained rule")
    # As arguments of `train`, these may also stand in its table.
    train = dict(tables.train or {})
    moved = {key: train.pop(key) for key in ("label", "before", "columns", "by") if key in train}
    if twice := set(moved) & set(tables.data or ()):
        raise InputError(f"train.{twice.pop()}: is also set in data")
    if not (data := read_data_table(moved | (tables.data or {}))).train:
        raise InputError("data.train: is required, unless there is a [problem]")
    if not (data.hold or data.test):
        raise InputError("data.hold: can be false only with a data.test")
    return train, data


def _resolution(given: int | None, grid: Grid) -> int:
    m = grid.first.M
    resolution = default_resolution(m) if given is None else given
    if (points := lattice_size(m, resolution)) > MOST_LATTICE_POINTS:
        raise InputError(
            f"output.resolution: {resolution} gives {points:,} points with {m} alternatives; "
            f"the limit is {MOST_LATTICE_POINTS:,}"
        )
    if resolution and m > np.iinfo(VARIABLES["gamma"].dtype).max:
        raise InputError(f"output.resolution: must be 0 with as many as {m} alternatives")
    return resolution


def _check_group_name(name: str, grid: Grid) -> None:
    taken = CASE, SAMPLE, *RESERVED_NAMES, *grid.keys
    if name in taken or not re.fullmatch(r"[A-Za-z]\w{0,60}", name, re.ASCII):
        raise InputError(f"zip.{name}: a group needs a plain name that no axis or variable has")


def _plan(options: SimulateOptions, rules: Rules, grid: Grid, axes: Axes) -> Plan | None:
    if options.paths == 0:
        swept = [key for key in grid.keys if axes.shares(key, in_case=True) == Shares.BASIS]
        if swept or rules:
            raise InputError(
                f"{min(swept, default='simulate.rules')}: cannot be simulated with paths = 0"
            )
        return None
    if None not in rules.values() and (options.run_length or "run_length" in grid.keys):
        raise InputError(
            "run_length: with a [problem] it sets the thresholds of usual rules; list some under "
            "simulate.rules, with no threshold"
        )
    return Plan(**options.model_dump(exclude={"truth", "rules"})).checked("simulate.")


def _plain(value: Any, place: str) -> Any:
    """A spec from Python as JSON can hold it: arrays become lists, laws tables, and code names."""
    if is_scipy_law(value) or (
        isinstance(value, Mapping) and is_scipy_law(value.get("law")) and "p" not in value
    ):
        law = to_regime(value, place)
        try:
            return law.recorded().to_dict()
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    if _OWN_CODE.fullmatch(place) and any(callable(getattr(value, f, 0)) for f in ("fit", "step")):
        return own.name_of(value)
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
    return Spec.load(spec).stated({}).problem

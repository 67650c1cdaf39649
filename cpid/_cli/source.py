"""A command's SOURCE: a rule file, or a spec or a store narrowed by --select."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cpid._errors import InputError
from cpid._text import note

if TYPE_CHECKING:
    import xarray as xr

    from cpid._model.problem import Problem
    from cpid._solver.solution import Solution
    from cpid._spec.configuration import Stated
    from cpid._spec.spec import Spec

select_option = click.option(
    "--select",
    "-s",
    multiple=True,
    metavar="AXIS=VALUE",
    help="Choose a configuration, as in c=0.5 or case=fig2a. Repeatable.",
)


def pairs(given: Iterable[str], flag: str) -> dict[str, str]:
    found = {}
    for text in given:
        key, equals, value = text.partition("=")
        if not (key and equals) or key in found:
            raise InputError(f"{flag}: must be NAME=VALUE, with each name once, not {text!r}")
        found[key] = value
    return found


def is_store(source: str) -> bool:
    return "://" in source or source.lower().endswith(".zip") or Path(source).expanduser().is_dir()


def is_rule_file(source: str) -> bool:
    """By its name or its first bytes, so that a damaged one is not taken for a spec."""
    from cpid._archive import looks_like_archive

    path = Path(source).expanduser()
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return looks_like_archive(file.read(4)) or path.suffix == ".cpid"
    except OSError:
        return False  # Reading it as a spec will say why.


def selected(store: str, select: Iterable[str]) -> "xr.Dataset":
    from cpid._results.dataset import select as narrow
    from cpid._results.opening import open_store

    return narrow(open_store(store), pairs(select, "--select"))


@contextmanager
def reading_store(store: str) -> Iterator[None]:
    """Values are read when they are used, and each codec has its own error for damage."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{store}: cannot be read ({error}); try cpid status --verify") from None


class Chosen:
    """One rule: a saved one, or a configuration to solve."""

    def __init__(
        self,
        spec: "Spec | str",
        settings: dict[str, Any] | None = None,
        saved: "Solution | None" = None,
        stored_risk: float | None = None,
    ) -> None:
        """For a rule file or a trained rule, `spec` is just a name."""
        self._spec, self._settings, self._stored_risk = spec, settings or {}, stored_risk
        self.saved = saved

    @cached_property
    def spec(self) -> "Spec":
        from cpid._spec.spec import Spec

        if not isinstance(self._spec, str):
            return self._spec
        assert self.saved is not None
        solve = {"rtol": self.saved.rtol, "horizon": self.saved.horizon}
        solve = {key: value for key, value in solve.items() if value is not None}
        return Spec.load({"name": self._spec, "problem": self.problem.to_dict(), "solve": solve})

    @cached_property
    def stated(self) -> "Stated":
        return self.spec.stated(self._settings)

    @property
    def problem(self) -> "Problem":
        return (self.saved or self.stated).problem

    def solve(self, **changes: Any) -> "Solution":
        given = {key: value for key, value in changes.items() if value is not None}
        if self.saved and not given:
            return self.saved
        from cpid._solver.solve import solve

        solution = solve(self.problem, **self.stated.solve.model_dump() | given)
        if not given and self._stored_risk not in (None, solution.risk):
            note(
                "this version or machine does not repeat the stored result to the last digit, "
                "so the rule may differ slightly"
            )
        return solution


def choose(source: str, select: Iterable[str]) -> Chosen:
    if is_rule_file(source):
        from cpid._solver.loading import load_solution

        if pairs(select, "--select"):
            raise InputError(f"--select: {source} is a rule file, which holds one rule")
        return Chosen(Path(source).stem[:200], saved=load_solution(source))
    if is_store(source):
        from cpid._results import dataset as results
        from cpid._spec.variables import DONE

        with reading_store(source):
            one = results.single(selected(source, select))
            spec = results.spec_of(one)
            if spec.trained:
                return Chosen(spec.name, saved=results.saved_solution(one))
            risk = float(one.risk) if one.status == DONE else None
            return Chosen(spec, results.settings_of(one, spec), results.saved_solution(one), risk)
    spec = _stated_spec(source)
    settings, left = _settings(spec, pairs(select, "--select"))
    chosen = Chosen(spec, settings)
    try:
        _ = chosen.stated
    except InputError as error:
        hint = f"; --select {', '.join(left)}" if left and "is required" in str(error) else ""
        raise InputError(f"{source}: {error}{hint}") from None
    if left:
        note(f"using [problem] as it stands; --select chooses along {', '.join(left)}")
    return chosen


def _stated_spec(source: str) -> "Spec":
    from cpid._spec.spec import Spec

    if (spec := Spec.load(source)).trained:
        raise InputError(f"{source}: trains its rules; give the store that cpid run makes of it")
    return spec


def choose_all(source: str, select: Iterable[str], most: int) -> "dict[str, Solution]":
    """Every configuration that the selection leaves, solved, by its description."""
    if is_rule_file(source):
        return {Path(source).stem: choose(source, select).solve()}
    if is_store(source):
        from cpid._results.dataset import solutions_of

        with reading_store(source):
            return solutions_of(selected(source, select), most)
    from cpid._spec.grid import describe

    spec = _stated_spec(source)
    (settings, left), grid = _settings(spec, pairs(select, "--select")), spec.grid
    ranges = [range(d.size if d.name in left else 1) for d in grid.dimensions]
    if (count := math.prod(map(len, ranges))) > most:
        raise InputError(
            f"{count:,} configurations are too many to draw; --select at most {most} along "
            f"{', '.join(left)}"
        )
    found = {}
    for index in itertools.product(*ranges):
        own = {
            key: v
            for d, k in zip(grid.dimensions, index, strict=True)
            if d.name in left
            for key, v in d.settings(k).items()
        }
        title = describe({key: label for key, label in grid.labels(index).items() if key in left})
        found[title or spec.name] = Chosen(spec, own | settings).solve()
    return found


def _settings(spec: "Spec", selection: dict[str, str]) -> tuple[dict[str, Any], list[str]]:
    """What a selection sets, and the dimensions that it leaves open. Any axis may get any value."""
    from cpid._model.validation import number, suggestion, whole_number

    settings: dict[str, Any] = {}
    left = []
    for dimension in spec.grid.dimensions:
        name = dimension.name
        if name not in selection:
            left += [] if dimension.axes and set(dimension.axes) <= set(selection) else [name]
        elif dimension.cases:
            if (case := selection.pop(name)) not in dimension.cases:
                raise InputError(
                    f"--select: there is no case {case!r}{suggestion(case, dimension.cases)}"
                )
            settings |= dimension.cases[case]
        elif name not in dimension.axes:
            settings |= dimension.settings(
                whole_number(selection.pop(name), f"--select {name}", 0, dimension.size - 1)
            )
    for key, value in selection.items():
        try:
            spec.axes.shares(key)
        except InputError as error:
            raise InputError(f"--select {key}: {error}") from None
        settings[key] = number(value, f"--select {key}")
    return settings, left

"""A command's SOURCE: a rule file, or a spec or a store narrowed by --select."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from cpid._errors import InputError
from cpid._text import note

if TYPE_CHECKING:
    import xarray as xr

    from cpid._model.problem import Problem
    from cpid._solver.solution import Solution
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
    from pathlib import Path

    return "://" in source or source.lower().endswith(".zip") or Path(source).expanduser().is_dir()


def is_rule_file(source: str) -> bool:
    """By its name or its first bytes, so that a damaged one is not taken for a spec."""
    from pathlib import Path

    from cpid._solver.archive import looks_like_archive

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


class Chosen(NamedTuple):
    """One problem, with the spec that says how to solve it."""

    problem: "Problem"
    spec: "Spec"
    stored_risk: float | None = None
    saved: "Solution | None" = None
    """The solution itself, if the source holds it."""

    def solve(self, **changes: Any) -> "Solution":
        from cpid._solver.solve import solve

        given = {key: value for key, value in changes.items() if value is not None}
        if self.saved and not given:
            return self.saved
        solution = solve(self.problem, **self.spec.solve.model_dump() | given)
        if not given and self.stored_risk not in (None, solution.risk):
            note(
                "this version or machine does not repeat the stored result to the last digit, "
                "so the rule may differ slightly"
            )
        return solution


def _from_rule_file(source: str, select: Iterable[str]) -> Chosen:
    from pathlib import Path

    from cpid._solver.loading import load_solution
    from cpid._spec.spec import Spec

    if pairs(select, "--select"):
        raise InputError(f"--select: {source} is a rule file, which holds one solved problem")
    saved = load_solution(source)
    solve = {"rtol": saved.rtol} | ({} if saved.horizon is None else {"horizon": saved.horizon})
    table = {"name": Path(source).stem[:200], "problem": saved.problem.to_dict(), "solve": solve}
    return Chosen(saved.problem, Spec.load(table), saved=saved)


def choose(source: str, select: Iterable[str]) -> Chosen:
    if is_rule_file(source):
        return _from_rule_file(source, select)
    if is_store(source):
        from cpid._results import dataset as results
        from cpid._spec.variables import DONE

        with reading_store(source):
            one = results.single(selected(source, select))
            spec = results.spec_of(one)
            risk = float(one.risk) if one.status == DONE else None
            return Chosen(results.problem_of(one, spec), spec, risk, results.saved_solution(one))
    from cpid._spec.axes import configure
    from cpid._spec.spec import Spec

    spec = Spec.load(source)
    settings, left = _settings(spec, pairs(select, "--select"))
    try:
        problem = configure(spec.grid.base, settings)
    except InputError as error:
        hint = f"; --select {', '.join(left)}" if left and "is required" in str(error) else ""
        raise InputError(f"{source}: {error}{hint}") from None
    if left:
        note(f"using [problem] as it stands; --select chooses along {', '.join(left)}")
    return Chosen(problem, spec)


def choose_all(source: str, select: Iterable[str], most: int) -> "dict[str, Solution]":
    """Every configuration that the selection leaves, solved, by its description."""
    if is_rule_file(source):
        chosen = _from_rule_file(source, select)
        return {chosen.spec.name: chosen.solve()}
    if is_store(source):
        from cpid._results.dataset import solutions_of

        with reading_store(source):
            return solutions_of(selected(source, select), most)
    import itertools
    import math

    from cpid._spec.axes import configure
    from cpid._spec.grid import describe
    from cpid._spec.spec import Spec

    spec = Spec.load(source)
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
        found[title or spec.name] = Chosen(configure(grid.base, own | settings), spec).solve()
    return found


def _settings(spec: "Spec", selection: dict[str, str]) -> tuple[dict[str, Any], list[str]]:
    """What a selection sets, and the dimensions that it leaves open. Any axis may get any value."""
    from cpid._model.validation import number, suggestion, whole_number
    from cpid._spec.axes import check_key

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
            check_key(key)
        except InputError as error:
            raise InputError(f"--select {key}: {error}") from None
        settings[key] = number(value, f"--select {key}")
    return settings, left

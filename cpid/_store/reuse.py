"""Results that another store already has."""

import itertools
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._spec.axes import value_in
from cpid._spec.grid import CASE, Dimension, Index
from cpid._spec.spec import Spec
from cpid._spec.variables import Row
from cpid._store.layout import stored_variables
from cpid._store.store import Damaged, Store

# Up to this many cases, one that has been renamed is still found.
_FEW_CASES = 32


def check_reusable(old: Store, spec: Spec) -> None:
    mine, theirs = spec.settings(), old.spec.settings()
    for key, value in mine.items():
        if value != theirs[key]:
            raise InputError(
                f"{old.location}: cannot be reused, as its {key} is {theirs[key]}, not {value}"
            )
    needed = {name for name, variable in stored_variables(spec).items() if not variable.optional}
    if lacking := needed - set(old.variables):
        raise InputError(
            f"{old.location}: cannot be reused, as it lacks {', '.join(sorted(lacking))}"
        )


class Finder:
    """Finds a problem among a store's configurations, whatever axes they were declared by."""

    def __init__(self, store: Store) -> None:
        self._store, self._grid = store, store.spec.grid
        self._positions = [_positions(dimension) for dimension in self._grid.dimensions]

    def rows(self, spec: Spec, indices: list[Index]) -> dict[Index, Row]:
        """Those of the spec's configurations that the store has finished, and holds intact."""
        read_block = lru_cache(maxsize=8)(self._read_block)
        found = {}
        for index in indices:
            problem, labels = (
                spec.grid.problem(index),
                spec.grid.settings(index) | spec.grid.labels(index),
            )
            for old in self._candidates(problem, labels):
                if self._grid.problem(old) == problem and (
                    row := read_block(self._store.blocks.holding(old)).get(old)
                ):
                    found[index] = row
                    break
        return found

    def _read_block(self, block: int) -> dict[Index, Row]:
        try:
            return self._store.read_block(block)
        except Damaged:
            return {}

    def _candidates(self, problem: Problem, labels: Mapping[str, Any]) -> Iterator[Index]:
        choices = []
        for dimension, positions in zip(self._grid.dimensions, self._positions, strict=True):
            wanted = tuple(_value(problem, labels, key) for key in dimension.axes or [CASE])
            likeliest = [positions[wanted]] if wanted in positions else []
            others = range(dimension.size if 0 < len(dimension.cases) <= _FEW_CASES else 0)
            choices.append(dict.fromkeys([*likeliest, *others]))
        return itertools.product(*choices)


def _value(problem: Problem, labels: Mapping[str, Any], key: str) -> Any:
    """As it was typed where that is known, since the problem may have rescaled it."""
    return labels[key] if isinstance(labels.get(key), int | float | str) else value_in(problem, key)


def _positions(dimension: Dimension) -> dict[tuple[Any, ...], int]:
    columns = (
        [list(dimension.cases)]
        if dimension.cases
        else [v.tolist() for v in dimension.axes.values()]
    )
    return {key: k for k, key in enumerate(zip(*columns, strict=True))}

"""Results that another store already has."""

import itertools
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from cpid._errors import InputError
from cpid._spec.configuration import Configuration
from cpid._spec.grid import CASE, Dimension, Index
from cpid._spec.spec import Spec
from cpid._spec.variables import Row
from cpid._store.layout import stored_variables
from cpid._store.store import Damaged, Store
from cpid._text import note

# Up to this many cases, one that has been renamed is still found.
_FEW_CASES = 32


def check_reusable(old: Store, spec: Spec) -> None:
    mine, theirs = spec.settings(), old.spec.settings()
    # What an axis sets is compared for each configuration.
    swept = spec.grid.keys | old.spec.grid.keys
    for key in mine | theirs:
        if mine.get(key) != theirs.get(key) and key.partition(".")[2] not in swept:
            raise InputError(
                f"{old.location}: cannot be reused, as its {key} is {theirs.get(key)}, "
                f"not {mine.get(key)}"
            )
    # A model of the user's own that only one of the two specs names matches nothing anyway.
    apart = set(spec.own_code) ^ set(old.spec.own_code)
    if files := [f for f in spec.changed_files(old.spec) if f.rpartition(" (")[0] not in apart]:
        raise InputError(
            f"{old.location}: cannot be reused, as it was run on other files: "
            + ", ".join(files[:5])
        )
    needed = {name for name, variable in stored_variables(spec).items() if not variable.optional}
    if lacking := needed - set(old.variables):
        raise InputError(
            f"{old.location}: cannot be reused, as it lacks {', '.join(sorted(lacking))}"
        )
    if spec.rules and old.attrs["format_version"] < 3:
        note(
            f"warning: {old.location} is from an older cpid, which could tune the usual rules "
            "badly; leave out --reuse to have their rule_ figures computed again"
        )


class Finder:
    """Finds a configuration among a store's, whatever axes they were declared by."""

    def __init__(self, store: Store) -> None:
        self._store, self._grid = store, store.spec.grid
        self._positions = [_positions(dimension) for dimension in self._grid.dimensions]

    def rows(self, spec: Spec, indices: list[Index]) -> dict[Index, Row]:
        """Those of the spec's configurations that the store has finished, and holds intact."""
        read_block = lru_cache(maxsize=8)(self._read_block)
        found = {}
        for index in indices:
            wanted = spec.configuration(index)
            labels = spec.grid.settings(index) | spec.grid.labels(index)
            for old in self._candidates(wanted, labels):
                if self._store.spec.configuration(old) == wanted and (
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

    def _candidates(self, sought: Configuration, labels: Mapping[str, Any]) -> Iterator[Index]:
        choices = []
        for dimension, positions in zip(self._grid.dimensions, self._positions, strict=True):
            wanted = tuple(_value(sought, labels, key) for key in dimension.axes or [CASE])
            likeliest = [positions[wanted]] if wanted in positions else []
            others = range(dimension.size if 0 < len(dimension.cases) <= _FEW_CASES else 0)
            choices.append(dict.fromkeys([*likeliest, *others]))
        return itertools.product(*choices)


def _value(sought: Configuration, labels: Mapping[str, Any], key: str) -> Any:
    """As it was typed where that is known, since the problem may have rescaled it."""
    return labels[key] if isinstance(labels.get(key), int | float | str) else sought.value(key)


def _positions(dimension: Dimension) -> dict[tuple[Any, ...], int]:
    columns = (
        [list(dimension.cases)]
        if dimension.cases
        else [v.tolist() for v in dimension.axes.values()]
    )
    return {key: k for k, key in enumerate(zip(*columns, strict=True))}

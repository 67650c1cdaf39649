"""`cpid.compare`: what differs between two sweeps, beyond their bounds and sampling errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpid._errors import InputError
from cpid._results.dataset import spec_of, swept
from cpid._results.opening import ResultsLike, as_dataset
from cpid._results.regions import region_changes, region_lines
from cpid._spec.spec import Spec
from cpid._spec.variables import DONE

# The chance that sampling error alone is reported as a difference anywhere, were it normal.
_FALSE_ALARM = 1e-3
# Figures with a lower and an upper end. A count is compared as a share of the rows or changes.
_BRACKETED = {
    "risk": None,
    "recorded_false_alarms": "recorded_healthy_rows",
    "recorded_found": "recorded_changes",
    "recorded_right": "recorded_changes",
}
_MOST_KEYS = 10
_COLUMNS = ["variable", "a", "b", "allowed"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `cpid.compare` found."""

    shared: int
    """The number of configurations that both have finished."""
    only_a: int
    only_b: int
    changed_keys: tuple[str, ...]
    """Of the specs."""
    differences: pd.DataFrame
    """A row for each: coordinates, the `variable`, its values `a` and `b`, the gap `allowed`."""
    regions: pd.DataFrame | None = None
    """A row for each configuration whose V or gamma changed at all, as no bound is stored for them.

    It has the coordinates, the largest `V_change`, that over the largest V (`V_relative_change`),
    and the share of beliefs with another decision (`gamma_change`). None if no belief is in both.
    """

    _trained: bool = False

    def _lines(self) -> list[str]:
        lines = [
            f"{self.shared:,} configurations in both, {self.only_a:,} only in A, "
            f"{self.only_b:,} only in B"
        ]
        if self.changed_keys:
            more = len(self.changed_keys) - _MOST_KEYS
            keys = ", ".join(self.changed_keys[:_MOST_KEYS]) + f" and {more:,} more" * (more > 0)
            lines.append(f"The specs differ in {keys}")
        if not self.shared:
            return [*lines, "Nothing could be compared"]
        counts = self.differences["variable"].value_counts(sort=False)
        listed = ", ".join(f"{name} ({count:,})" for name, count in counts.items())
        same = (
            "nothing differs" if self.regions is None or self.regions.empty else "no figure differs"
        )
        return [
            *lines,
            "Beyond the bounds and the sampling error, "
            + (f"these differ: {listed}" if listed else same),
            *(() if self._trained else region_lines(self.regions)),
        ]

    def __repr__(self) -> str:
        tables = (t for t in (self.differences, self.regions) if t is not None and len(t))
        return "\n".join([*self._lines(), *(t.head(20).to_string(index=False) for t in tables)])


def compare(a: ResultsLike, b: ResultsLike) -> Comparison:
    """Align two sweeps by their coordinates, and list what really differs.

    `risk` differs where the two brackets are disjoint. A simulated value differs where the gap is
    more than four standard errors, or more in a large sweep, to allow for the number of tests.
    A count on recordings differs where its intervals, for each row or change, are disjoint.

    Args:
        a: A store's path, or its results.
        b: The other.

    Returns:
        The differences. Changes in V and in the stopping regions are listed apart.

    Examples:
        >>> found = cpid.compare("results.zarr", results.sel(c=[1, 2]))
        >>> found.shared, found.only_a, len(found.differences)
        (4, 2, 0)
    """
    first, second = as_dataset(a), as_dataset(b)
    specs = spec_of(first), spec_of(second)
    finished = [int((each.status == DONE).sum()) for each in (first, second)]
    first, second = (each.drop_dims("recording", errors="ignore") for each in (first, second))
    if specs[0].trained != specs[1].trained and not (specs[0].data and specs[1].data):
        raise InputError("a trained rule can be compared with a stated one only on recordings")
    first, second = _narrow(first, second, specs[1], "A"), _narrow(second, first, specs[0], "B")
    # Beliefs are matched by their values, and a belief's entries by their order.
    whole = xr.align(first, second, join="inner", exclude=["point", "regime"])
    first, second = xr.align(*(w.drop_dims("point", errors="ignore") for w in whole), join="inner")
    second = second.transpose(*first.status.dims, ...)
    both = ((first.status.variable == DONE) & (second.status.variable == DONE)).compute()
    for name in set(first.coords) & set(second.coords):
        # Samples and zipped axes are numbered, so their values must be checked too.
        if name not in first.dims and first[name].dims:
            both = both & (first[name].variable == second[name].variable).compute()
    shared = int(both.sum())
    sampled = [str(name) for name in first if f"{name}_se" in first and name in second]
    from scipy.special import ndtri

    tests = sum(first[name].size for name in sampled)
    errors = max(4, -ndtri(_FALSE_ALARM / 2 / max(tests, 1)))
    tables = [
        _apart(first, second, name, among, both)
        for name, among in _BRACKETED.items()
        if name in first and name in second
    ]
    for name in sampled:
        error = np.hypot(first[f"{name}_se"].variable, second[f"{name}_se"].variable)
        tables.append(_exceeding(first, second, name, errors * error, both))
    table = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    table = table[[column for column in table if column not in _COLUMNS] + _COLUMNS]
    changed = tuple(specs[1].differences(specs[0]))
    regions, trained = region_changes(*whole, both), any(spec.trained for spec in specs)
    return Comparison(
        shared, finished[0] - shared, finished[1] - shared, changed, table, regions, trained
    )


def _narrow(dataset: xr.Dataset, other: xr.Dataset, other_spec: Spec, letter: str) -> xr.Dataset:
    """Select, along each dimension that the other lacks, the value that the other holds fixed."""
    for name in set(swept(dataset)) - set(swept(other)):
        fixed = other_spec.configuration(other_spec.grid.origin)
        value = other[name].item() if name in other.coords else fixed.value(name)
        if value is None or value not in dataset.indexes[name]:
            raise InputError(
                f"only {letter} varies {name}, and none of its values is the other's; select "
                "one first"
            )
        dataset = dataset.sel({name: value}, drop=True)
    return dataset


def _apart(
    first: xr.Dataset, second: xr.Dataset, name: str, among: str | None, both: Any
) -> pd.DataFrame:
    """Where the two intervals do not overlap."""
    a, b = (
        each[[name, f"{name}_lower", f"{name}_upper"]] / (each[among] if among else 1)
        for each in (first, second)
    )
    (x, x_low, x_high), (y, y_low, y_high) = ([v.variable for v in d.values()] for d in (a, b))
    allowed = (x_high - x + y - y_low).where(x < y, x - x_low + y_high - y)
    return _exceeding(a, b, name, allowed, both).assign(
        variable=f"{name} / {among}" if among else name
    )


def _exceeding(
    first: xr.Dataset, second: xr.Dataset, name: str, allowed: Any, both: Any
) -> pd.DataFrame:
    a, b, allowed = first[name].compute(), second[name].variable.compute(), allowed.compute()
    differs = ((abs(a.variable - b) > allowed + 1e-12 * abs(b)) & both).transpose(*a.dims)
    where = np.argwhere(differs.values)
    table = {str(dim): a[dim].values[where[:, k]] for k, dim in enumerate(a.dims)}
    values = [x.transpose(*a.dims).values[differs.values] for x in (a, b, allowed)]
    return pd.DataFrame(table | dict(zip(_COLUMNS, [name, *values], strict=True)))

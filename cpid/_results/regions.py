"""How V and gamma differ between two sweeps, at the beliefs that both have stored."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

COLUMNS = ["V_change", "V_relative_change", "gamma_change"]
# Below this share of V, a change is rounding.
_ROUNDING = 1e-12


def region_changes(first: xr.Dataset, second: xr.Dataset, both: xr.Variable) -> pd.DataFrame | None:
    """A row for each configuration in `both` that changed; None if they have no belief in common.

    The datasets must be aligned along the swept dimensions. They are read a block at a time.
    """
    if not all({"V", "gamma", "pi"} <= set(each.variables) for each in (first, second)):
        return None
    mine, theirs = (_positions(each.pi) for each in (first, second))
    if not (common := [belief for belief in mine if belief in theirs]):
        return None

    def at_common(dataset: xr.Dataset, positions: dict[Any, int], name: str) -> xr.Variable:
        chosen, variable = [positions[belief] for belief in common], dataset[name].variable
        return (
            variable
            if chosen == list(range(variable.sizes["point"]))
            else variable.isel(point=chosen)
        )

    a, b = at_common(first, mine, "V"), at_common(second, theirs, "V")
    decided_otherwise = at_common(first, mine, "gamma") != at_common(second, theirs, "gamma")
    gap, size = (x.max("point", skipna=False) for x in (abs(a - b), a.where(a > b, b)))
    found = xr.Dataset({"gap": gap, "size": size, "share": decided_otherwise.mean("point")})
    gap, size, share = (x.transpose(*both.dims).values for x in found.compute().data_vars.values())
    changed = both.values & ((gap > _ROUNDING * size) | (share > 0))
    places = np.argwhere(changed)
    table = {str(dim): first[dim].values[places[:, k]] for k, dim in enumerate(both.dims)}
    gap, size, share = gap[changed], size[changed], share[changed]
    relative = np.divide(gap, size, out=np.zeros_like(gap), where=size > 0)
    return pd.DataFrame(table | dict(zip(COLUMNS, (gap, relative, share), strict=True)))


def _positions(pi: xr.DataArray) -> dict[tuple[float, ...], int]:
    beliefs = pi.transpose("point", ...).values.round(12)
    return {tuple(belief): k for k, belief in enumerate(beliefs.tolist())}


def region_lines(changes: pd.DataFrame | None) -> list[str]:
    if changes is None:
        return ["V and gamma were not compared, as no belief is stored in both"]
    if changes.empty:
        return ["V and gamma are the same"]
    values, rules = (changes[changes[name] > 0] for name in ("V_change", "gamma_change"))
    return [
        f"V changed in {len(values):,} configuration(s), by up to {values.V_change.max():.4g} "
        f"({100 * values.V_relative_change.max():.3g}% of its largest value)"
        if len(values)
        else "V is the same",
        f"gamma changed in {len(rules):,} configuration(s), at up to "
        f"{100 * rules.gamma_change.max():.3g}% of the stored beliefs"
        if len(rules)
        else "gamma is the same",
    ]

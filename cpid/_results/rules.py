"""How surely the usual rules differ from the optimal one in a sweep."""

import xarray as xr


def difference_errors(dataset: xr.Dataset, measure: str) -> xr.DataArray:
    """The standard error of each rule's `measure` less the optimal rule's, on the same paths.

    Where a store has none, as in format 1, it is the sum of the two rules' own errors, which the
    error of their difference cannot exceed.
    """
    own = dataset[f"rule_{measure}_se"]
    at_most = (own + own.isel(rule=0, drop=True)).where(own.rule != own.rule[0].item(), 0)
    paired = dataset.get(f"rule_{measure}_paired_se")
    return at_most if paired is None else paired.fillna(at_most)

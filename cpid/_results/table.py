"""A sweep's results as a table with a row for each configuration and rule."""

import pandas as pd
import xarray as xr

from cpid._results.dataset import swept
from cpid._simulation.plan import OPTIMAL
from cpid._spec.variables import DONE

_FLAGS_AND_COUNTS = {"converged", "certified", "sampled", "paths", "capped", "rule_capped"}
_OF_EVERY_RULE = {"status", "error", "paths"}


def table(dataset: xr.Dataset) -> pd.DataFrame:
    dataset = dataset.drop_vars("saved_rule", errors="ignore")
    dims = swept(dataset) + ["rule"] * ("rule" in dataset.dims)
    scalars = dataset.drop_dims([dim for dim in dataset.dims if dim not in dims])
    frame = (scalars if dims else scalars.expand_dims("row")).to_dataframe(dims or None)
    frame = frame.reset_index(drop=not dims).drop(columns="spec", errors="ignore")
    figures = [str(column) for column in frame if column in scalars.data_vars]
    frame = frame[[column for column in frame if column not in figures] + figures]
    for name in _FLAGS_AND_COUNTS & set(figures):
        known = (frame[name] >= 0) & (frame.get("status", DONE) == DONE)
        frame[name] = frame[name].convert_dtypes().where(known)
    if "rule" in frame:
        # The plain variables are the optimal rule's. A rival's row gets its own, or none.
        for name in set(figures) - _OF_EVERY_RULE:
            if not name.startswith("rule_"):
                own = frame.get(f"rule_{name.removeprefix('empirical_')}")
                frame[name] = frame[name].where(
                    frame.rule == OPTIMAL, None if name == "risk" else own
                )
    return frame

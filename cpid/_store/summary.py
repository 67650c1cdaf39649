"""A few of a store's results as a table of text."""

import numpy as np

from cpid._spec.variables import DONE, FAILED
from cpid._store.store import Store

_MOST_ROWS = 8
_COLUMNS = {
    "risk_lower": "R* from",
    "risk_upper": "to",
    "empirical_risk": "simulated",
    "empirical_risk_se": "s.e.",
    "false_alarm_rate": "false alarms",
    "misidentification_rate": "wrong name",
    "delay": "delay",
}
_RECORDED = {
    "recorded_false_alarms": "false alarms",
    "recorded_changes": "changes",
    "recorded_found": "found",
    "recorded_right": "named rightly",
    "recorded_delay": "mean delay",
}


def first_rows(store: Store) -> list[list[str]]:
    """A heading, and rows for configurations spread evenly through the grid."""
    grid = store.spec.grid
    names = list(_COLUMNS)[: 0 if store.spec.trained else None if store.spec.plan else 2]
    if store.spec.data:
        names = [*names[:2], *_RECORDED]
    table = [[*grid.names, *((_COLUMNS | _RECORDED)[name] for name in names)]]
    for flat in np.unique(np.linspace(0, grid.size - 1, _MOST_ROWS).round().astype(int)):
        index = tuple(map(int, np.unravel_index(flat, grid.shape)))
        region = tuple(slice(k, k + 1) for k in index)
        labels = [
            f"{v:.4g}" if isinstance(v, float) else str(v) for v in grid.labels(index).values()
        ]
        if (status := store.read("status", region).item()) == DONE:
            digits = [
                6 if name.startswith("risk") else 2 if name.endswith("_se") else 4 for name in names
            ]
            cells = [
                f"{store.read(n, region).item():.{d}g}" for n, d in zip(names, digits, strict=True)
            ]
        else:
            cells = ["failed" if status == FAILED else "pending"] + [""] * (len(names) - 1)
        table.append(labels + cells)
    return table

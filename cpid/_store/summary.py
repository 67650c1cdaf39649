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
        labels = [_shown(label, 4) for label in grid.labels(index).values()]
        if (status := store.read("status", region).item()) == DONE:
            digits = (6 if n.startswith("risk") else 2 if n.endswith("_se") else 4 for n in names)
            values = (store.read(name, region).item() for name in names)
            cells = list(map(_shown, values, digits))
        else:
            cells = ["failed" if status == FAILED else "pending"] + [""] * (len(names) - 1)
        table.append(labels + cells)
    return table


def _shown(value: object, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 10**digits <= value < 1e12 else f"{value:.{digits}g}"

"""Putting rows in time order, and a long table's sensors side by side."""

import numpy as np
import pandas as pd

from cpid._data.account import Account, NoRows, counted
from cpid._data.block import Block
from cpid._data.choice import in_fitted_order
from cpid._data.options import ReadOptions, Wanted
from cpid._data.timing import Clock
from cpid._errors import InputError

Named = tuple[Block, list[str]]
_MOST_SENSORS = 1000
_SORTED = "the rows were put in time order"


def way(
    clock: Clock | None, options: ReadOptions, unordered: bool, tolerant: bool, advice: str
) -> tuple[int, str]:
    """1 to take the rows as they are, -1 to reverse them, and 0 to sort them; and that in words."""
    given, line = options.order, clock and clock.timeline
    if given == "time" and not clock:
        raise InputError("--order time: no column of times was found; give --time COLUMN")
    if options.wide is not None:
        return 0, _SORTED
    if given in ("file", "reverse") or not clock or not line:
        return (-1, "rows reversed") if given == "reverse" else (1, "rows in file order")
    if (given and line.falls.count) or (unordered and not line.direction):
        return 0, _SORTED
    if not line.direction and len(clock.positions) > 1 and line.days_fall_and_hours_rise:
        return 0, f"newest day first, so {_SORTED}"
    if line.direction or tolerant:
        rising = line.odd is line.falls
        return (1, "oldest first") if rising else (-1, f"newest first, so {_SORTED}")
    raise InputError(
        f"line {line.odd.line} is out of time order; give --order time to sort, --order file to "
        f"take the rows as they come, or --time if {clock.name} is not the clock{advice}"
    )


def in_time_order(block: Block, account: Account) -> Block:
    assert block.times
    order = np.argsort(block.times.ticks, kind="stable")
    absent, why = np.isnan(block.times.ticks[order]), " has no time, so it cannot be sorted"
    return _without(block.take(order), absent, why, account)


def _without(block: Block, bad: np.ndarray, why: str, account: Account) -> Block:
    for line in block.lines[bad]:
        account.fault(line, why)
    if bad.all():
        raise NoRows("has no rows of data")
    return block.take(~bad) if bad.any() else block


def widened(block: Block, names: list[str], wanted: Wanted, account: Account) -> Named:
    """A row for each time, and columns for each sensor, which the last column names."""
    block = _without(block, pd.isna(block.columns[-1]), f": --wide needs a {names[-1]}", account)
    (*columns, sensors), lines, times = in_time_order(block, account)
    which, found = pd.factorize(sensors, sort=True)
    assert times
    if len(found) > _MOST_SENSORS:
        raise InputError(f"--wide: {names[-1]} has more than {_MOST_SENSORS:,} different values")
    # Sensors that are polled in turn share a row, if the rounds are well apart.
    for apart in (np.nan_to_num(pd.Series(times.ticks).groupby(which).diff().median()) / 4, 0):
        rows = (starts := np.diff(times.ticks, prepend=-np.inf) > apart).cumsum() - 1
        if not (twice := pd.Index(rows * len(found) + which).duplicated()).any():
            break
    for k in np.flatnonzero(twice):
        account.fault(lines[k], f" is the second for {names[-1]} {sensors[k]} at its time")
    wide = []
    for column in columns:
        table = np.full((len(found), rows[-1] + 1), np.nan, column.dtype)
        table[which[~twice], rows[~twice]] = column[~twice]
        wide += list(table)
    account.remarks["wide"] = f"{counted(rows[-1] + 1, 'row')} after --wide"
    if 2 * len(rows) < table.size:
        account.warnings["wide"] = (
            "the sensors seldom share a time, so most values are missing, and a run length counts "
            "readings and not rounds; see --by"
        )
    labels = [f"{s} {name}" if len(columns) > 1 else s for name in names[:-1] for s in found]
    kept = in_fitted_order(labels, wanted._replace(columns=()), named=True)
    wide, labels = [wide[k] for k in kept], [labels[k] for k in kept]
    return Block(wide, lines[starts], times.take(starts)), labels

"""A long table, whose rows belong to many streams."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpid._columns import match_columns, native, plain_label
from cpid._errors import InputError
from cpid._monitor.belief import Impossible
from cpid._monitor.events import Event
from cpid._monitor.observations import Batch
from cpid._monitor.stream import Options, Stream
from cpid._types import Floats, Ints


def stream_name(key: Any) -> str:
    """Machine 7 of a table is machine "7" of a file."""
    return str(plain_label(key))


def split_streams(data: Any, by: str) -> tuple[Any, np.ndarray]:
    """The table or the single row without the column `by`, and that column."""
    data = native(data)
    if hasattr(data, "iloc") and data.ndim == 1 and by in data.index:
        data = data.to_dict()
    if hasattr(data, "iloc") and by in data.index.names:
        data = data.reset_index(by)
    names = list(data) if isinstance(data, dict) or hasattr(data, "columns") else []
    if not (found := match_columns(names, [by], strict=False)):
        raise InputError(f"by: the data must be a table with one column named {by!r}")
    if isinstance(data, dict):
        rest = {name: value for name, value in data.items() if name != names[found[0]]}
        return rest, np.array([data[names[found[0]]]], object)
    others = [k for k in range(len(names)) if k != found[0]]
    return data.iloc[:, others], data.iloc[:, found[0]].to_numpy()


def rows_by_stream(keys: Any) -> Iterator[tuple[Any, Ints]]:
    """In the order in which the streams first appear."""
    import pandas as pd

    which, different = pd.factorize(keys)
    if (which < 0).any():
        raise InputError(f"by: row {which.argmin()} names no stream")
    order = which.argsort(kind="stable")
    keys = pd.Index(different).tolist()
    return zip(keys, np.split(order, np.bincount(which).cumsum()[:-1]), strict=False)


def take_streams(
    batch: Batch, stream: Callable[[Any], Stream], options: Options, trace: Floats | None
) -> Iterator[tuple[int, Event]]:
    """Each stream takes all its rows. Their events then come in the order of the table."""
    events, refusals = [], []
    for key, rows in rows_by_stream(batch.streams):
        own = None if trace is None else trace[rows]
        try:
            events += [
                (int(rows[k]), e) for k, e in stream(key).take(batch.take(rows), options, own)
            ]
        except Impossible as error:
            refusals.append(Impossible(int(rows[error.taken]), ruled_out=error.ruled_out))
        if trace is not None:
            trace[rows] = own
    if refusals:
        raise min(refusals, key=lambda error: error.taken)
    return iter(sorted(events, key=lambda pair: pair[0]))

"""From the tables and arguments that `train` is given to a task."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpid._columns import fold, match_columns, plain_label
from cpid._data.header import Header
from cpid._data.reader import Notify
from cpid._errors import InputError
from cpid._evidence.protocol import UNLABELLED, Recording, Rows
from cpid._fitting.samples import aligned, column_names, healthy_first, label_codes
from cpid._fitting.tables import HEALTHY, Labelled
from cpid._model.problem import MOST_ALTERNATIVES
from cpid._model.validation import suggestion, whole_number
from cpid._monitor.fleet import rows_by_stream, stream_name
from cpid._monitor.observations import clocks
from cpid._training.options import Modelling
from cpid._training.recordings import FEWEST_ROWS, Task
from cpid._types import Bools, Ints

MOST_COLUMNS = 250
UNKNOWN = "unknown"
_MOST_SYMBOLS = 1000
# Labels that last fewer rows than this are a sample of each regime, and not a recording.
_SHORTEST_RUN = 4


def make_task(tables: Sequence[Labelled], options: Modelling, warn: Notify) -> Task:
    fleet = options.by is not None
    frames = _aligned(
        [t.observed.iloc[:, :-1] if fleet else t.observed for t in tables], tables, warn
    )
    columns = column_names(frames[0]) or [f"column {k + 1}" for k in range(frames[0].shape[1])]
    if not 0 < len(columns) <= MOST_COLUMNS:
        raise InputError(f"data: must have from 1 to {MOST_COLUMNS} columns, not {len(columns):,}")
    names, truth = _regimes(tables, options.before, warn)
    symbols, zone = _symbols(frames, columns, options.family), _zone(frames)
    excluded = _excluded(frames, options.exclude)
    recordings, sources, origins = [], [], []
    for k, (table, frame) in enumerate(zip(tables, frames, strict=True)):
        rows = _rows(table, frame, symbols, zone)
        whole = Recording(
            rows._replace(x=np.where(excluded[k][:, None], np.nan, rows.x)),
            np.where(excluded[k], UNLABELLED, truth[k]),
        )
        for stream, own in _parts(table, whole.regime, fleet=fleet):
            recordings.append(Recording(whole.rows.take(own), whole.regime[own]))
            sources.append(table.name if stream is None else f"{table.name}: {stream}")
            origins.append((k, stream))
    task = Task(
        recordings=recordings,
        sources=sources,
        origins=origins,
        names=names,
        faults=len(names) - 1,
        columns=columns,
        named=bool(column_names(frames[0])),
        symbols=symbols,
        zone=zone,
        shifts=tuple(amount for _, amount in options.shift),
        factors=tuple(amount for _, amount in options.scale),
        given=tuple(_find(columns, column, "given") for column in options.given),
    )
    task = replace(task, **_trials(task, options.family, options.trials))
    _refuse_scant(task)
    return replace(task, names=_with_stated(task, options))


def _aligned(frames: list[Any], tables: Sequence[Labelled], warn: Notify) -> list[pd.DataFrame]:
    """With the same columns. One that a recording lacks, among others that it has, is dead."""
    names = [column_names(frame) or [] for frame in frames]
    every = list(dict.fromkeys(itertools.chain(*names)))
    widest = max(names, key=len)
    # Tables of different regimes may name the same columns differently.
    related = tables[0].regime is None and all(set(own) & set(widest) for own in names)
    if (
        all(names)
        and (related or len(every) == len(widest))
        and len({*map(fold, every)}) == len(every)
    ):
        every = list(dict.fromkeys([*widest, *every]))
        for own, table in zip(names, tables, strict=True):
            if lacking := [name for name in every if name not in own]:
                warn(f"{table.name}: has no column {', '.join(lacking)}, so that is taken as dead")
        return [frame.reindex(columns=every) for frame in frames]
    return [
        aligned(f, frames[0], t.name, tables[0].name) for f, t in zip(frames, tables, strict=True)
    ]


def _regimes(tables: Sequence[Labelled], before: Any, warn: Notify) -> tuple[list[str], list[Ints]]:
    """Their names, the healthy one first, and each table's rows' places among them."""
    sizes = [len(table.observed) for table in tables]
    if tables[0].labels is None:
        given = [table.regime or str(HEALTHY if before is None else before) for table in tables]
        found = list(dict.fromkeys(given))
        which = np.repeat([found.index(name) for name in given], sizes)
        names = healthy_first(found, before)
    else:
        which, found = label_codes(pd.concat([t.labels for t in tables], ignore_index=True), warn)
        names = healthy_first([found[k] for k in pd.unique(which) if k >= 0], before)
    codes = [names.index(name) if name in names else UNLABELLED for name in found]
    return names, np.split(np.array([*codes, UNLABELLED])[which], np.cumsum(sizes)[:-1])


def _parts(table: Labelled, regime: Ints, *, fleet: bool) -> Iterator[tuple[str | None, Any]]:
    """The name of each of a table's streams, and its rows."""
    runs = 1 + np.count_nonzero(np.diff(labelled := regime[regime >= 0]))
    if fleet:
        keys = table.observed.iloc[:, -1].to_numpy()
        yield from ((stream_name(key), rows) for key, rows in rows_by_stream(keys))
    elif runs > 1 and np.count_nonzero(labelled) < _SHORTEST_RUN * (runs // 2):
        yield from ((None, regime == j) for j in np.unique(labelled))
    elif len(regime):
        yield None, slice(None)


def _zone(frames: Sequence[pd.DataFrame]) -> str | None:
    zone = getattr(frames[0].index, "tz", None)
    name = getattr(zone, "key", getattr(zone, "zone", None))
    return None if name == "UTC" else name


def _excluded(frames: Sequence[pd.DataFrame], stretches: Any) -> list[Bools]:
    masks = [np.zeros(len(frame), bool) for frame in frames]
    for first, last in stretches:
        hit = False
        for frame, mask in zip(frames, masks, strict=True):
            rows = pd.Series(np.arange(len(frame)), frame.index).sort_index(kind="stable")
            ends = [None if end in ("", None) else end for end in (first, last)]
            if rows.index.dtype.kind != "M":
                ends = [
                    pd.to_numeric(end, errors="coerce") if end is not None else None for end in ends
                ]
            try:
                own = rows.loc[ends[0] : ends[1]].to_numpy()
            except (TypeError, ValueError, KeyError):
                raise InputError(
                    f"exclude: {first} to {last} are not times like those of the data, such as "
                    f"{frame.index[0]}"
                ) from None
            mask[own], hit = True, hit or bool(len(own))
        if not hit:
            raise InputError(f"exclude: no row lies from {first} to {last}")
    return masks


def _with_stated(task: Task, options: Modelling) -> list[str]:
    """The names of all the regimes."""
    stated = [name for name, _ in (*options.shift, *options.scale)]
    if not (stated or task.faults or options.unknown):
        raise InputError(
            "there is one regime only: give a label column, more files, or the smallest shift "
            "that matters, as in --shift down=-3 --shift up=3"
        )
    if task.symbols and (stated or options.unknown):
        raise InputError(
            f"{[*stated, UNKNOWN][0]}: symbols cannot be shifted; give rows of each regime"
        )
    if not task.watched:
        raise InputError("given: leaves no column to watch")
    if task.faults and task.family not in (None, "normal") and len(task.watched) > 1:
        raise InputError(f"family: {task.family} takes one column, not {len(task.watched)}")
    if not task.faults and not (isinstance(options.model, str) and options.model == "auto"):
        raise InputError("model: chooses how labelled faults are learnt, but these rows have none")
    lead = [f"{task.columns[k]} " for k in task.watched] if len(task.watched) > 1 else [""]
    names = [*task.names, *(column + name for column in lead for name in stated)]
    names += [UNKNOWN] * options.unknown
    if len(names) > MOST_ALTERNATIVES + 1:
        raise InputError(
            f"that makes {len(names) - 1:,} alternatives, and the limit is {MOST_ALTERNATIVES}; "
            "choose fewer columns"
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two regimes are named {twice[0]!r}")
    return names


def _symbols(
    frames: Sequence[pd.DataFrame], columns: list[str], family: str | None
) -> tuple[Any, ...] | None:
    text = [
        column
        for frame in frames
        for column, dtype in zip(columns, frame.infer_objects().dtypes, strict=True)
        if not pd.api.types.is_numeric_dtype(dtype)
        and frame.iloc[:, columns.index(column)].notna().any()
    ]
    if not (text or family == "categorical"):
        return None
    if len(columns) > 1:
        raise InputError(
            f"{(text or columns)[0]}: several columns must all be numbers; choose with --column, "
            "or `columns`"
        )
    if family not in (None, "categorical"):
        raise InputError(f"family: {family} needs numbers, but {columns[0]} holds text")
    seen = {value for frame in frames for value in frame.iloc[:, 0].dropna().unique()}
    if len(seen) > _MOST_SYMBOLS:
        raise InputError(f"{columns[0]}: {len(seen):,} different values are too many for symbols")
    return tuple(sorted(map(plain_label, seen), key=lambda one: (isinstance(one, str), one)))


def _rows(table: Labelled, frame: pd.DataFrame, symbols: Any, zone: str | None) -> Rows:
    if symbols:
        codes = {symbol: float(k) for k, symbol in enumerate(symbols)}
        which, values = pd.factorize(frame.iloc[:, 0])
        x = np.array([*(codes[plain_label(value)] for value in values), np.nan])[which, None]
    else:
        x = np.ascontiguousarray(frame.infer_objects().to_numpy(float, na_value=np.nan))
    if (huge := np.abs(x) >= 1e150).any():
        place = table.regime or table.name
        raise InputError(f"{place}: row {frame.index[huge.any(1)][0]} holds an infinite value")
    return Rows(x, *clocks(frame.index, len(x), zone, table.observed.attrs.get("offsets")))


def _refuse_scant(task: Task) -> None:
    """A labelled fault may have dead sensors, but a stated change needs its column's values."""
    for j, name in enumerate(task.names):
        counts = sum(
            (np.isfinite(rows.x[regime == j]).sum(0) for rows, regime in task.recordings),
            np.zeros(len(task.columns), int),
        )
        each = j == 0 and (task.shifts or task.factors)
        if (count := counts.min() if each else counts.max()) < FEWEST_ROWS:
            column = task.columns[counts.argmin() if each else counts.argmax()]
            raise InputError(
                f"{name}: needs at least {FEWEST_ROWS} values of {column}, not {count}"
            )
    if (tiny := task.unit < 1e-140).any():
        raise InputError(
            f"{task.columns[tiny.argmax()]}: varies by only {task.unit[tiny.argmax()]:.0e}, which "
            "is too small to square; give it in a smaller unit"
        )


def _find(columns: list[str], column: str | int, key: str) -> int:
    try:
        return Header(columns, len(columns)).find(column)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _trials(task: Task, family: str | None, trials: int | str | None) -> dict[str, Any]:
    """The task's keys for counts out of so many trials, or in so much exposure."""
    trials = 1 if family == "bernoulli" else trials
    if trials is None:
        if family == "binomial":
            raise InputError("trials: is required for the binomial family")
        return {"family": family}
    keys: dict[str, Any] = {"family": "binomial"}
    if not isinstance(trials, str):
        keys["trials"] = whole_number(trials, "trials", 1, 10**9)
    elif (found := match_columns(task.columns, [trials], strict=False)) and len(task.columns) > 1:
        keys["trials_column"] = found[0]
    else:
        hint = suggestion(trials, task.columns)
        raise InputError(f"trials: {trials!r} must be a column beside the counts{hint}")
    if "trials_column" in keys and family in ("poisson", "negative_binomial"):
        return keys | {"family": family}
    if family not in (None, "binomial", "bernoulli"):
        raise InputError("trials: is for counts, and a Poisson exposure must be a column")
    counts = replace(task, **keys).watched
    for source, (rows, _) in zip(task.sources, task.recordings, strict=True):
        n = rows.x[:, [keys["trials_column"]]] if "trials_column" in keys else np.array([[trials]])
        if (bad := ((rows.x[:, counts] > n) | (n % 1 > 0)).any(1)).any():
            if "trials_column" in keys and family is None:
                return keys | {"family": "poisson"}  # A unit can have several defects.
            raise InputError(
                f"{source}: row {bad.argmax()} needs a whole number of trials, no less than its "
                "count"
            )
    return keys

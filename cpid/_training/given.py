"""From `train`'s arguments to a task, with a warning of values that look wrong."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpid._data.account import counted
from cpid._errors import InputError
from cpid._fitting.samples import Frames
from cpid._model.problem import MOST_ALTERNATIVES
from cpid._model.scoring.scorer import Rows
from cpid._model.validation import number, suggestion, whole_number
from cpid._monitor.observations import match_columns, plain_label, seconds_of
from cpid._training.task import FEWEST_ROWS, Task

FAMILIES = ("normal", "poisson", "negative_binomial", "binomial", "bernoulli", "categorical")
MOST_COLUMNS = 250
_MOST_SYMBOLS = 1000
# In standard deviations of the other rows.
_OUTLYING = 10
# At most this share of a column's rows are called outliers.
_RARE = 0.02


def make_task(
    frames: Frames,
    shift: Mapping[str, Any] | None,
    scale: Mapping[str, Any] | None,
    family: str | None,
    trials: int | str | None,
    **promise: Any,
) -> Task:
    first, names = next(iter(frames.values())), list(frames)
    columns = [n if isinstance(n, str) and n else f"column {k + 1}" for k, n in enumerate(first)]
    if len(set(columns)) < len(columns):
        columns = [f"column {k + 1}" for k in range(len(columns))]
    if not 0 < len(columns) <= MOST_COLUMNS:
        raise InputError(f"data: must have from 1 to {MOST_COLUMNS} columns, not {len(columns):,}")
    if family not in (None, *FAMILIES):
        raise InputError(f"family: train has no {family!r}{suggestion(family, FAMILIES)}")
    shifts, factors = _changes(shift, "shift", 0), _changes(scale, "scale", 1)
    symbols = _symbols(frames, columns, family)
    samples = [_rows(name, frame, columns, symbols) for name, frame in frames.items()]
    counting = _trials(family, trials, columns, dict(zip(names, samples, strict=True)))
    task = Task(
        names=names, samples=samples, columns=columns, symbols=symbols, **counting, **promise
    )
    stated = [*shifts, *factors]
    if not stated and not task.labelled:
        raise InputError(
            "there is one regime only: give a label column, more files, or the smallest shift "
            "that matters, as in --shift down=-3 --shift up=3"
        )
    if stated and symbols:
        raise InputError(
            f"{stated[0]}: symbols cannot be shifted or scaled; give rows of each regime"
        )
    if task.labelled and task.family not in (None, "normal") and len(task.watched) > 1:
        raise InputError(f"family: {family} takes one column, not {len(task.watched)}")
    lead = [f"{columns[k]} " for k in task.watched] if len(task.watched) > 1 else [""]
    names = names + [column + name for column in lead for name in stated]
    if len(names) > MOST_ALTERNATIVES + 1:
        raise InputError(
            f"that makes {len(names) - 1:,} alternatives, and the limit is {MOST_ALTERNATIVES}; "
            "choose fewer columns"
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two regimes are named {twice[0]!r}")
    changes = {"shifts": tuple(shifts.values()), "factors": tuple(factors.values())}
    if task.labelled:
        changes = {"samples": samples + list(_imagined(task, **changes))}  # type: ignore[dict-item]
    return replace(task, names=names, **changes)  # type: ignore[arg-type]


def _changes(given: Mapping[str, Any] | None, key: str, neutral: float) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{key}: must name each change, as in {{'up': 3}}")
    least = 0 if neutral else -1e6
    found = {
        str(n): number(x, f"{key} {n}", above=least, below=1e6) for n, x in (given or {}).items()
    }
    for name, amount in found.items():
        if abs(amount - neutral) < 1e-3:
            raise InputError(f"{key} {name}: {amount:g} is no change")
    return found


def _symbols(frames: Frames, columns: list[str], family: str | None) -> tuple[Any, ...] | None:
    text = [
        column
        for frame in frames.values()
        for column, dtype in zip(columns, frame.infer_objects().dtypes, strict=True)
        if not pd.api.types.is_numeric_dtype(dtype) and len(frame)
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
    seen = {value for frame in frames.values() for value in frame.iloc[:, 0].dropna().unique()}
    if len(seen) > _MOST_SYMBOLS:
        raise InputError(f"{columns[0]}: {len(seen):,} different values are too many for symbols")
    return tuple(sorted(map(plain_label, seen), key=lambda one: (isinstance(one, str), one)))


def _rows(name: str, frame: pd.DataFrame, columns: list[str], symbols: Any) -> Rows:
    if symbols:
        codes = {symbol: float(k) for k, symbol in enumerate(symbols)}
        which, values = pd.factorize(frame.iloc[:, 0])
        x = np.array([*(codes[plain_label(value)] for value in values), np.nan])[which, None]
    else:
        x = frame.to_numpy(float, na_value=np.nan)
    if (huge := np.abs(x) >= 1e150).any():
        raise InputError(f"{name}: row {frame.index[huge.any(1)][0]} holds an infinite value")
    if (counts := np.isfinite(x).sum(0)).min() < FEWEST_ROWS:
        raise InputError(
            f"{name}: needs at least {FEWEST_ROWS} values of {columns[counts.argmin()]}, "
            f"not {counts.min()}"
        )
    return Rows(x, seconds_of(frame.index, len(x)))


def _trials(
    family: str | None, trials: int | str | None, columns: list[str], samples: Mapping[str, Rows]
) -> dict[str, Any]:
    """The task's keys for a binomial family."""
    trials = 1 if family == "bernoulli" else trials
    if trials is None:
        if family == "binomial":
            raise InputError("trials: is required for the binomial family")
        return {"family": family}
    if family not in (None, "binomial", "bernoulli"):
        raise InputError(f"trials: is for the binomial family, not {family}")
    keys: dict[str, Any] = {"family": "binomial"}
    if not isinstance(trials, str):
        keys["trials"] = whole_number(trials, "trials", 1, 10**9)
    elif (found := match_columns(columns, [trials], strict=False)) and len(columns) > 1:
        keys["trials_column"] = found[0]
    else:
        raise InputError(
            f"trials: {trials!r} must be a column beside the counts{suggestion(trials, columns)}"
        )
    for name, (x, _) in samples.items():
        n = x[:, [keys["trials_column"]]] if "trials_column" in keys else np.array([[trials]])
        if (bad := ((x > n) | (n % 1 > 0)).any(1)).any():
            raise InputError(
                f"{name}: row {bad.argmax()} needs a whole number of trials, no less than its count"
            )
    return keys


def _imagined(task: Task, shifts: tuple[float, ...], factors: tuple[float, ...]) -> Iterator[Rows]:
    """Beside labelled faults, a stated change is the healthy rows with that change made."""
    if (shifts or factors) and task.family not in (None, "normal"):
        raise InputError(f"family: with {task.family}, give labelled faults or changes, not both")
    x, seconds = task.healthy
    for one in np.eye(len(task.columns)):
        yield from (Rows(x + one * shift * task.unit, seconds) for shift in shifts)
        yield from (Rows(x + one * (k - 1) * (x - task.centre), seconds) for k in factors)


def suspect_values(task: Task) -> Iterator[str]:
    """Outliers, sentinels and constant columns among the healthy rows."""
    if task.symbols:
        return
    if not task.labelled and (still := [task.columns[k] for k in task.watched if task.constant[k]]):
        yield (
            f"{', '.join(still)}: never changes in the healthy rows, so its standard deviation is "
            "taken to be 0.1% of its value, and almost any move will raise an alarm"
        )
    for k in task.watched:
        rows = np.flatnonzero(~np.isnan(task.healthy.x[:, k]))
        x = task.healthy.x[rows, k]
        distance = np.abs(x - np.median(x))
        usual = x[np.argsort(distance)[: len(x) - max(1, int(_RARE * len(x)))]]
        far = distance > _OUTLYING * usual.std()
        if far.any() and np.ptp(usual):
            worst, repeats = x[distance.argmax()], np.count_nonzero(x == x[distance.argmax()])
            kind = (
                "a sentinel for a missing value"
                if _is_sentinel(worst, int(repeats))
                else "an outlier"
            )
            yield (
                f"{task.columns[k]}: {counted(int(far.sum()), 'healthy row')} far from the rest; "
                f"{worst:g}, in row {rows[distance.argmax()]}, looks like {kind}. Such rows are "
                f"kept as healthy, and raise the standard deviation from {x[~far].std():.3g} to "
                f"{x.std():.3g}; mark any that are errors as missing (--missing, or NaN)"
            )


def _is_sentinel(value: float, repeats: int) -> bool:
    digits = f"{abs(value):g}".replace(".", "")
    return repeats > 2 or value == 0 or set(digits) == {"9"} or abs(value) in (32767, 32768, 65535)

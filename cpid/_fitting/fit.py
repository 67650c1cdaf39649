"""`cpid.fit`: estimate the regimes from labelled data."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpid._data.cells import fold
from cpid._data.layout import Layout
from cpid._data.table import read_data
from cpid._errors import InputError, ModelWarning
from cpid._fitting.doubts import doubts
from cpid._fitting.estimate import choose_family, derive, estimate
from cpid._model.problem import MOST_ALTERNATIVES, Problem
from cpid._model.validation import number, suggestion
from cpid._monitor.observations import plain_label
from cpid._spec.file import write_spec


def fit(
    data: Any,
    *,
    label: str | int | None = None,
    columns: Sequence[str | int] | str | int = (),
    before: str | None = None,
    family: str | None = None,
    trials: int | None = None,
    shift: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    p: float = 0.01,
    c: float = 1,
    false_alarm: float = 100,
    misidentification: float = 100,
    output: str | os.PathLike[str] | None = None,
) -> Problem:
    """Estimate each regime's law, and return the problem; doubts come as `ModelWarning`.

    Args:
        data: A DataFrame or a file with a `label` column; or a mapping from each regime's name
            to its array, Series, DataFrame or file.
        label: The column that names each row's regime.
        columns: The observed columns, by name or by number from 1. Default: all the others.
        before: The regime that holds before the change. Default: the first.
        family: Of all the laws. Default: the one that the values suggest.
        trials: For the binomial family.
        shift: Further alternatives by name, whose means lie this many sds from that before.
        scale: Further alternatives by name, whose sd, rate or chance is this multiple of it.
        p, c, false_alarm, misidentification: As for `Problem`; `cpid.calibrate` finds costs.
        output: Also write a spec to this new file.
    """
    wanted = [columns] if isinstance(columns, str | int) else list(columns)
    if label is not None:
        frames = split_by_label(
            _frame(data, [label, *wanted] if wanted else []), None if wanted else label
        )
    elif isinstance(data, Mapping):
        frames = {str(name): _frame(part, wanted) for name, part in data.items()}
    else:
        frames = {"before": _frame(data, wanted)}
    samples = _samples(frames, before)
    regimes = estimate(family or choose_family(samples), samples, trials)
    for key, changes in (("shift", shift), ("scale", scale)):
        for name, amount in (changes or {}).items():
            regimes.append(derive(regimes[0], name, **{key: number(amount, f"{key} {name}")}))
    if len(regimes) < 2:
        raise InputError(
            "there is one regime only: give a label column, more files, or a shift or scale"
        )
    problem = Problem(
        regimes=regimes, p=p, c=c, false_alarm=false_alarm, misidentification=misidentification
    )
    for doubt in doubts(problem, samples):
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    if output is not None:
        write_spec(output, spec_for(problem), overwrite=False)
    return problem


def spec_for(problem: Problem) -> dict[str, Any]:
    """A spec whose `rtol` the solver can reach in seconds."""
    dimensions = problem.M + (not problem._space.discrete) + (problem._space.dimension > 1)
    rtol = (
        1e-3 if dimensions <= 2 else 1e-2 if dimensions == 3 else 0.03 if dimensions == 4 else 0.1
    )
    return {"problem": problem.to_dict(), "solve": {"rtol": rtol}}


def _frame(data: Any, columns: Sequence[str | int]) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        return read_data(data, *columns)
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"data: cannot be read as a table: {error}") from None
    return frame.iloc[:, _layout(frame).find_all(columns)] if columns else frame


def _layout(frame: pd.DataFrame) -> Layout:
    names = [name if isinstance(name, str) else "" for name in frame.columns]
    return Layout(names, len(names), 0)


def split_by_label(frame: pd.DataFrame, label: str | int | None) -> dict[str, pd.DataFrame]:
    """Each label's rows, in order of appearance. With `label` None it is the first column."""
    position = 0 if label is None else _layout(frame).find(label)
    names = frame.iloc[:, position].map(lambda value: str(plain_label(value)), na_action="ignore")
    rest = frame.iloc[:, [k for k in range(frame.shape[1]) if k != position]]
    if names.nunique() > MOST_ALTERNATIVES + 1:
        raise InputError(
            f"label: has {names.nunique():,} values, but at most {MOST_ALTERNATIVES + 1} "
            "regimes are allowed"
        )
    return {name: rest[(names == name).to_numpy()] for name in names.dropna().unique()}


def _samples(frames: Mapping[str, pd.DataFrame], before: str | None) -> dict[str, np.ndarray]:
    """Complete rows as arrays, the regime before the change first."""
    names = list(frames)
    if not names:
        raise InputError("data: holds no regime")
    if before is not None:
        first = [name for name in names if name == str(before)] or [
            n for n in names if fold(n) == fold(str(before))
        ]
        if not first:
            raise InputError(f"before: no regime is named {before!r}{suggestion(before, names)}")
        names.sort(key=lambda name: name != first[0])
    samples, heading = {}, list(frames[names[0]].columns)
    for name in names:
        frame = frames[name].dropna().infer_objects()
        if set(frame.columns) == set(heading) and frame.columns.is_unique:
            frame = frame[heading]
        if frame.shape[1] != len(heading) or not heading:
            raise InputError(
                f"{name}: has {frame.shape[1]} observed columns, and {names[0]} has {len(heading)}"
            )
        if len(frame) < 2:
            raise InputError(f"{name}: needs at least 2 complete rows, not {len(frame)}")
        numeric = all(pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes)
        if not numeric and len(heading) > 1:
            raise InputError(f"{name}: several columns must all be numbers; choose with `columns`")
        samples[name] = frame.to_numpy(float if numeric else object)
        if numeric and not (np.abs(samples[name]) < 1e150).all():
            row = frame.index[(np.abs(samples[name]) >= 1e150).any(1)][0]
            raise InputError(f"{name}: row {row} holds an infinite value")
    return samples

"""From tables to a sample for each regime."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpid._columns import fold, match_columns, plain_label
from cpid._data.account import counted
from cpid._data.frames import from_memory, with_numbers
from cpid._data.options import ReadOptions, Wanted
from cpid._data.reader import Notify
from cpid._data.table import read_with_warnings
from cpid._errors import DataWarning, InputError
from cpid._model.problem import MOST_ALTERNATIVES
from cpid._model.validation import suggestion

Frames = Mapping[str, pd.DataFrame]
"""By regime, the observed columns."""


class Read(dict[str, pd.DataFrame]):
    """Frames that a command has read, and whose doubts it has told."""


def regime_frames(data: Any, wanted: Wanted) -> Frames:
    """From a table with a label, a mapping from names to tables, or one table."""
    if wanted.label is not None:
        return split_by_label(
            one_frame(data, wanted), lambda doubt: warnings.warn(doubt, DataWarning, stacklevel=5)
        )
    if isinstance(data, Read):
        return data
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        return {str(name): one_frame(part, wanted) for name, part in data.items()}
    return {"before": one_frame(data, wanted)}


def one_frame(data: Any, wanted: Wanted) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        return as_fitted(read_with_warnings(data, wanted, ReadOptions()), wanted, ReadOptions())
    return from_memory(data, wanted)


def as_fitted(frame: pd.DataFrame, wanted: Wanted, options: ReadOptions) -> pd.DataFrame:
    """Labels and symbols were read as text, but 1 and 1.0 are the same one."""
    frame, labelled = frame.copy(deep=False), wanted.label is not None
    for k in range(0 if options.text else frame.shape[1] if wanted.categories else labelled):
        frame.isetitem(k, with_numbers(frame.iloc[:, k], each=k >= labelled))
    return frame


def split_by_label(frame: pd.DataFrame, warn: Notify) -> dict[str, pd.DataFrame]:
    """Each label's rows, in order of appearance. The label is the first column."""
    which, names = label_codes(frame.iloc[:, 0], warn)
    return {names[k]: frame.iloc[which == k, 1:] for k in pd.unique(which) if k >= 0}


def label_codes(column: pd.Series, warn: Notify) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the names, or -1. A rare "OK" among many "ok" is a slip."""
    which, labels = pd.factorize(column)
    spelt, names = pd.factorize(np.array([str(plain_label(label)) for label in labels], object))
    if len(names) > MOST_ALTERNATIVES + 1:
        raise InputError(
            f"label: has {len(names):,} values, but at most {MOST_ALTERNATIVES + 1} "
            "regimes are allowed"
        )
    which = np.append(spelt, -1)[which]
    if dropped := int(np.count_nonzero(which < 0)):
        first = f", so the first regime is {names[0]!r}" if which[0] < 0 and len(names) else ""
        warn(f"dropped {counted(dropped, 'row')} with no label{first}")
    counts = np.bincount(which + 1, minlength=len(names) + 1)[1:]
    usual: dict[str, int] = {}
    for k in np.argsort(-counts, kind="stable"):
        other = usual.setdefault(fold(names[k]).rstrip(".,;"), k)
        if other != k and 4 * counts[k] < counts[other]:
            warn(
                f"took the label {names[k]!r}, in {counted(counts[k], 'row')}, for {names[other]!r}"
            )
            which[which == k] = other
        elif other != k:
            warn(f"the labels {names[other]!r} and {names[k]!r} are taken for two regimes")
    return which, list(names)


def column_names(frame: pd.DataFrame) -> list[str] | None:
    """If each column has a name of its own."""
    names = list(frame.columns)
    proper = all(isinstance(n, str) and not re.fullmatch(r"(column \d+)?", n) for n in names)
    return names if proper and len(set(names)) == len(names) else None


def aligned(frame: pd.DataFrame, model: pd.DataFrame, name: str, model_name: str) -> pd.DataFrame:
    """With the columns of `model`: matched by name if they have the same ones, or by position."""
    if frame.shape[1] != model.shape[1] or not model.shape[1]:
        raise InputError(
            f"{name}: has {frame.shape[1]} observed columns, and {model_name} has {model.shape[1]}"
        )
    moved = any(own != its and own in model for own, its in zip(frame, model, strict=True))
    moved = moved or {*map(fold, map(str, frame))} == {*map(fold, map(str, model))}
    if moved and model.columns.is_unique and (column_names(model) or set(frame) == set(model)):
        try:
            order = match_columns(list(frame), list(map(str, model)), strict=True)
        except InputError:
            found, fitted = (", ".join(map(str, each)) for each in (frame, model))
            raise InputError(
                f"{name}: has the columns {found}, and {model_name} {fitted}"
            ) from None
        frame = frame.iloc[:, order] if order else frame
    return frame.set_axis(model.columns, axis=1)


def in_order(frames: Frames, before: str | None) -> Frames:
    """The regime before the change first, and the others with its columns."""
    names = healthy_first(list(frames), before)
    return {name: aligned(frames[name], frames[names[0]], name, names[0]) for name in names}


def healthy_first(names: list[str], before: str | None) -> list[str]:
    if not names:
        raise InputError("data: holds no regime, as no row has a label")
    if before is not None:
        first = [name for name in names if name == str(before)] or [
            n for n in names if fold(n) == fold(str(before))
        ]
        if not first:
            raise InputError(f"before: no regime is named {before!r}{suggestion(before, names)}")
        return sorted(names, key=lambda name: name != first[0])
    return names


def complete_rows(frames: Frames, *, categories: bool) -> dict[str, np.ndarray]:
    """As arrays: of floats, or of objects if there is text."""
    samples = {}
    for name, whole in frames.items():
        frame = whole.dropna().infer_objects()
        if len(frame) < 2:
            raise InputError(f"{name}: needs at least 2 complete rows, not {len(frame)}")
        numeric = all(pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes)
        if not numeric and frame.shape[1] > 1:
            raise InputError(
                f"{name}: several columns must all be numbers; choose with --column, or `columns`"
            )
        samples[name] = frame.to_numpy(float if numeric else object)
        if numeric and not (np.abs(samples[name]) < 1e150).all():
            row = frame.index[(np.abs(samples[name]) >= 1e150).any(1)][0]
            raise InputError(f"{name}: row {row} holds an infinite value")
    kinds = {x.dtype == object: name for name, x in samples.items()}
    if len(kinds) > 1 and not categories:
        raise InputError(
            f"{kinds[True]}: holds text, such as {samples[kinds[True]][0, 0]!r}, and "
            f"{kinds[False]} holds numbers; if they are all symbols, give the family categorical"
        )
    return samples

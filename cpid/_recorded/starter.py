"""A first spec for some recordings."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cpid._backtest.labels import _HEALTHY, _spelt
from cpid._data.options import ReadOptions, Wanted
from cpid._data.reader import Reader
from cpid._data.table import read_frame
from cpid._errors import InputError
from cpid._spec.data import fetched, find_recordings, read_data_table
from cpid._spec.file import to_toml

_LABELS = ("label", "state", "status", "regime", "fault", "class", "anomaly", "condition")
_TEXT = """\
# A cpid spec. `cpid run` trains a rule for each point of its [grid], and replays it on recordings.

[data]
{data}\
# test = ["recent/*.csv"]       # default: each recording is judged by a fit that did not see it

[train]                         # the arguments of cpid.train
{train}
# Each key is a dimension of the result. Others: model, shift, misidentification_rate, the costs.
[grid]
run_length = [300, 1000, 3000, 10000]   # healthy rows between false alarms
"""
_LABELLED = "unknown = true                  # also alarm on what is like no known fault\n"
_UNLABELLED = (
    "shift = { down = -3, up = 3 }   # the least moves that matter, in standard deviations\n"
)


def starter(patterns: Sequence[str], folder: Path, given: dict[str, Any]) -> str:
    """The spec's text. `given` are keys of [data]; the label is guessed from the first file."""
    table = {"train": [_from(folder, pattern) for pattern in _as_pattern(patterns)]} | given
    data = read_data_table(table | {"train": list(patterns)})
    name, digest = next(iter(find_recordings(data, ".")["train"].items()))
    with fetched(name, ".", digest) as path:
        label = data.label or _label(_read(path, name, Wanted(), data.options))
        if label is not None:
            frame = _read(path, name, Wanted(data.columns, label=label), data.options)
            if not (labels := _spelt(frame.iloc[:, 0])[1]):
                raise InputError(f"{name}: no row has a label in the column {label}")
            healthy = next((each for each in labels if each.lower() in _HEALTHY), labels[0])
            table |= {"label": label, "before": given.get("before", healthy)}
    return _TEXT.format(data=to_toml(table), train=_UNLABELLED if label is None else _LABELLED)


def _read(path: Path, name: str, wanted: Wanted, options: ReadOptions) -> pd.DataFrame:
    reader = Reader(path, wanted, options)
    reader.place = name
    return read_frame(reader)


def _label(frame: pd.DataFrame) -> str | None:
    """A column with a label's name, or else the one column of text beside those of numbers."""
    named = [str(name) for name in frame if str(name).lower() in _LABELS]
    text = [str(name) for name in frame.select_dtypes(exclude="number")]
    found = named or text
    return found[0] if len(found) == 1 and frame.shape[1] > 1 else None


def _as_pattern(names: Sequence[str]) -> Sequence[str]:
    """Undo a shell's expansion of folder/*.csv, so that later recordings count too."""
    first = Path(names[0])
    pattern = str(Path(glob.escape(str(first.parent)), f"*{glob.escape(first.suffix)}"))
    matched = set(map(Path, glob.glob(pattern)))  # noqa: PTH207
    return (
        [pattern] if first.suffix and len(names) > 1 and matched == set(map(Path, names)) else names
    )


def _from(folder: Path, pattern: str) -> str:
    if "://" in pattern or Path(pattern).expanduser().is_absolute():
        return pattern
    return Path(os.path.relpath(pattern, folder.resolve())).as_posix()

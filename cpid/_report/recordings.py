"""Each configuration's alarms on a few of the recordings, and an outline of their rows."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpid._errors import InputError, SweepError
from cpid._report.meanings import LONGEST_NAME
from cpid._results.dataset import swept
from cpid._spec.spec import Spec

_MOST_RECORDINGS = 16
_MOST_COLUMNS = 12
_BINS = 400


def with_few_recordings(dataset: xr.Dataset) -> xr.Dataset:
    """Those on which the rules err most, in their own order."""
    errors = dataset.recording_false_alarms + dataset.recording_changes - dataset.recording_right
    worst = np.argsort(-errors.sum(swept(dataset)).values, kind="stable")[:_MOST_RECORDINGS]
    return dataset.isel(recording=np.sort(worst))


def alarms(shown: xr.Dataset) -> dict[str, Any]:
    """Many configurations have the same events in a recording, so each is listed once."""
    which, texts = pd.factorize(shown.recording_events.values.ravel(), use_na_sentinel=False)
    counts = (shown[f"recording_{key}"] for key in ("false_alarms", "found", "changes"))
    totals = np.stack([np.nan_to_num(each.values.ravel()) for each in counts], -1)
    table = np.column_stack([which, totals]).astype(int)
    return {
        "events": [json.loads(text) if text and isinstance(text, str) else None for text in texts],
        "replays": table.reshape(-1, shown.sizes["recording"], table.shape[1]).tolist(),
    }


def signals(spec: Spec, dataset: xr.Dataset) -> dict[str, Any]:
    rows = dataset.recording_rows.fillna(0).max(swept(dataset)).values
    recordings = [
        {"name": name[-LONGEST_NAME:], "rows": int(count), "columns": _outlines(spec, name)}
        for name, count in zip(map(str, dataset.recording.values), rows, strict=True)
    ]
    return {
        "recordings": recordings,
        "recordingCount": len(spec.recordings),
        "heldOut": spec.held_out,
    }


def _outlines(spec: Spec, name: str) -> list[list[Any]]:
    """None for a file that is gone or has changed, or for a URL: a store must not cause a fetch."""
    from cpid._recorded.replay import read_recording

    if "://" not in name:
        with suppress(InputError, SweepError):
            table = pd.DataFrame(read_recording(spec, name).observed).select_dtypes("number")
            columns = table.iloc[:, :_MOST_COLUMNS].items()
            return [[str(key)[:LONGEST_NAME], *_outline(values)] for key, values in columns]
    return []


def _outline(values: pd.Series) -> list[list[int | None]]:
    """The least and the greatest in each of a few equal spans, from 0 to 99.

    >>> _outline(pd.Series([1, np.nan, 3, 5]))
    [[0, None, 50, 99], [0, None, 50, 99]]
    """
    values = values.astype(float).where(np.isfinite)
    scaled = (99 * (values - values.min()) / (values.max() - values.min() or 1)).round()
    spans = scaled.groupby(np.arange(len(values)) * min(_BINS, len(values)) // len(values))
    return [[None if np.isnan(x) else int(x) for x in ends] for ends in (spans.min(), spans.max())]

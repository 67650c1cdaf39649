"""What the report shows, as plain data for its script."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from cpid._palette import colour
from cpid._report.pictures import Pictures
from cpid._spec.file import to_toml
from cpid._store.progress import read_progress
from cpid._store.store import Store

_SHOWN = (
    "risk",
    "risk_lower",
    "risk_upper",
    "empirical_risk",
    "empirical_risk_se",
    "reduced_risk",
    "reduced_risk_se",
    "false_alarm_rate",
    "reduced_false_alarm_rate",
    "misidentification_rate",
    "delay",
    "converged",
    "certified",
    "status",
)
_OF_RULES = ("rule_risk", "rule_false_alarm_rate", "rule_delay")
_MOST_FAILURES = 100
_LONGEST_NAME = 200
_LONGEST_SPEC = 50_000
_CHECK_EDGES = np.arange(-6.25, 6.3, 0.5)


def overview(store: Store, dataset: xr.Dataset) -> dict[str, Any]:
    """What is true of the whole store, however much the figures are thinned."""
    progress, problem = read_progress(store, _MOST_FAILURES), store.spec.grid.first
    spec = to_toml(_without_nulls(json.loads(store.attrs["spec"])))
    return {
        "name": store.spec.name,
        "summary": [progress.lines()[0], *progress.cautions()],
        "failed": progress.failed,
        "failures": [[text[: 5 * _LONGEST_NAME] for text in pair] for pair in progress.failures],
        "regimes": [name[:_LONGEST_NAME] for name in problem.names],
        "colours": [colour(i) for i in range(max(problem.M + 1, 8))],
        "check": _check(dataset),
        "provenance": [
            [key, str(value)] for key, value in sorted(store.attrs.items()) if key != "spec"
        ],
        "spec": spec[:_LONGEST_SPEC]
        + "\n# ... cut short; the store has all of it" * (len(spec) > _LONGEST_SPEC),
    }


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _check(dataset: xr.Dataset) -> dict[str, Any]:
    """How many standard errors each simulated risk lies outside its bracket."""
    simulated, error = dataset.empirical_risk.values, dataset.empirical_risk_se.values
    outside = simulated - np.clip(simulated, dataset.risk_lower.values, dataset.risk_upper.values)
    scores = np.atleast_1d(outside)[np.atleast_1d(error > 0) & np.isfinite(outside)]
    scores = scores / np.atleast_1d(error)[np.atleast_1d(error > 0) & np.isfinite(outside)]
    return {
        "centres": ((_CHECK_EDGES[1:] + _CHECK_EDGES[:-1]) / 2).tolist(),
        "counts": np.histogram(scores.clip(-6, 6), _CHECK_EDGES)[0].tolist(),
        "beyond": int((np.abs(scores) > 4).sum()),
        "otherTruth": "truth" in json.loads(dataset.attrs["spec"]).get("simulate", {}),
    }


def details(store: Store, dataset: xr.Dataset, most: int) -> dict[str, Any]:
    """Values for at most this many configurations, spread evenly along each axis."""
    spec, dims = store.spec, store.spec.grid.names
    kept = _thinned(spec.grid.shape, most)
    picks = {}
    for dim, size, count in zip(dims, spec.grid.shape, kept, strict=True):
        order = dataset[dim].values.argsort() if dataset[dim].dtype.kind == "f" else np.arange(size)
        picks[dim] = order[np.linspace(0, size - 1, count).round().astype(int)]
    shown = dataset.isel(picks)
    found: dict[str, Any] = {
        "axes": [_axis(shown, dim) for dim in dims],
        "values": {name: _numbers(shown[name].values) for name in _SHOWN},
        "longNames": {name: shown[name].attrs["long_name"] for name in _SHOWN},
        "rules": {
            str(rule): {name: _numbers(shown[name].values[..., k]) for name in _OF_RULES}
            for k, rule in enumerate(shown.rule.values if spec.rules else ())
        },
        "thinned": [
            f"{count:,} of {size:,} values of {dim}"
            for dim, size, count in zip(dims, spec.grid.shape, kept, strict=True)
            if count < size
        ],
    }
    if spec.resolution:
        pictures = Pictures(spec.grid.first, spec.resolution)
        count = len(pictures.points)
        gamma = shown.gamma.isel(point=pictures.points).values.reshape(-1, count)
        v = (
            shown.V.isel(point=pictures.points).values.reshape(-1, count)
            if pictures.line
            else [None] * len(gamma)
        )
        drawn = [pictures.of(*pair) for pair in zip(gamma, v, strict=True)]
        found["regions"] = {
            "faces": pictures.faces,
            "line": pictures.line,
            "resolution": spec.resolution,
            "pictures": drawn,
        }
    return found


def _thinned(shape: tuple[int, ...], most: int) -> list[int]:
    """
    >>> _thinned((1000, 3), 300)
    [98, 3]
    """
    kept = list(shape)
    while math.prod(kept) > most:
        longest = kept.index(max(kept))
        kept[longest] -= max(1, kept[longest] // 20)
    return kept


def _axis(shown: xr.Dataset, dim: str) -> dict[str, Any]:
    values = shown[dim].values
    labels = [
        f"{value:.6g}" if isinstance(value, float) else str(value)[:_LONGEST_NAME]
        for value in values.tolist()
    ]
    for key, other in shown.coords.items():
        if other.dims == (dim,) and key != dim:
            labels = [
                f"{label}, {key}={value:.4g}"
                for label, value in zip(labels, other.values, strict=True)
            ]
    return {
        "name": dim,
        "labels": labels,
        "numbers": values.tolist() if values.dtype.kind in "fi" else None,
    }


def _numbers(values: np.ndarray) -> list[float | None]:
    return [
        float(f"{value:.7g}") if math.isfinite(value) else None
        for value in values.astype(float).ravel().tolist()
    ]

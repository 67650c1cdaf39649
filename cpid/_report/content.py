"""What the report shows, as plain data for its script."""

import json
import math
import re
import shlex
from typing import Any

import numpy as np
import xarray as xr

from cpid._palette import colour
from cpid._report.meanings import LONGEST_NAME, is_cost, meaning, regime_rows
from cpid._report.pictures import Pictures
from cpid._results.rules import difference_errors
from cpid._simulation.compare import RATES
from cpid._spec.file import to_toml
from cpid._spec.grid import Dimension
from cpid._store.progress import read_progress
from cpid._store.store import Store

_RATES = ("false_alarm_rate", "misidentification_rate")
_SIMULATED = ("empirical_risk", "reduced_risk", "delay")
_SOLVED = ("risk", "risk_lower", "risk_upper", "converged", "certified", "sampled", "status")
_MOST_FAILURES = 100
_LONGEST_SPEC = 50_000
# The log-odds that stand for a posterior of 1. The script has the same number.
_CERTAIN = 36
_CHECK_EDGES = np.arange(-6.25, 6.3, 0.5)


def overview(store: Store, dataset: xr.Dataset) -> dict[str, Any]:
    """What is true of the whole store, however much the figures are thinned."""
    progress, problem = read_progress(store, _MOST_FAILURES), store.spec.grid.first
    spec = to_toml(_without_nulls(json.loads(store.attrs["spec"])))
    return {
        "name": store.spec.name,
        "summary": [progress.lines()[0], *progress.cautions()],
        "failed": progress.failed,
        "failures": [[text[: 5 * LONGEST_NAME] for text in pair] for pair in progress.failures],
        "regimes": _names(store),
        "model": regime_rows(problem, _names(store)),
        "isTest": problem.is_hypothesis_test,
        "otherTruth": _has_other_truth(dataset),
        "colours": [colour(i) for i in range(max(problem.M + 1, 8))],
        "check": _check(dataset),
        "provenance": [
            [key, _shortened(str(value))]
            for key, value in sorted(store.attrs.items())
            if key != "spec"
        ],
        "spec": spec[:_LONGEST_SPEC]
        + "\n# ... cut short; the store has all of it" * (len(spec) > _LONGEST_SPEC),
    }


def _shortened(attribute: str) -> str:
    """
    >>> _shortened("2026-01-02T03:04:05.678901+00:00")
    '2026-01-02 03:04:05 UTC'
    """
    return re.sub(r"^([\d-]{10})T([\d:]{8})[.\d]*\+00:00$", r"\1 \2 UTC", attribute)


def _names(store: Store) -> list[str]:
    return [name[:LONGEST_NAME] for name in store.spec.grid.first.names]


def _has_other_truth(dataset: xr.Dataset) -> bool:
    return json.loads(dataset.attrs["spec"]).get("simulate", {}).get("truth") is not None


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
    }


def details(store: Store, dataset: xr.Dataset, most: int) -> dict[str, Any]:
    """Values for at most this many configurations, spread evenly along each axis."""
    spec, dims, names = store.spec, store.spec.grid.names, _names(store)
    kept = _thinned(spec.grid.shape, most)
    picks = {}
    for dim, size, count in zip(dims, spec.grid.shape, kept, strict=True):
        order = dataset[dim].values.argsort() if dataset[dim].dtype.kind == "f" else np.arange(size)
        picks[dim] = order[np.linspace(0, size - 1, count).round().astype(int)]
    shown = dataset.isel(picks)
    found: dict[str, Any] = {
        "axes": [_axis(shown, dimension, names) for dimension in spec.grid.dimensions],
        "values": _values(shown),
        "rules": _rules(shown) if spec.rules else [],
        "thresholds": _log_odds(shown.threshold.values.reshape(-1, spec.grid.first.M)),
        "thinned": [
            f"{count:,} of {size:,} values of {dim}"
            for dim, size, count in zip(dims, spec.grid.shape, kept, strict=True)
            if count < size
        ],
    }
    if "stop_boundary" in shown:
        boundary = shown.stop_boundary.values
        found["boundaries"] = _log_odds(boundary.reshape(-1, *boundary.shape[-2:]))
        found["rivalShares"] = shown.rival_share.values.tolist()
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


def _values(shown: xr.Dataset) -> dict[str, Any]:
    """The error rates are the variance-reduced ones, unless the paths follow another truth."""
    prefix = "" if _has_other_truth(shown) else "reduced_"
    sources = {name: name for name in _SIMULATED} | {name: prefix + name for name in _RATES}
    found = {name: _numbers(shown[name].values) for name in _SOLVED if name in shown}
    for name, source in sources.items():
        found[name] = _numbers(shown[source].values)
        found[f"{name}_se"] = _numbers(shown[f"{source}_se"].values, 2)
    return found


def _rules(shown: xr.Dataset) -> list[dict[str, Any]]:
    """Plain means over the same paths, for the optimal rule as for the others."""
    rules: list[dict[str, Any]] = [{"name": str(name)} for name in shown.rule.values]
    for name in RATES:
        values, errors = shown[f"rule_{name}"].values, difference_errors(shown, name).values
        for k, rule in enumerate(rules):
            rule |= {name: _numbers(values[..., k]), f"{name}_se": _numbers(errors[..., k], 2)}
    return rules


def _axis(shown: xr.Dataset, dimension: Dimension, names: list[str]) -> dict[str, Any]:
    dim, values = dimension.name, shown[dimension.name].values
    labels = [
        f"{value:.4g}" if isinstance(value, float) else str(value)[:LONGEST_NAME]
        for value in values.tolist()
    ]
    if values.dtype.kind == "f" and len(set(labels)) < len(labels):
        labels = [f"{value:.12g}" for value in values]
    for key in dimension.axes:
        if key != dim:
            pairs = zip(labels, shown[key].values, strict=True)
            labels = [f"{label}, {key}={value:.4g}" for label, value in pairs]
    keys = {*dimension.axes, *(key for case in dimension.cases.values() for key in case)}
    meanings = [
        (f"{key} is " if key != dim else "") + meaning(key, names) for key in dimension.axes
    ]
    return {
        "name": dim,
        "meaning": "; ".join(meanings) or "a variant of the problem, named in the spec",
        "onlyCosts": all(map(is_cost, keys)),
        "labels": labels,
        "numbers": values.tolist() if values.dtype.kind in "fi" else None,
        "selects": [shlex.quote(f"{dim}={value}") for value in values.tolist()],
    }


def _numbers(values: np.ndarray, digits: int = 7) -> list[float | None]:
    return [
        float(f"{value:.{digits}g}") if math.isfinite(value) else None
        for value in values.astype(float).ravel().tolist()
    ]


def _log_odds(posteriors: np.ndarray) -> Any:
    """Nested lists. Log-odds keep 0.999999 apart from 1 in few digits."""
    with np.errstate(divide="ignore", invalid="ignore"):
        found = np.log(posteriors / (1 - posteriors)).clip(-_CERTAIN, _CERTAIN).round(3)
    return np.where(np.isnan(found), np.array(None), found).tolist()

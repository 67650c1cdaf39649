"""What the report shows, as plain data for its script."""

import json
import math
import re
import shlex
from typing import Any

import numpy as np
import xarray as xr

from cpid._palette import colour
from cpid._report.meanings import LONGEST_NAME, meaning, regime_rows, rule_meaning
from cpid._report.measures import COMPARED, MEASURES, applies, bases
from cpid._report.pictures import Pictures
from cpid._report.recordings import alarms
from cpid._results.dataset import swept
from cpid._results.rules import difference_errors
from cpid._spec.file import to_toml
from cpid._spec.grid import Dimension, describe
from cpid._spec.spec import Spec
from cpid._spec.variables import FAILED
from cpid._store.progress import count_progress

_SOLVED = ("converged", "certified", "sampled", "paths", "status")
_MOST_FAILURES = 100
_LONGEST_SPEC = 50_000
# The log-odds that stand for a posterior of 1. The script has the same number.
_CERTAIN = 36
_CHECK_EDGES = np.arange(-6.25, 6.3, 0.5)


def overview(spec: Spec, dataset: xr.Dataset) -> dict[str, Any]:
    """What is true of all the results, however much the figures are thinned."""
    progress = count_progress(spec, lambda name: dataset[name].values, [])
    names, text = _names(spec), to_toml(_without_nulls(json.loads(dataset.attrs["spec"])))
    found = {
        "summary": [progress.lines()[0], *progress.cautions()],
        "failed": progress.failed,
        "failures": _failures(dataset),
        "regimes": names,
        "model": [],
        "measures": {name: measure._asdict() for name, measure in MEASURES.items()},
        "bases": bases(spec, dataset),
        "command": _command(dataset),
        "colours": [colour(i) for i in range(max(len(names), len(spec.rules) + 1, 8))],
        "provenance": [
            [key, _shortened(str(value))[:LONGEST_NAME]]
            for key, value in sorted(dataset.attrs.items())
            if key != "spec"
        ],
        "spec": text[:_LONGEST_SPEC]
        + "\n# ... cut short; the store has all of it" * (len(text) > _LONGEST_SPEC),
    }
    if not spec.trained:
        found["model"] = regime_rows(spec.grid.first, names)
        found["isTest"] = spec.grid.first.is_hypothesis_test
        found["otherTruth"] = not spec.follows_model
        found["check"] = _check(dataset)
    return found


def _failures(dataset: xr.Dataset) -> list[list[str]]:
    found, dims = [], swept(dataset)
    for index in np.argwhere(dataset.status.values == FAILED)[:_MOST_FAILURES]:
        error = dataset.error.isel(dict(zip(dims, index, strict=True)))
        where = describe({dim: error[dim].values.item() for dim in dims}) or "the problem"
        found.append([text[: 5 * LONGEST_NAME] for text in (where, str(error.values.item()))])
    return found


def _command(dataset: xr.Dataset) -> list[str]:
    """What comes before the selections, after each but the last, and after them all."""
    if store := dataset.encoding.get("source"):
        return [f"cpid solve {shlex.quote(store)}", "", "--output rule.cpid --force"]
    return ["results.cpid.solution(**{", ",", '}).save("rule.cpid")']


def _shortened(attribute: str) -> str:
    """
    >>> _shortened("2026-01-02T03:04:05.678901+00:00")
    '2026-01-02 03:04:05 UTC'
    """
    return re.sub(r"^([\d-]{10})T([\d:]{8})[.\d]*\+00:00$", r"\1 \2 UTC", attribute)


def _names(spec: Spec) -> list[str]:
    return [] if spec.trained else [name[:LONGEST_NAME] for name in spec.grid.first.names]


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _check(dataset: xr.Dataset) -> dict[str, Any] | None:
    """How many standard errors each simulated risk lies outside its bracket."""
    names = "empirical_risk", "empirical_risk_se", "risk_lower", "risk_upper"
    simulated, error, low, high = (dataset[name].values.ravel() for name in names)
    scores = (simulated - np.clip(simulated, low, high))[error > 0] / error[error > 0]
    if not len(scores):
        return None
    return {
        "centres": ((_CHECK_EDGES[1:] + _CHECK_EDGES[:-1]) / 2).tolist(),
        "counts": np.histogram(scores.clip(-6, 6), _CHECK_EDGES)[0].tolist(),
        "beyond": int((np.abs(scores) > 4).sum()),
    }


def details(spec: Spec, dataset: xr.Dataset, most: int) -> dict[str, Any]:
    """Values for at most this many configurations, spread evenly along each axis."""
    picks, thinned = {}, []
    for dim, count in zip(spec.grid.names, _thinned(dataset.status.shape, most), strict=True):
        values, size = dataset[dim].values, dataset.sizes[dim]
        order = values.argsort() if values.dtype.kind in "fi" else np.arange(size)
        picks[dim] = order[np.linspace(0, size - 1, count).round().astype(int)]
        thinned += [f"{count:,} of {size:,} values of {dim}"] * (count < size)
    shown = dataset.isel(picks)
    found = {
        "axes": [_axis(spec, shown, dimension) for dimension in spec.grid.dimensions],
        "values": _values(spec, shown),
        "thinned": thinned,
    }
    if spec.rules and spec.plan:
        found |= _rules(spec, shown)
    if spec.data:
        found |= alarms(shown)
    return found if spec.trained else found | _regions(spec, shown)


def _regions(spec: Spec, shown: xr.Dataset) -> dict[str, Any]:
    found = {"thresholds": _log_odds(shown.threshold.values.reshape(-1, spec.grid.first.M))}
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


def _values(spec: Spec, shown: xr.Dataset) -> dict[str, Any]:
    """The error rates are the variance-reduced ones, unless the paths follow another model."""
    found = {name: _numbers(shown[name].values) for name in _SOLVED if name in shown}
    for name in MEASURES.keys() & shown.data_vars:
        source = f"reduced_{name}" if spec.follows_model and name in COMPARED[2:] else name
        for end, digits in (("", 7), ("_se", 2), ("_lower", 7), ("_upper", 7)):
            if source + end in shown:
                found[name + end] = _numbers(shown[source + end].values, digits)
    if spec.data:
        found["recorded_wrong"] = _numbers((shown.recorded_found - shown.recorded_right).values)
    for name in {"chosen_model", "training_problems"} & set(shown.data_vars):
        texts = shown[name].fillna("").values.ravel().tolist()
        found[name] = [text[: 5 * LONGEST_NAME] for text in texts]
    return dict(sorted(found.items()))


def _rules(spec: Spec, shown: xr.Dataset) -> dict[str, Any]:
    """Plain means over the same paths, for the optimal rule as for the others."""
    compared = [name for name in COMPARED if applies(name, spec)]
    columns = {name: shown[f"rule_{name}"] for name in (*COMPARED, "threshold")}
    columns |= {f"{name}_se": difference_errors(shown, name) for name in compared}
    columns["run_length"] = shown.rule_run_length.isel(regime=0)
    values = {name: column.values for name, column in columns.items()}
    rules = [
        {"name": str(rule), "meaning": rule_meaning(str(rule))}
        | {
            name: _numbers(v[..., k], 2 if name.endswith("_se") else 7)
            for name, v in values.items()
        }
        for k, rule in enumerate(shown.rule.values)
    ]
    return {"compared": compared, "rules": rules}


def _axis(spec: Spec, shown: xr.Dataset, dimension: Dimension) -> dict[str, Any]:
    dim, values = dimension.name, shown[dimension.name].values
    labels = [_label(value) for value in values.tolist()]
    if values.dtype.kind == "f" and len(set(labels)) < len(labels):
        labels = [f"{value:.12g}" for value in values]
    for key in dimension.axes:
        if key != dim:
            pairs = zip(labels, shown[key].values.tolist(), strict=True)
            labels = [f"{label}, {key}={_label(value)}" for label, value in pairs]
    keys = [*dimension.axes, *{key for case in dimension.cases.values() for key in case}]
    meanings = {key: meaning(key, _names(spec), list(spec.rules)) for key in keys}
    texts = [f"{key} is " * (key != dim) + meanings[key].text for key in dimension.axes]
    changes = {each.changes for each in meanings.values()}
    in_shell = "source" in shown.encoding
    return {
        "name": dim,
        "keys": sorted(keys),
        "meaning": "; ".join(texts) or "a variant, named in the spec",
        "changes": next((kind for kind in ("model", "paths", "rule") if kind in changes), "rival"),
        "isCost": any(each.is_cost for each in meanings.values()),
        "labels": labels,
        "numbers": values.tolist() if values.dtype.kind in "fi" else None,
        "values": [str(value) for value in values.tolist()],
        "selects": [
            f"--select {shlex.quote(f'{dim}={value}')}" if in_shell else f"{dim!r}: {value!r}"
            for value in values.tolist()
        ],
    }


def _label(value: Any) -> str:
    """
    >>> _label(20000.0), _label(0.123456), _label("30d")
    ('20000', '0.1235', '30d')
    """
    return f"{float(f'{value:.4g}'):.9g}" if isinstance(value, float) else str(value)[:LONGEST_NAME]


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

"""Pictures of a sweep's results."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cpid._errors import InputError
from cpid._figures.style import MARKERS, colour, literal, new_axes, plain_log_ticks
from cpid._model.validation import suggestion
from cpid._results.dataset import scalar, swept
from cpid._spec.grid import describe

_MOST_CURVES = 7
_MOST_TICKS = 8


def _dims(dataset: xr.Dataset, *asked: str | None) -> list[str]:
    """The dimensions asked for; where none is, the longest of the others."""
    known = swept(dataset)
    for name in filter(None, asked):
        if name not in known:
            raise InputError(f"{name}: is not a swept dimension{suggestion(name, known)}")
    others = sorted((dim for dim in known if dim not in asked), key=lambda dim: -dataset.sizes[dim])
    if len(others) < asked.count(None) or len(set(filter(None, asked))) < len(asked) - asked.count(
        None
    ):
        raise InputError(
            f"this figure needs {len(asked)} different swept dimension(s); there are {len(known)}"
        )
    return [name or others.pop(0) for name in asked]


def _positions(ax: Any, dataset: xr.Dataset, dim: str, which: str) -> np.ndarray:
    """Label an axis, and return where each value goes on it."""
    values, axis = dataset[dim].values, getattr(ax, f"{which}axis")
    axis.set_label_text(dim)
    if values.dtype.kind not in "fiM":
        _label_some(axis, np.arange(len(values)), [literal(value) for value in values])
        return np.arange(len(values))
    if values.dtype.kind == "f" and _looks_logarithmic(values):
        ax.set(**{f"{which}scale": "log"})
    return np.asarray(values)


def _label_some(axis: Any, places: np.ndarray, labels: list[str]) -> None:
    """As many as there is room for. Long ones across are slanted."""
    slanted = axis.axis_name == "x" and max(map(len, labels)) > 7
    step = -(-len(labels) // (_MOST_TICKS * (1 + (slanted or axis.axis_name == "y"))))
    style = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axis.set_ticks(places[::step], labels[::step], **style)
    axis.set_ticks([], minor=True)


def _looks_logarithmic(values: np.ndarray) -> bool:
    """Whether the values are spaced more evenly in their logs."""
    if len(values) < 3 or values.min() <= 0:
        return False
    gaps = [np.diff(np.sort(each)) for each in (values, np.log(values))]
    return bool(gaps[1].std() / gaps[1].mean() < gaps[0].std() / gaps[0].mean())


def risk(dataset: xr.Dataset, x: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the least risk along one axis, with its bracket and the simulated risk.

    A sweep of trained rules has neither, so its risk on the recordings is drawn.

    Args:
        dataset: A sweep's results. Each configuration of the other axes, up to seven, is a curve.
        x: The axis across. Default: the longest.
        ax: Where to draw. Default: a new figure.

    Returns:
        The axes.

    Examples:
        >>> cpid.plot.risk(results, x="c").get_xlabel()
        'c'
    """
    (x,) = _dims(dataset, x)
    others = [dim for dim in swept(dataset) if dim != x]
    shape = [dataset.sizes[dim] for dim in others]
    if np.prod(shape) > _MOST_CURVES:
        raise InputError(
            f"{np.prod(shape):,} curves are too many; select values of {', '.join(others)}"
        )
    ax, numeric = new_axes(ax), dataset[x].dtype.kind in "fiM"
    dataset = dataset.sortby(x) if numeric else dataset
    at = _positions(ax, dataset, x, "x")
    for k, index in enumerate(np.ndindex(*shape)):
        curve = dataset.isel(dict(zip(others, index, strict=True)))
        label, ink = (
            literal(describe({dim: curve[dim].values.item() for dim in others})),
            colour(k + 1),
        )
        if "risk" not in dataset:
            shown, errors = label or "recorded, ± 2 standard errors", 2 * curve.recorded_risk_se
            ax.errorbar(at, curve.recorded_risk, errors, fmt=MARKERS[k], color=ink, label=shown)
            continue
        if numeric:
            ax.fill_between(at, curve.risk_lower, curve.risk_upper, color=ink, alpha=0.3, lw=0)
        else:
            ax.bar(
                at, curve.risk_upper - curve.risk_lower, 0.6, curve.risk_lower, color=ink, alpha=0.3
            )
        style = {"lw": 1.3} if numeric else {"ls": "", "marker": "_", "ms": 22}
        ax.plot(at, curve.risk, color=ink, label=label or "least risk, and its bracket", **style)
        if curve.empirical_risk.notnull().any():
            name = None if others else "simulated, ± 2 standard errors"
            errors = 2 * curve.empirical_risk_se.values
            ax.errorbar(
                at,
                curve.empirical_risk.values,
                errors,
                fmt=MARKERS[k],
                ms=3.5,
                color=ink,
                mfc="white",
                lw=1,
                label=name,
            )
    if ax.get_xscale() == "log":
        plain_log_ticks(ax.xaxis)
    ax.set_ylabel("risk: the mean cost")
    ax.legend(
        frameon=False,
        fontsize="small",
        title="lines: least risk; points: simulated" if others and "risk" in dataset else None,
        title_fontsize="small",
    )
    return ax


def heatmap(
    dataset: xr.Dataset,
    variable: str = "risk",
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a variable over two axes. Configurations that are not finished are left blank.

    Args:
        dataset: A sweep's results, with one value selected of any other axis.
        variable: One that has a number for each configuration, such as "delay". In a sweep of
            trained rules, "risk" stands for "recorded_risk".
        x: The axis across. Default: the longest.
        y: The axis up. Default: the longest of the others.
        ax: Where to draw. Default: a new figure.

    Returns:
        The axes.

    Examples:
        >>> cpid.plot.heatmap(results, "delay", x="c").get_ylabel()
        'false_alarm'
    """
    x, y = _dims(dataset, x, y)
    variable = "recorded_risk" if variable == "risk" and variable not in dataset else variable
    if others := [dim for dim in swept(dataset) if dim not in (x, y) and dataset.sizes[dim] > 1]:
        raise InputError(f"a heat map shows {x} and {y}; select a value of {', '.join(others)}")
    dataset = dataset.sortby([dim for dim in (x, y) if dataset[dim].dtype.kind in "fiM"])
    values = (
        scalar(dataset, variable)
        .transpose(y, x, ...)
        .values.reshape(dataset.sizes[y], dataset.sizes[x])
    )
    ax = new_axes(ax, (6.0, 4.5))
    edges = [
        _edges(_positions(ax, dataset, dim, which), getattr(ax, f"get_{which}scale")() == "log")
        for dim, which in ((x, "x"), (y, "y"))
    ]
    mesh = ax.pcolormesh(*edges, values, cmap="cividis", rasterized=values.size > 2500)
    for axis, dim in ((ax.xaxis, x), (ax.yaxis, y)):
        if axis.get_scale() == "log":
            _label_some(axis, at := dataset[dim].values, [f"{value:.3g}" for value in at])
    ax.figure.colorbar(mesh, ax=ax, label=dataset[variable].attrs.get("long_name", variable))
    return ax


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    if centres.dtype.kind == "M":
        from matplotlib.dates import date2num

        centres = date2num(centres)
    at = np.log(centres) if log else centres.astype(float)
    padded = (
        np.pad(at, 1, mode="reflect", reflect_type="odd")
        if len(at) > 1
        else at + np.array([-1, 0, 1])
    )
    edges = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(edges) if log else edges)

"""Operating curves: what each rule pays in delay for fewer errors."""

from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cpid._errors import InputError
from cpid._figures.style import INK, MARKERS, colour, literal, new_axes, plain_log_ticks
from cpid._model.validation import suggestion
from cpid._results.dataset import scalar
from cpid._results.rules import difference_errors

_LABELS = {
    "false_alarm_rate": "false-alarm rate",
    "run_length": "run length: mean steps to a false alarm",
    "misidentification_rate": "misidentification rate",
    "delay": "mean delay",
    "conditional_delay": "mean delay, given no false alarm",
}
_RECORDED = {
    "false_alarm_rate": "false alarms for each healthy row",
    "delay": "mean delay of the changes that were found",
}
_ACROSS = tuple(_LABELS)[:3]


def tradeoff(
    dataset: xr.Dataset,
    ax: Axes | None = None,
    *,
    x: Literal["false_alarm_rate", "run_length", "misidentification_rate"] = "false_alarm_rate",
) -> Axes:
    """Draw the mean delay against a measure of errors, for every configuration and rule.

    A rule's points are joined if only one axis moves them. A rate of 0 is drawn at the left edge,
    and a note counts any points that are missing. Where the sweep has other rules, all figures are
    plain means over the same paths. A bar is two standard errors: against the false-alarm rate,
    those of the difference from the optimal rule. Trained rules are drawn as the recordings show.

    Args:
        dataset: A sweep's results.
        ax: Where to draw. Default: a new figure.
        x: The measure across. "run_length" needs a sweep with `simulate.rules`. With it, and with
            "misidentification_rate", the delay is that of the paths with no false alarm.

    Returns:
        The axes.

    Examples:
        >>> cpid.plot.tradeoff(results).get_xlabel()
        'false-alarm rate'
    """
    if x not in _ACROSS:
        raise InputError(f"x: {x!r} is not a measure of errors{suggestion(x, _ACROSS)}")
    recorded = "delay" not in dataset and "recorded_delay" in dataset
    if not recorded and scalar(dataset, "delay").isnull().all():
        raise InputError("no configuration has been simulated")
    if x == "run_length" and not recorded and "rule_run_length" not in dataset:
        raise InputError("x: run lengths are measured only in a sweep that has simulate.rules")
    y = "delay" if x == _ACROSS[0] or "conditional_delay" not in dataset else "conditional_delay"
    ax, labels, missing = new_axes(ax), {}, 0
    for k, (name, points) in enumerate(_points(dataset, x, y).items()):
        moving = [dim for dim in points.x.dims if not _is_constant(points, dim)]
        points = points.isel({dim: 0 for dim in points.x.dims if dim not in moving})
        across, up, wide, tall, wrong = (each.values.ravel() for each in points.values())
        known = np.isfinite(across + up)
        order = np.flatnonzero(known)[np.lexsort((-up[known], across[known]))]
        missing += len(known) - len(order)
        ink = colour(k) if k else INK
        (line,) = ax.plot(
            across[order],
            up[order],
            color=ink,
            mfc="none" if k else INK,
            label=literal(name),
            zorder=3 + 1 / (1 + k),
            marker=MARKERS[k % len(MARKERS)],
            ms=4 if len(across) < 200 else 2,
            lw=1,
            ls="-" if len(moving) == 1 and moving != ["case"] else "",
        )
        if np.isfinite(wide).any():
            bars = 2 * tall[order], 2 * wide[order]
            ax.errorbar(across[order], up[order], *bars, fmt="none", color=ink, lw=0.7)
        # A rule can also buy a short delay with wrong names, which these axes would hide.
        labels[line] = literal(name) + (
            _span("wrong names", wrong[order]) if x != _ACROSS[2] else ""
        )
    words = _LABELS | _RECORDED if recorded else _LABELS
    ax.set(xlabel=words[x], ylabel=words[y])
    _scale_across(ax, np.concatenate([line.get_xdata() for line in labels]))
    if missing:
        note = f"{missing:,} not drawn: unfinished, or not measured"
        ax.text(1, 1.01, note, transform=ax.transAxes, ha="right", va="bottom", fontsize="small")
    ax.legend(labels, labels.values(), frameon=False, fontsize="small")
    return ax


def _points(dataset: xr.Dataset, x: str, y: str) -> dict[str, xr.Dataset]:
    """By rule: the two measures, their errors, and the rate of wrong names."""
    keys, found = ("x", "y", "x_se", "y_se", "wrong"), {}
    if "delay" not in dataset:
        rate, wrong = dataset.recorded_false_alarm_rate, dataset.recorded_misidentification_rate
        across = dict(zip(_ACROSS, (rate, 1 / rate.where(rate > 0), wrong), strict=True))[x]
        name = "on the recordings" + _span("missed", dataset.recorded_miss_rate.values)
        found[name] = [across, dataset.recorded_delay, 0 * rate, dataset.recorded_delay_se, wrong]
    elif "rule_risk" not in dataset:
        rate = dataset[f"reduced_{x}"].fillna(dataset[x])
        none = xr.full_like(rate, np.nan)
        found["optimal"] = [rate, dataset[y], none, none, dataset.misidentification_rate]
    else:
        paired = x == _ACROSS[0] and "rule" in dataset.dims
        errors = [
            difference_errors(dataset, m) if paired else dataset[f"rule_{m}_se"] for m in (x, y)
        ]
        parts = (
            dataset[f"rule_{x}"],
            dataset[f"rule_{y}"],
            *errors,
            dataset.rule_misidentification_rate,
        )
        for k, name in enumerate(np.atleast_1d(dataset.rule)):
            found[str(name)] = [p.isel(rule=k, regime=0, missing_dims="ignore") for p in parts]
    return {
        name: xr.Dataset({key: p.variable for key, p in zip(keys, parts, strict=True)}).compute()
        for name, parts in found.items()
    }


def _is_constant(points: xr.Dataset, dim: Any) -> bool:
    """Another rule's threshold, say, does not move this one."""
    return all(each.broadcast_equals(each.isel({dim: 0})) for each in (points.x, points.y))


def _span(name: str, rates: np.ndarray) -> str:
    if not (rates := rates[np.isfinite(rates)]).any():
        return ""
    ends = dict.fromkeys(f"{100 * rate:.2g}%" for rate in (rates.min(), rates.max()))
    return f" ({name}: {' to '.join(ends)})"


def _scale_across(ax: Any, values: np.ndarray) -> None:
    """In logs; but from 0 to the least power of ten that is needed, if there are any zeros."""
    positive = values[values > 0]
    if 0 < len(positive) < len(values):
        least = 10 ** np.floor(np.log10(positive.min()))
        ax.set_xscale("symlog", linthresh=least, linscale=0.5)
        ax.set_xlim(left=-0.2 * least)
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}")
    elif len(positive):
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)

"""`dataset.cpid`: queries of a sweep's results that plain `.sel` makes awkward.

V and gamma are only ever read a block at a time.
"""

import json
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cpid._errors import InputError
from cpid._model.lattice import enclosing
from cpid._model.problem import Problem
from cpid._model.validation import number
from cpid._results import dataset as results
from cpid._results.ranking import ranking
from cpid._results.shape import RegionShape
from cpid._results.table import table
from cpid._text import write_text

if TYPE_CHECKING:
    from cpid._solver.solution import Solution

_RECORDED_FRONT = "recorded_false_alarms", "recorded_delay", "recorded_missed"


@xr.register_dataset_accessor("cpid")
class SweepAccessor:
    """The queries of a sweep's results, reached as `results.cpid`.

    Importing `cpid.accessor`, or calling `cpid.open_store`, adds them to every xarray dataset.

    Args:
        dataset: The results, or any selection from them.

    Examples:
        >>> len(results.sel(c=1).cpid.table())
        2
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset, self._recorded = dataset, "recorded_delay" in dataset

    def best(self, minimize: str | None = None, **limits: float) -> xr.Dataset:
        """Find the finished configuration with the least of one variable, within limits on others.

        Args:
            minimize: The variable to make least. Default: "delay". On recordings the default, and
                what settles ties, is the fewest changes missed, then the fewest misnamed, the least
                delay and the fewest false alarms; or with no change to find, the most alarms.
            **limits: The most allowed of each other variable or axis, by its name.

        Returns:
            That configuration's results.

        Examples:
            >>> best = results.cpid.best("delay", false_alarm_rate=0.02)
            >>> float(best.c), float(best.false_alarm)
            (1.0, 40.0)
        """
        dataset, minimize = self._dataset, minimize or (None if self._recorded else "delay")
        allowed = results.scalar(dataset, minimize or "status").notnull().compute()
        for name, limit in limits.items():
            allowed = allowed & (results.scalar(dataset, name).compute() <= number(limit, name))
        if not allowed.any():
            wanted = "".join(f" with {name} <= {limit}" for name, limit in limits.items())
            raise InputError(f"no finished configuration has a {minimize or 'result'}{wanted}")
        places = np.flatnonzero(allowed)

        def values(name: str) -> np.ndarray:
            return results.scalar(dataset, name).values.ravel()[places]

        changes = self._recorded and values("recorded_changes").max()
        keys = [values(name) for name in ranking(minimize, changes)]
        if self._recorded:
            keys.append(-values("recorded_false_alarms"))  # Then the most sensitive is the best.
        place = np.unravel_index(places[np.lexsort(keys[::-1])[0]], allowed.shape)
        return dataset.isel(dict(zip(allowed.dims, map(int, place), strict=True)))

    def pareto(self, *names: str) -> xr.Dataset:
        """Find the frontier: the configurations that no other beats in all these variables.

        Args:
            *names: The variables. Default: "false_alarm_rate" and "delay", or on recordings
                "recorded_false_alarms", "recorded_delay" and "recorded_missed".

        Returns:
            Their results along a new dimension, `configuration`, sorted by the first variable.

        Examples:
            >>> float(results.cpid.pareto().false_alarm[0])
            40.0
        """
        usual = _RECORDED_FRONT if self._recorded else ("false_alarm_rate", "delay")
        columns = [results.scalar(self._dataset, name) for name in names or usual]
        points = np.column_stack([column.values.ravel() for column in columns])
        left = np.flatnonzero(~np.isnan(points).any(1))
        left, front = left[np.lexsort(points[left].T[::-1])], []
        while len(left):
            # The first in sorted order cannot be beaten; it rules out all that it matches or beats.
            front.append(left[0])
            left = left[(points[left] < points[left[0]]).any(1)]
        places = np.unravel_index(np.array(front, int), columns[0].shape) if columns[0].dims else ()
        picks = {
            dim: xr.DataArray(k, dims="configuration")
            for dim, k in zip(columns[0].dims, places, strict=True)
        }
        return self._dataset.isel(picks) if picks else self._dataset.expand_dims("configuration")

    def value(self, pi: ArrayLike) -> xr.DataArray:
        """Interpolate V, the mean cost still to come, between the stored beliefs.

        Near the corners V bends more finely than a lattice shows: there, use `solution().value`.

        Args:
            pi: A belief, or a list of them. Here it has an entry for each regime, whose hidden
                states have the shares that are usual when the rule stops.

        Returns:
            V for each configuration, and along `belief` if there are several.

        Examples:
            >>> results.cpid.value([0.5, 0.3, 0.2]).dims
            ('c', 'false_alarm')
        """
        spec = results.spec_of(self._with_lattice("V"))
        beliefs = spec.grid.first._beliefs(pi, by_regime=True)
        if beliefs.ndim > 2:
            raise InputError("pi: must be one belief or a list of them")
        corners, weights = enclosing(beliefs.reshape(-1, beliefs.shape[-1]), spec.resolution)
        dims = ("belief", "corner")
        near = self._dataset.V.drop_vars("pi", errors="ignore").isel(
            point=xr.DataArray(corners, dims=dims)
        )
        value = (near * xr.DataArray(weights, dims=dims)).sum("corner", skipna=False).rename("V")
        return value if beliefs.ndim == 2 else value.isel(belief=0)

    def region_shape(self) -> xr.Dataset:
        """Measure the stopping region on the stored lattice of beliefs.

        Returns:
            For each configuration, the share of beliefs at which the rule stops, in all and by
            decision, and the number of pieces that the region and its complement have. They are
            NaN where it is not finished.

        Examples:
            >>> int(results.cpid.region_shape().stopping_components.sel(c=1, false_alarm=40))
            2
        """
        spec = results.spec_of(self._with_lattice("gamma"))
        shape, m = RegionShape(spec.grid.first.M, spec.resolution), spec.grid.first.M
        found = xr.apply_ufunc(
            shape,
            self._dataset.gamma,
            input_core_dims=[["point"]],
            output_core_dims=[[], [], ["decision"]],
            vectorize=True,
            dask="parallelized",
            output_dtypes=[float] * 3,
            dask_gufunc_kwargs={"output_sizes": {"decision": m}},
            keep_attrs=False,
        )
        names = "stopping_components", "continuation_components", "decision_share"
        shapes = xr.Dataset(
            dict(zip(names, found, strict=True)), {"decision": list(spec.grid.first.names[1:])}
        )
        return shapes.assign(stopping_share=shapes.decision_share.sum("decision", skipna=False))

    def table(self) -> pd.DataFrame:
        """Put every figure that is one number in a table.

        Returns:
            A row for each configuration, and for each rule if the sweep has the usual ones. Values
            of unfinished rows are missing. A rival's row has only that rule's own figures.

        Examples:
            >>> results.cpid.table().columns[:3].tolist()
            ['c', 'false_alarm', 'capped']
        """
        return table(self._dataset)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table` as CSV. Text that a spreadsheet would run as a formula gets a quote first.

        Args:
            path: The file. One that exists is replaced.

        Examples:
            >>> results.cpid.to_csv("results.csv")
        """

        def harmless(cell: Any) -> Any:
            return (
                f"'{cell}"
                if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
                else cell
            )

        frame = self.table()
        for name in frame.select_dtypes(exclude=["number", "boolean", "datetime"]):
            frame[name] = frame[name].map(harmless)
        write_text(path, frame.to_csv(index=False, lineterminator="\n"))

    def problem(self, **selection: Any) -> Problem:
        """Get one configuration's problem.

        Args:
            **selection: A value for each axis that is not selected already.

        Returns:
            The problem.

        Examples:
            >>> results.cpid.problem(c=2, false_alarm=40).c
            2.0
        """
        return results.stated_of(self._one(selection)).problem

    def solution(self, **selection: Any) -> "Solution":
        """Get the rule that the sweep measured for one configuration.

        Args:
            **selection: A value for each axis that is not selected already.

        Returns:
            The solution, which is solved again unless the store holds it.

        Examples:
            >>> results.cpid.solution(c=2, false_alarm=40).save("rule.cpid")
        """
        return results.solution_of(self._one(selection))

    def alarms(self, **selection: Any) -> pd.DataFrame:
        """List one configuration's alarms on the recordings, up to 1,000 for each recording.

        Args:
            **selection: A value for each axis that is not selected already.

        Returns:
            The `source`, `row`, `regime` and `verdict` of each, as in a backtest's `alarms`.

        Examples:
            >>> results.cpid.alarms(c=1, false_alarm=40)
            Traceback (most recent call last):
            cpid._errors.InputError: no alarms were stored; give the spec a [data] table
        """
        if "recording_events" not in self._dataset:
            raise InputError("no alarms were stored; give the spec a [data] table")
        events = self._one(selection).recording_events
        pairs = zip(events.recording.values.ravel(), events.values.ravel(), strict=True)
        rows = [
            (name, *each) for name, text in pairs if text for each in json.loads(text)["alarms"]
        ]
        return pd.DataFrame(rows, columns=["source", "row", "regime", "verdict"])

    def _one(self, selection: dict[str, Any]) -> xr.Dataset:
        return results.single(results.select(self._dataset, selection))

    def _with_lattice(self, name: str) -> xr.Dataset:
        if "chosen_model" in self._dataset:
            raise InputError(f"{name} has no meaning for a trained rule")
        if name not in self._dataset:
            raise InputError(f"{name} was not stored; give the spec an output.resolution above 0")
        return self._dataset

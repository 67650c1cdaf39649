"""A sweep's results as an xarray dataset, and the way back from it to specs and problems."""

import base64
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cpid._errors import InputError
from cpid._model.validation import suggestion, to_number
from cpid._spec.configuration import Stated
from cpid._spec.grid import CASE, describe
from cpid._spec.spec import Spec
from cpid._spec.variables import DONE, FURTHER
from cpid._store.store import check_format

if TYPE_CHECKING:
    from cpid._solver.solution import Solution


def swept(dataset: xr.Dataset) -> list[str]:
    """The dimensions that tell configurations apart, in the store's order."""
    dims = [dim for variable in dataset.data_vars.values() for dim in variable.dims]
    return [str(dim) for dim in dict.fromkeys(dims) if dim not in FURTHER]


def spec_of(dataset: xr.Dataset) -> Spec:
    """The spec that the results came from; its Sobol points are those that are still selected."""
    check_format(dataset.attrs, "the dataset")
    text = dataset["spec"].values.ravel()[-1] if "spec" in dataset.coords else dataset.attrs["spec"]
    return Spec.stored(text, lambda key: np.atleast_1d(_coordinate(dataset, key)))


def _coordinate(dataset: xr.Dataset, key: str) -> np.ndarray:
    if key not in dataset.coords:
        raise InputError(f"the dataset has lost its coordinate {key}; select without drop=True")
    return dataset[key].values


def select(dataset: xr.Dataset, selection: Mapping[str, Any]) -> xr.Dataset:
    """`Dataset.sel` with helpful errors. Values may be text, and numbers need only six digits."""
    for name, wanted in selection.items():
        if name not in swept(dataset):
            raise InputError(f"{name}: is not a swept dimension{suggestion(name, swept(dataset))}")
        values = dataset[name].values
        if values.dtype.kind in "fi":
            try:
                distance = np.abs(values - to_number(wanted))
            except ValueError as error:
                raise InputError(f"{name}: {error}") from None
            matches = (distance == distance.min()) & (
                distance <= 5e-6 * np.abs(values) * (values.dtype.kind == "f")
            )
        else:
            matches = np.array(
                [value == wanted or str(value) == wanted for value in dataset.indexes[name]]
            )
        if not matches.any():
            listed = ", ".join(
                f"{v:g}" if isinstance(v, float) else str(v) for v in values[:12].tolist()
            )
            raise InputError(
                f"{name}: has no value {wanted}; choose from {listed}{', ...' * (len(values) > 12)}"
            )
        dataset = dataset.isel({name: int(matches.argmax())})
    return dataset


def single(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset's one configuration."""
    if several := [name for name in swept(dataset) if dataset.sizes[name] != 1]:
        raise InputError(f"select one configuration: give a value for {', '.join(several)}")
    return dataset.isel(dict.fromkeys(swept(dataset), 0))


def settings_of(dataset: xr.Dataset, spec: Spec) -> dict[str, Any]:
    """What the axes set for a single configuration."""
    settings: dict[str, Any] = {}
    for dimension in spec.grid.dimensions:
        for key in dimension.axes or [CASE]:
            value = _coordinate(dataset, key).item()
            settings |= dimension.cases[value] if dimension.cases else {key: value}
    return settings


def stated_of(dataset: xr.Dataset) -> Stated:
    """A single configuration of a spec with a [problem]."""
    spec = spec_of(dataset)
    return spec.stated(settings_of(dataset, spec))


def scalar(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """A variable or axis with a value for each configuration; NaN where that is not finished."""
    dims = swept(dataset)
    numeric = [
        str(k)
        for k, v in dataset.variables.items()
        if set(v.dims) <= set(dims) and v.dtype.kind in "fib"
    ]
    if name not in numeric:
        raise InputError(
            f"{name!r} is not a number that each configuration has{suggestion(name, numeric)}"
        )
    return dataset[name].where(dataset.status == DONE).transpose(*dims)


def saved_solution(dataset: xr.Dataset) -> "Solution | None":
    """A single configuration's rule, if the store holds it."""
    from cpid._solver.loading import from_bytes

    text = dataset["saved_rule"].values.item() if "saved_rule" in dataset else ""
    if text and isinstance(text, str):
        return from_bytes(base64.b64decode(text), "saved_rule")
    if "chosen_model" in dataset:
        done = "status" not in dataset or dataset.status == DONE
        reason = "no file can hold its model" if done else "it is not finished"
        raise InputError(f"the store holds no rule for this configuration, as {reason}")
    return None


def solution_of(dataset: xr.Dataset) -> "Solution":
    """A single configuration's saved rule, or else it solved again as the sweep solved it."""
    from cpid._solver.solve import solve

    if saved := saved_solution(dataset):
        return saved
    stated = stated_of(dataset)
    return solve(stated.problem, **stated.solve.model_dump())


def solutions_of(dataset: xr.Dataset, most: int) -> "dict[str, Solution]":
    """Each configuration solved again, by a description of it."""
    dims = swept(dataset)
    shape = [dataset.sizes[dim] for dim in dims]
    if (count := int(np.prod(shape))) > most:
        raise InputError(
            f"{count:,} configurations are too many to draw; select at most {most} along "
            f"{', '.join(dims)}"
        )
    found = {}
    for index in np.ndindex(*shape):
        chosen = dataset.isel(dict(zip(dims, index, strict=True)))
        found[describe({dim: chosen[dim].values.item() for dim in dims})] = solution_of(chosen)
    return found

"""The arrays that a spec's store has: its variables, their sizes and their coordinates."""

import math
from typing import Any

import numpy as np

from cpid._model.lattice import default_resolution, lattice, lattice_size
from cpid._simulation.plan import OPTIMAL, QUANTILES
from cpid._simulation.slices import SHARES
from cpid._solver.method import likely_sampled
from cpid._spec.spec import Spec
from cpid._spec.variables import VARIABLES, Found, Part, Row, Variable

_EVENTS_BYTES, _TRAINED_BYTES = 300, 200_000


def stored_variables(spec: Spec) -> dict[str, Variable]:
    """Those of a problem's simulation are stored, as missing, even where it is skipped."""
    parts = {
        "": True,
        "solution": not spec.trained,
        "outcome": not spec.trained,
        "lattice": spec.resolution,
        "slices": _has_slices(spec),
        "rules": spec.rules,
        "training": spec.trained,
        "recorded": spec.data,
    }
    return {name: variable for name, variable in VARIABLES.items() if parts[variable.needs]}


def _has_slices(spec: Spec) -> bool:
    """A resolution of 0 asks for scalars only, unless the problem is too large for any other."""
    return not spec.trained and bool(spec.resolution or not default_resolution(spec.grid.first.M))


def to_row(spec: Spec, found: Found, *parts: Part) -> Row:
    """The variables that come from these parts of the work."""
    return {name: v.value(found) for name, v in stored_variables(spec).items() if v.needs in parts}


def further_sizes(spec: Spec) -> dict[str, int]:
    """The lengths of the dimensions that are not swept."""
    m = 0 if spec.trained else spec.grid.first.M
    return {
        "point": lattice_size(m, spec.resolution),
        "regime": m + 1,
        "decision": m,
        "rival_share": len(SHARES),
        "posterior": len(SHARES),
        "rule": len(spec.rules) + 1,
        "quantile": len(QUANTILES),
        "recording": len(spec.recordings),
    }


def bytes_each(spec: Spec) -> int:
    """One configuration's share of the store, before compression. That of its text is a guess."""
    sizes, variables = further_sizes(spec), stored_variables(spec).values()
    numbers = sum(
        np.dtype(v.dtype).itemsize * math.prod(sizes[d] for d in v.dims) for v in variables
    )
    numbers += _EVENTS_BYTES * sizes["recording"]
    if spec.trained:
        return numbers + _TRAINED_BYTES
    states = len(spec.grid.first.start)
    return numbers + likely_sampled(spec.solve.method, states) * (30_000 + 900 * states)


def coordinates(spec: Spec) -> dict[str, tuple[tuple[str, ...], np.ndarray, str]]:
    """By name: dimensions, values and long name."""

    def text(names: Any) -> np.ndarray:
        return np.array(list(names), np.dtypes.StringDType())

    found: dict[str, tuple[tuple[str, ...], np.ndarray, str]] = {}
    for dimension in spec.grid.dimensions:
        name = dimension.name
        found[name] = (
            (name,),
            text(dimension.cases) if dimension.cases else np.arange(dimension.size),
            name,
        )
        for key, values in dimension.axes.items():
            found[key] = (name,), text(values) if values.dtype.kind == "O" else values, key
    if spec.data:
        found["recording"] = ("recording",), text(spec.recordings), "recording"
    if spec.trained:
        return found
    problem = spec.grid.first
    found["quantile"] = ("quantile",), np.array(QUANTILES), "share of the delays that are no longer"
    found["regime"] = ("regime",), text(problem.names), "regime"
    found["decision"] = ("decision",), text(problem.names[1:]), "alternative announced"
    if _has_slices(spec):
        found["rival_share"] = ("rival_share",), SHARES, "rivals' share of the rest"
        found["posterior"] = ("posterior",), SHARES, "posterior of the alternative"
    if spec.resolution:
        found["pi"] = ("point", "regime"), lattice(problem.M, spec.resolution), "belief"
    if spec.rules:
        found["rule"] = ("rule",), text([OPTIMAL, *spec.rules]), "rule"
    return found

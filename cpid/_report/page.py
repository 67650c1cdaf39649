"""`cpid.report`: put the data, the script and plotly.js in one file."""

import html
import json
import os
import re
from importlib.resources import files
from pathlib import Path

import xarray as xr

from cpid._errors import InputError
from cpid._report.content import details, overview
from cpid._report.recordings import signals, with_few_recordings
from cpid._results.dataset import spec_of, swept
from cpid._results.opening import ResultsLike, as_dataset
from cpid._spec.spec import Spec
from cpid._spec.variables import PENDING, VARIABLES
from cpid._store.layout import further_sizes, stored_variables
from cpid._text import write_text

_MOST_BYTES = 14 * 10**6
_MOST_CONFIGURATIONS = 20_000
# Lattice values read, which bounds the time and memory that the regions take.
_MOST_POINTS = 40 * 10**6
# A decision's boundary takes about as long to put in the page as this many points.
_POINTS_A_DECISION = 400
_SCRIPTS = "common state charts choice tradeoff selected recordings regions rules sweep main"


def report(store: ResultsLike, output: str | os.PathLike[str]) -> Path:
    """Write an HTML page for exploring a sweep, finished or not.

    The page needs no network. It stays under 15 MB by thinning the axes of a large sweep.

    Args:
        store: The sweep's folder, a zip archive of it, or an s3:// URL. Or its dataset, whole or
            selected along the swept axes.
        output: The file to write. One that exists is replaced.

    Returns:
        The page's absolute path.

    Examples:
        >>> cpid.report(results.sel(c=[1, 2]), "report.html").name
        'report.html'
    """
    dataset = as_dataset(store)
    spec = spec_of(dataset)
    try:
        page = _page(spec, _as_grid(spec, dataset))
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:  # each codec has its own for damage
        source = dataset.encoding.get("source", "the dataset")
        raise InputError(f"{source}: cannot be read ({error}); try cpid status --verify") from None
    write_text(output, page)
    return Path(output).expanduser().absolute()


def _as_grid(spec: Spec, dataset: xr.Dataset) -> xr.Dataset:
    """A selection of the results, with the dimensions and the types that their store has."""
    dims, sizes = spec.grid.names, further_sizes(spec)
    needed = [name for name, variable in stored_variables(spec).items() if not variable.optional]
    keys = [key for dimension in spec.grid.dimensions for key in dimension.axes]
    faults = [f"lacks {name}" for name in (*needed, *dims, *keys) if name not in dataset.variables]
    faults += [f"has the dimension {dim}" for dim in swept(dataset) if dim not in dims]
    faults += [f"has no value of {dim}" for dim, size in dataset.sizes.items() if not size]
    faults += [
        f"has only a part of {dim}"
        for dim in {dim for name in needed for dim in VARIABLES[name].dims}
        if dataset.sizes.get(dim) != sizes[dim]
    ]
    if faults:
        raise InputError(
            f"the dataset {faults[0]}; a report needs a sweep's results, whole or selected with "
            ".sel along the swept axes"
        )
    grid = dataset.expand_dims([dim for dim in dims if dim not in dataset.dims])
    for dimension in spec.grid.dimensions:
        lone = [key for key in dimension.axes if not grid[key].dims]
        grid = grid.assign_coords(
            {key: (dimension.name, grid[key].values.reshape(1)) for key in lone}
        )
    # `where` leaves NaN, which here stands for a configuration that is not done.
    fills = {name: fill for name, fill in (("status", PENDING), ("gamma", -1)) if name in grid}
    grid = grid.assign({name: grid[name].fillna(x).astype("i2") for name, x in fills.items()})
    grid = grid.assign(
        {n: grid[n].transpose(*dims, *VARIABLES[n].dims) for n in VARIABLES.keys() & grid.data_vars}
    )
    grid.encoding = dataset.encoding
    return grid


def _page(spec: Spec, dataset: xr.Dataset) -> str:
    from plotly.offline import get_plotlyjs

    assets = files("cpid._report")
    parts = {name: (assets / f"report.{name}").read_text("utf-8") for name in ("html", "css")}
    scripts = (assets / "script" / f"{name}.js" for name in _SCRIPTS.split())
    parts["js"] = "\n".join(script.read_text("utf-8") for script in scripts)
    parts |= {"title": html.escape(spec.name), "plotly": get_plotlyjs()}
    each = dataset.sizes.get("point", 0) + _POINTS_A_DECISION * dataset.sizes.get("decision", 1)
    most = max(1, min(_MOST_CONFIGURATIONS, _MOST_POINTS // each, dataset.status.size))
    whole = overview(spec, dataset)
    if spec.data:
        dataset = with_few_recordings(dataset)
        whole |= signals(spec, dataset)
    while True:
        data = whole | details(spec, dataset, most)
        text = json.dumps(data, separators=(",", ":"), allow_nan=False)
        parts["data"] = text.replace("<", "\\u003c")
        page = re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], parts["html"])
        if (excess := len(page.encode()) - _MOST_BYTES) <= 0 or most == 1:
            return page
        most = max(1, int(0.9 * most * (1 - excess / len(parts["data"]))))

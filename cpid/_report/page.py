"""`cpid.report`: put the data, the script and plotly.js in one file."""

import html
import json
import os
import re
import shlex
from importlib.resources import files
from pathlib import Path

from cpid._errors import InputError
from cpid._report.content import details, overview
from cpid._results.opening import dataset_of
from cpid._store.location import Location, PathLike
from cpid._store.store import Damaged, Store
from cpid._text import write_text

_MOST_BYTES = 14 * 10**6
_MOST_CONFIGURATIONS = 20_000
# Lattice values read, which bounds the time and memory that the regions take.
_MOST_POINTS = 40 * 10**6
# A decision's boundary takes about as long to put in the page as this many points.
_POINTS_A_DECISION = 400
_SCRIPTS = ("common", "choose", "regions", "selected", "sweep", "main")


def report(store: PathLike, output: str | os.PathLike[str]) -> Path:
    """Write an HTML page for exploring a sweep, finished or not.

    The page needs no network. It stays under 15 MB by thinning the axes of a large sweep.

    Args:
        store: The sweep's folder, a zip archive of it, or an s3:// URL.
        output: The file to write. One that exists is replaced.

    Returns:
        The page's absolute path.

    Examples:
        >>> cpid.report("results.zarr", "report.html").name
        'report.html'
    """
    from plotly.offline import get_plotlyjs

    opened = Store(Location.of(store))
    dataset, assets = dataset_of(opened), files("cpid._report")
    each = dataset.sizes.get("point", 0) + _POINTS_A_DECISION * dataset.sizes["decision"]
    most = max(1, min(_MOST_CONFIGURATIONS, _MOST_POINTS // each))
    parts = {name: (assets / f"report.{name}").read_text("utf-8") for name in ("html", "css")}
    parts["js"] = "\n".join((assets / "script" / f"{n}.js").read_text("utf-8") for n in _SCRIPTS)
    parts |= {"title": html.escape(opened.spec.name), "plotly": get_plotlyjs()}
    try:
        whole = overview(opened, dataset) | {"store": _as_argument(opened.location)}
        while True:
            data = json.dumps(
                whole | details(opened, dataset, most), separators=(",", ":"), allow_nan=False
            )
            parts["data"] = data.replace("<", "\\u003c")
            page = re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], parts["html"])
            if (size := len(page.encode())) <= _MOST_BYTES:
                break
            most = (
                int(
                    0.9
                    * min(most, opened.spec.grid.size)
                    * (1 - (size - _MOST_BYTES) / len(parts["data"]))
                )
                or 1
            )
    except (Damaged, RuntimeError) as error:
        raise InputError(
            f"{opened.location}: cannot be read ({error}); try cpid status --verify"
        ) from None
    write_text(output, page)
    return Path(output).expanduser().absolute()


def _as_argument(location: Location) -> str:
    """The store's name, as a shell's command must have it."""
    return shlex.quote(re.sub(r"^(?=[-~])", "./", str(location)))

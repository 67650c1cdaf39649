"""`cpid.report`: put the data, the script and plotly.js in one file."""

import html
import json
import os
import re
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


def report(store: PathLike, output: str | os.PathLike[str]) -> Path:
    """Write an HTML page that shows a sweep, finished or not, and return its path.

    It needs no network, and stays under 15 MB by thinning the axes of a large sweep.
    """
    from plotly.offline import get_plotlyjs

    opened = Store(Location.of(store))
    dataset, assets = dataset_of(opened), files("cpid._report")
    most = max(1, min(_MOST_CONFIGURATIONS, _MOST_POINTS // dataset.sizes.get("point", 1)))
    parts = {
        name: assets.joinpath(f"report.{name}").read_text("utf-8") for name in ("html", "css", "js")
    }
    parts |= {"title": html.escape(opened.spec.name), "plotly": get_plotlyjs()}
    try:
        whole = overview(opened, dataset)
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

"""Which cpid this is."""

import hashlib
import re
from functools import cache
from pathlib import Path

__version__ = "1.1.0"

_PACKAGE = Path(__file__).parent
# Every stored number comes from this module.
_ORIGIN = "_cluster.evaluate"
# These mostly move results about, so only the modules of theirs that are imported count.
_TRANSPORT = ("_cluster", "_store")
_IMPORT = re.compile(r"^\s*(?:from|import) cpid\b\.?([\w.]*)(?: import (\([^)]*\)|.*))?", re.M)


@cache
def numerics() -> str:
    """A digest of the code that decides results."""
    digest = hashlib.sha256()
    for name, source in sorted(numerical_sources().items()):
        digest.update(f"{name}\0{source}\0".encode())
    return digest.hexdigest()[:16]


def numerical_sources() -> dict[str, str]:
    """By path, all that evaluating a configuration imports, anywhere in a file and at any depth.

    A package counts as a whole, since it may load files without naming them.
    """
    sources: dict[str, str] = {}
    modules, waiting = set(), [_ORIGIN]
    while waiting:
        parts = waiting.pop().split(".")
        place = _PACKAGE.joinpath(*(parts if parts[0] in _TRANSPORT else parts[:1]))
        if place in modules:
            continue
        modules.add(place)
        whole = () if parts[0] in _TRANSPORT else place.rglob("*.py")
        for path in filter(Path.is_file, [place.with_suffix(".py"), *whole]):
            text = sources[path.relative_to(_PACKAGE).as_posix()] = path.read_text("utf-8")
            for parent, names in _IMPORT.findall(text):
                children = (f"{parent}.{name}" for name in re.findall(r"\w+", names))
                waiting += filter(None, [parent, *(child.lstrip(".") for child in children)])
    return sources

"""Digests of source code, which name the folders of the compile cache.

numba notices edits to a kernel's own file only. A digest covers every cpid module that the file
imports at its top level, directly or not, so an edit to a helper cannot leave stale code behind.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (cpid[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_hash(*modules: str) -> str:
    sources: dict[str, str] = {}
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """A module's source, and the names that it imports, some of which are not modules."""
    stem = _PACKAGE.joinpath(*module.split(".")[1:])
    path = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
    source = path.read_text("utf-8") if module.startswith("cpid.") and path.is_file() else ""
    imported = []
    for parent, names in _IMPORT.findall(source):
        imported += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return source, imported

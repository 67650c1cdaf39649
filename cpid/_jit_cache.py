"""A compile cache that cannot go stale, and that serves every install of the same source.

numba notices edits to a kernel's own file only, and keeps a cache for each place that the file is
in. Here each module's folder is named after the source of every cpid module that it imports,
directly or not.
"""

import hashlib
import os
import pickle
import re
import tempfile
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Self

import platformdirs
from filelock import FileLock

_NUMBA_VERSION: str = import_module("numba").__version__
_caching: Any = import_module("numba.core.caching")

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from (cpid[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def attach_cache(compiled: Any) -> None:
    if _cache_root():
        compiled._cache = _Cache(compiled.py_func)


class _Locator(_caching._CacheLocator):
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._function, self._py_file = function, file

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self:
        return cls(function, file)

    def get_cache_path(self) -> str:
        return f"{_cache_root()}/{self.get_source_stamp()}-{_NUMBA_VERSION}"

    def get_source_stamp(self) -> str:
        return source_hash(self._function.__module__)

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _Format(_caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class _Cache(_caching.FunctionCache):
    _impl_class = _Format

    def load_overload(self, *args: Any) -> Any:
        return _in_turn(super().load_overload, *args)

    def save_overload(self, *args: Any) -> None:
        _in_turn(super().save_overload, *args)


def _in_turn(method: Callable[..., Any], *args: Any) -> Any:
    """Lock the cache's index: two workers that save at once could mix up their signatures."""
    try:
        with FileLock(f"{_cache_root()}/cpid.lock", timeout=60):
            return method(*args)
    except (OSError, NotImplementedError, EOFError, pickle.UnpicklingError):
        return None  # a full, damaged or unlockable cache only costs a compilation


@cache
def _cache_root() -> Path | None:
    """The first folder that can be written to; with none, kernels compile in every process."""
    for root in (os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("cpid")):
        if root:
            try:
                Path(root).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=root).close()
            except OSError:
                continue
            return Path(root)
    return None


@cache
def source_hash(*modules: str) -> str:
    """A digest of these modules and of all that they import from cpid at their top level."""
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
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    source = path.read_text(encoding="utf-8") if path.is_file() else ""
    imported = []
    for parent, names in _IMPORT.findall(source):
        imported += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return source, imported

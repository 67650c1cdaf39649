"""numba's options, set once, and a compile cache that cannot go stale.

numba notices edits to a kernel's own file only. Here each module's cache folder is named after the
source of every cpid module that it imports, directly or not.
"""

import hashlib
import os
import pickle
import re
import tempfile
from collections.abc import Callable, Sized
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import platformdirs
from filelock import FileLock

from cpid._errors import InputError

numba: Any = import_module("numba")  # its annotations leave out options that are used here

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT: cpid's kernels only run compiled; unset it")

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from (cpid[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: F) -> F:
    """Compile with IEEE arithmetic, so that rounding can be bounded and results repeat."""
    return _compile(function)


def inline(function: F) -> F:
    """Compile a small helper into its callers. It must never be called from Python."""
    return _compile(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)


def leaf(function: F) -> F:
    """Compile a kernel that allocates nothing, and so needs no reference counting."""
    return _compile(function, _nrt=False)


def regimes(count: int) -> Sized:
    """Something of this length. Up to 4 that is in its type, so kernels unroll loops over it."""
    return (0,) * count if count <= 4 else np.empty(count, np.int8)


def entry_point(function: F, *example: Any) -> F:
    """A kernel without numba's check of types at each call: arguments must be like `example`."""
    compile_for = getattr(function, "compile", None)
    return cast(F, compile_for(tuple(map(numba.typeof, example)))) if compile_for else function


def _compile(function: F, **options: Any) -> F:
    root = _cache_root()
    users_folder = numba.config.CACHE_DIR
    # numba reads this as it decorates, so the user's own kernels keep their folder.
    numba.config.CACHE_DIR = str(root / source_hash(function.__module__)) if root else ""
    try:
        jit = numba.njit(
            cache=bool(root), nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
        )
        compiled = jit(function)
        _ignore_literals(compiled)
        if root:
            _take_turns(compiled._cache, root)
        return cast(F, compiled)
    finally:
        numba.config.CACHE_DIR = users_folder


def _ignore_literals(compiled: Any) -> None:
    """numba compiles a kernel again for each constant that another passes, even a counter's 0."""
    template = compiled.get_call_template

    def for_plain_types(kinds: Any, named: Any) -> Any:
        return template(tuple(map(numba.types.unliteral, kinds)), named)

    compiled.get_call_template = for_plain_types


def _take_turns(disk: Any, root: Path) -> None:
    """Lock the cache's index: two workers that save at once could mix up their signatures."""

    def locked(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            try:
                with FileLock(root / "cpid.lock", timeout=60):
                    return method(*args)
            except (OSError, NotImplementedError, EOFError, pickle.UnpicklingError):
                return None  # a full, damaged or unlockable cache only costs a compilation

        return call

    disk.load_overload, disk.save_overload = locked(disk.load_overload), locked(disk.save_overload)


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

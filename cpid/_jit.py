"""numba's options, set once."""

from collections.abc import Callable, Sized
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np

from cpid._errors import InputError
from cpid._jit_cache import attach_cache

numba: Any = import_module("numba")  # its annotations leave out options that are used here

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT: cpid's kernels only run compiled; unset it")

F = TypeVar("F", bound=Callable[..., Any])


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
    jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    compiled = jit(function)
    _ignore_literals(compiled)
    attach_cache(compiled)
    return cast(F, compiled)


def _ignore_literals(compiled: Any) -> None:
    """numba compiles a kernel again for each constant that another passes, even a counter's 0."""
    template = compiled.get_call_template

    def for_plain_types(kinds: Any, named: Any) -> Any:
        return template(tuple(map(numba.types.unliteral, kinds)), named)

    compiled.get_call_template = for_plain_types

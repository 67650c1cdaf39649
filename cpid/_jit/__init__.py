"""Compiling with numba. No module outside this package imports numba or llvmlite.

A *kernel* is a function under one of the decorators here. numba is loaded when the first kernel is
called, so a spec can be checked without it. With NUMBA_DISABLE_JIT=1 kernels run as plain Python,
and with NUMBA_BOUNDSCHECK=1 they run through stock numba, which checks every index.
"""

from collections.abc import Callable, Sized
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

from cpid._jit.sources import source_hash

_OWN = [f"cpid._jit.{name}" for name in ("compiler", "cache", "pipeline", "records")]
F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with IEEE arithmetic, so that rounding can be bounded and results repeat."""
    return cast(F, _Kernel(function))


def inline(function: F) -> F:
    """Compile a small helper into its callers. It must never be called from Python."""
    return cast(F, _Kernel(function, forceinline=True, _nrt=False, no_cpython_wrapper=True))


def leaf(function: F) -> F:
    """Compile a kernel that allocates nothing, and so needs no reference counting."""
    return cast(F, _Kernel(function, _nrt=False))


def static_size(count: int) -> Sized:
    """Something of this length. Up to 4 that is in its type, so kernels unroll loops over it."""
    return (0,) * count if count <= 4 else np.empty(count, np.int8)


def entry_point(function: F, *example: Any) -> F:
    """A kernel without numba's check of types at each call: arguments must be like `example`."""
    from cpid._jit import compiler

    return cast(F, compiler.entry_point(cast(_Kernel, function).compiled, example))


def address_of(function: Callable[..., Any], *example: Any) -> int:
    """A number by which `simd.call` can call a kernel, in this process, like `example`."""
    from cpid._jit import compiler

    return compiler.address_of(cast(_Kernel, function).compiled, example)


def leads_compiling() -> bool:
    """True in only one of the living processes that share a compile cache and have asked."""
    from cpid._jit.folder import take_lead

    return take_lead()


class _Kernel:
    """Stands for a numba dispatcher, which it makes when that is first needed."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        # The source is hashed now, as it may be edited while this process runs.
        self._recipe = function, source_hash(function.__module__, *_OWN), options

    @cached_property
    def compiled(self) -> Any:
        from cpid._jit.compiler import dispatcher

        # Two threads may get here at once, and both must end up with the same dispatcher.
        return vars(self).setdefault("compiled", dispatcher(*self._recipe))

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def stats(self) -> Any:
        """numba's count of the cache's hits and misses."""
        return self.compiled.stats

    @cached_property
    def _numba_type_(self) -> Any:
        """numba reads this when one kernel calls another."""
        from cpid._jit.compiler import helper

        return helper(self._recipe[0], self._recipe[2])

"""numba's options, set once, and the choice between stock numba and a quicker way to compile.

`pipeline`, `records` and `cache` rest on parts of numba that it does not promise to keep. They
are loaded only for a version that they were tested with, and never with NUMBA_BOUNDSCHECK=1.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import binding

from cpid._jit import interpreted

numba: Any = import_module("numba")  # Its annotations leave out options that are used here.
_TESTED = ("0.68.",)
INTERPRETED = bool(numba.config.DISABLE_JIT)
STOCK = bool(numba.config.BOUNDSCHECK) or not numba.__version__.startswith(_TESTED)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

if not STOCK:
    from cpid._jit.cache import keep_in_cache
    from cpid._jit.pipeline import Pipeline, helper_type
    from cpid._jit.records import type_of


def _instructions() -> str:
    """The vectors of the processor that numba compiles for, which its settings may choose."""
    features = numba.config.CPU_FEATURES
    if features is None and numba.config.ENABLE_AVX:
        with suppress(RuntimeError):  # LLVM cannot tell on some machines.
            features = binding.get_host_cpu_features().flatten()
    listed = (features or "").split(",")
    return "AVX-512" if "+avx512f" in listed else "AVX2" if "+avx2" in listed else "other"


INSTRUCTIONS = _instructions()


def dispatcher(function: Callable[..., Any], digest: str, options: dict[str, Any]) -> Any:
    """What Python calls. `digest` stands for all the source that it depends on."""
    if INTERPRETED:
        # Compiled arithmetic overflows and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    if STOCK:
        # numba's cache knows of neither other files nor bounds checks, but it goes by this name.
        named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        named.__qualname__ = f"{function.__name__}_{digest}_{numba.config.BOUNDSCHECK or 0}"
        compiled = numba.njit(**_OPTIONS, **options)(named)
        with suppress(RuntimeError):  # There may be no folder to write to.
            compiled.enable_caching()
        return compiled
    compiled = numba.njit(pipeline_class=Pipeline, **_OPTIONS, **options)(function)
    compiled.typeof_pyval = type_of
    keep_in_cache(compiled, digest)
    return compiled


def helper(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """numba's type for a kernel that another calls."""
    options = _OPTIONS | options | {"no_cpython_wrapper": True}
    return numba.typeof(_stock(function, **options)) if STOCK else helper_type(function, options)


@cache  # numba's type does not keep it alive.
def _stock(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(**options)(function)


def entry_point(compiled: Any, example: tuple[Any, ...]) -> Any:
    return compiled if INTERPRETED else compiled.compile(tuple(map(compiled.typeof_pyval, example)))


def address_of(compiled: Any, example: tuple[Any, ...]) -> int:
    if INTERPRETED:
        return interpreted.address_of(compiled)
    entry_point(compiled, example)
    version = compiled.overloads[tuple(map(compiled.typeof_pyval, example))]
    return int(version.library.get_pointer_to_function(version.fndesc.llvm_func_name))

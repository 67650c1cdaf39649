"""numba's options, set once, and the parts of its dispatcher that it does not document."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from cpid._jit import interpreted
from cpid._jit.cache import Cache, cache_root

numba: Any = import_module("numba")  # Its annotations leave out options that are used here.
INTERPRETED = bool(numba.config.DISABLE_JIT)
_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = import_module("numba.core.codegen").get_host_cpu_features()
HAS_AVX512 = "+avx512f" in _FEATURES


def dispatcher(function: Callable[..., Any], digest: str, options: dict[str, Any]) -> Any:
    if INTERPRETED:
        # Compiled arithmetic overflows and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    compiled = jit(function)
    _ignore_literals(compiled)
    if root := cache_root():
        compiled._cache = Cache(function, digest, root)
    return compiled


def entry_point(compiled: Any, example: tuple[Any, ...]) -> Any:
    return compiled if INTERPRETED else compiled.compile(tuple(map(numba.typeof, example)))


def address_of(compiled: Any, example: tuple[Any, ...]) -> int:
    if INTERPRETED:
        return interpreted.address_of(compiled)
    entry_point(compiled, example)
    version = compiled.overloads[tuple(map(numba.typeof, example))]
    return int(version.library.get_pointer_to_function(version.fndesc.llvm_func_name))


def _ignore_literals(compiled: Any) -> None:
    """numba compiles a kernel again for each constant that another passes, even a counter's 0."""
    template = compiled.get_call_template

    def for_plain_types(kinds: Any, named: Any) -> Any:
        return template(tuple(map(numba.types.unliteral, kinds)), named)

    compiled.get_call_template = for_plain_types

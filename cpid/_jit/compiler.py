"""numba's options, set once, and the parts of its dispatcher that it does not document."""

import re
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from llvmlite import binding

from cpid._jit import interpreted
from cpid._jit.cache import Cache, cache_root
from cpid._jit.pipeline import Pipeline, helper_type
from cpid._jit.records import type_of

numba: Any = import_module("numba")  # Its annotations leave out options that are used here.
INTERPRETED = bool(numba.config.DISABLE_JIT)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _instructions() -> str:
    """The vectors of the processor that numba compiles for, which its settings may choose."""
    probe = "define <8 x i64> @f(<8 x i64> %x) { %y = add <8 x i64> %x, %x  ret <8 x i64> %y }"
    machine = numba.core.registry.cpu_target.target_context.codegen()._tm
    code = machine.emit_assembly(binding.parse_assembly(probe))
    return "AVX-512" if "zmm" in code else "AVX2" if re.search("vpaddq.*ymm", code) else "other"


INSTRUCTIONS = _instructions()


def dispatcher(function: Callable[..., Any], digest: str, options: dict[str, Any]) -> Any:
    if INTERPRETED:
        # Compiled arithmetic overflows and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    jit = numba.njit(pipeline_class=Pipeline, **_OPTIONS, **options)
    compiled = jit(function)
    compiled.typeof_pyval = type_of
    if root := cache_root():
        compiled._cache = Cache(function, digest, root)
        compiled.compile = compiled._cache.in_turn(compiled.compile)
    return compiled


def entry_point(compiled: Any, example: tuple[Any, ...]) -> Any:
    return compiled if INTERPRETED else compiled.compile(tuple(map(type_of, example)))


def address_of(compiled: Any, example: tuple[Any, ...]) -> int:
    if INTERPRETED:
        return interpreted.address_of(compiled)
    entry_point(compiled, example)
    version = compiled.overloads[tuple(map(type_of, example))]
    return int(version.library.get_pointer_to_function(version.fndesc.llvm_func_name))


def helper(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return helper_type(function, _OPTIONS | options)

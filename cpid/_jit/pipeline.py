"""Optimising each kernel once.

numba optimises and assembles every function, and again inside each of its callers. Here a kernel
that another calls, a *helper*, is only translated. The rest is done once, in the kernel that
Python calls. The passes are numba's own.
"""

import gc
import inspect
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

from llvmlite import binding

_codegen, _compiler, _extending, _registry, _types = (
    import_module(f"numba.core.{name}")
    for name in ("codegen", "compiler", "extending", "registry", "types")
)
_TARGET = _registry.cpu_target


class _Library(_codegen.JITCodeLibrary):  # type: ignore[name-defined]
    """One kernel's code, which is tidied but not optimised."""

    def __init__(self, state: Any) -> None:
        super().__init__(state.targetctx.codegen(), state.func_id.func_qualname)
        self._is_helper = state.flags.no_compile
        self.enable_object_caching()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())

    def finalize(self) -> None:
        if self._is_helper:
            self._finalized = True
            return
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        # numba's own libraries give only what is called by then, so they come last.
        for library in sorted(self._needed(), key=lambda each: not isinstance(each, _Library)):
            helper = isinstance(library, _Library)
            code = library._final_module if helper else library._get_module_for_linking()
            module.link_in(code, preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(module, builder)
        self._finalize_final_module()

    def _needed(self) -> dict[Any, None]:
        found = dict.fromkeys(self._linking_libraries)
        for library in list(found):
            found |= library._needed() if isinstance(library, _Library) else {}
        return found


class Pipeline(_compiler.Compiler):  # type: ignore[name-defined]
    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of objects and little garbage, so collecting can wait."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> Any:
        self.state.library = _Library(self.state)
        return super().define_pipelines()


def helper_type(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """What `function` is to the kernels that call it."""
    flags, contexts = _compiler.Flags(), (_TARGET.typing_context, _TARGET.target_context)
    _TARGET.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = True

    @cache
    def translated(kinds: tuple[Any, ...]) -> Any:
        return _compiler.compile_extra(
            *contexts, function, kinds, None, flags, {}, pipeline_class=Pipeline
        )

    def define(_: Any, *kinds: Any) -> Any:
        # numba would translate it again for each constant that is passed, even a counter's 0.
        found = translated(tuple(map(_types.unliteral, kinds)))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([found.library])
            return context.call_internal(builder, found.fndesc, signature, values)

        return found.signature, generate

    # An intrinsic has the parameters of its definition, less the first.
    own = inspect.signature(function).parameters.values()
    first = inspect.Parameter("__context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    vars(define)["__signature__"] = inspect.Signature([first, *own])
    define.__name__ = function.__name__
    called = _extending.intrinsic(define)
    _TARGET.typing_context.refresh()
    return _TARGET.typing_context.resolve_value_type(called)

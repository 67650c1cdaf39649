"""Quicker translations of what kernels do most. Each means just what numba's own does."""

import gc
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import FunctionType, SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

_builtins, _functions, _lowering = map(
    import_module, ("numba.cpython.builtins", "numba.core.types.functions", "numba.core.lowering")
)
errors: Any = import_module("numba.core.errors")
intrinsic: Any = extending.intrinsic
_RESOLVE = _functions.BaseFunction.get_call_type
_PLAIN = SimpleNamespace(**dict.fromkeys(errors._ColorScheme.__abstractmethods__, str))
_resolved: dict[Any, Any] = {}


@contextmanager
def hurry() -> Iterator[None]:
    """Hold numba's lock around this. Compiling makes millions of objects, and little garbage."""
    collecting, resolve = gc.isenabled(), _functions.BaseFunction.get_call_type
    colours = errors.termcolor()
    gc.disable()
    _functions.BaseFunction.get_call_type = _resolve_once
    # Typing raises and catches thousands of errors, and colouring each one asks for the terminal.
    errors._termcolor_inst = _PLAIN
    try:
        yield
    finally:
        _functions.BaseFunction.get_call_type, errors._termcolor_inst = resolve, colours
        if collecting:
            gc.enable()


def _resolve_once(function: Any, context: Any, args: Any, named: Any) -> Any:
    """numba tries dozens of templates each time that it meets an operator."""
    if named or getattr(function.typing_key, "__module__", "") not in ("_operator", "builtins"):
        return _RESOLVE(function, context, args, named)
    if (key := (function, *args)) not in _resolved:
        _resolved[key] = _RESOLVE(function, context, args, named)
    return _resolved[key]


def _extreme(beats: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def extreme(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _builtins.do_minmax(context, builder, signature.args, args, beats)

        return typing.unify_types(first, second)(first, second), generate

    return extreme


_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": _builtins.cast_int}


def with_builtins(function: Any) -> Any:
    """A copy whose min, max and int are instructions, and not functions to be compiled."""
    copy = FunctionType(
        function.__code__, _BUILTINS | function.__globals__, closure=function.__closure__
    )
    copy.__qualname__ = function.__qualname__
    return copy


class Lower(_lowering.Lower):  # type: ignore[name-defined]
    """Writes less code than numba does for loops, and for the elements of C-ordered arrays."""

    def post_block(self, block: Any) -> None:
        """Forbid unrolling loops of unknown length, which doubles LLVM's time for no gain."""
        super().post_block(block)
        here = next(offset for offset, each in self.blocks.items() if each is block)
        if any(target <= here for target in block.terminator.get_targets()):
            forbid = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            loop = ir.MDValue(self.module, [forbid], str(len(self.module.metadata)))
            loop.operands = loop, forbid
            self.builder.block.terminator.set_metadata("llvm.loop", loop)

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        """No debugger is told of the variable, so its size need not be found."""
        return cgutils.alloca_once(self.builder, lltype, name=name)

    def delvar(self, name: str) -> None:
        """With no reference to count, a variable need not be cleared."""
        if self.context.enable_nrt:
            super().delvar(name)

    def lower_getitem(self, kind: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._element(array, index)) is None:
            return super().lower_getitem(kind, expr, array, index, signature)
        dtype = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, dtype, pointer)
        return self.context.cast(self.builder, value, dtype, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (pointer := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        dtype = self.typeof(array.name).dtype
        return self.context.pack_value(self.builder, dtype, self._cast_var(value, dtype), pointer)

    def _element(self, array: Any, index: Any) -> Any:
        """Its address, or None unless there is an integer for each axis."""
        kind, indexed, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        several = isinstance(indexed, types.BaseTuple)
        axes = list(indexed) if several else [indexed]
        if not isinstance(kind, types.Array) or kind.layout != "C" or len(axes) != kind.ndim:
            return None
        if not all(isinstance(axis, types.Integer) for axis in axes):
            return None
        model, value = self.context.data_model_manager[kind], self.loadvar(array.name)
        indices, offset = self.loadvar(index.name), None
        for k, axis in enumerate(axes):
            at = builder.extract_value(indices, k) if several else indices
            at = self.context.cast(builder, at, axis, types.intp)
            length = builder.extract_value(value, [model.get_field_position("shape"), k])
            if axis.signed:
                at = builder.select(
                    builder.icmp_signed("<", at, at.type(0)), builder.add(at, length), at
                )
            offset = builder.add(builder.mul(offset, length), at) if k else at
        return builder.gep(model.get(builder, value, "data"), [offset])

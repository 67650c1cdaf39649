"""Short vectors of floats for kernels, which LLVM keeps in vector registers.

numba vectorises long loops only, and the solver's innermost loop is a few numbers wide. A vector's
width is part of its type: it is taken from the length of a tuple, conventionally called `lanes`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

Lanes = tuple[int, ...]
# An intrinsic is called without its first parameter, which numba's own annotations do not say.
intrinsic: Any = extending.intrinsic


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector({width})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.width))


def _row(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    """A pointer into a C-ordered array, taken as rows of `width` floats."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.int64)
    first = builder.gep(data, [builder.mul(row, ir.IntType(64)(width))])
    return builder.bitcast(first, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _widened(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, _Vector):
        return value
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), width), ir.Undefined)
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), width)([0] * width))


@intrinsic
def load(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, signature, args, lanes.count), align=8)

    return (_Vector(lanes.count)(array, row, lanes), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _row(context, builder, signature, args, vector.width), align=8)

    return (types.void(array, row, vector), generate) if array.layout == "C" else None


@intrinsic
def zeros(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.VectorType(ir.DoubleType(), lanes.count)([0.0] * lanes.count)

    return _Vector(lanes.count)(lanes), generate


@intrinsic
def fma(_: Any, factor: Any, vector: Any, addend: Any) -> Any:
    """factor * vector + addend, where the factor is a number or a vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[1].type
        name, shape = f"llvm.fmuladd.v{vector.width}f64", ir.FunctionType(kind, [kind] * 3)
        wide = _widened(context, builder, args[0], factor, vector.width)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, name), [wide, *args[1:]]
        )

    return vector(factor, vector, addend), generate


def _chooser(comparison: str) -> Any:
    @intrinsic
    def choose(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *args), *args)

        return left(left, right), generate

    return choose


minimum, maximum = _chooser("<"), _chooser(">")


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            wide = _widened(context, builder, args[0], left, right.width)
            return getattr(builder, instruction)(wide, args[1])

        return right(left, right), generate

    @overload(operation, inline="always", strict=False)
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(right, _Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

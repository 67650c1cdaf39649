"""The operations of `simd` as LLVM instructions. `interpreted` says what each one means."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils
from numba.cpython.unsafe import numbers
from numba.extending import lower_builtin, models, register_model, type_callable

from cpid._jit.compiler import INSTRUCTIONS

# An intrinsic is called without its first parameter, which numba's own annotations do not say.
intrinsic: Any = extending.intrinsic
impl_ret_borrowed: Any = imputils.impl_ret_borrowed
trailing_zeros: Any = numbers.trailing_zeros
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.data_model_manager[kind].get(builder, array, "data")


def _check(context: Any, builder: Any, kind: Any, array: Any, *indices: Any) -> None:
    """With NUMBA_BOUNDSCHECK=1, raise IndexError unless these lie in the array, taken as flat."""
    for index in indices if context.enable_boundscheck else ():
        count = context.data_model_manager[kind].get(builder, array, "nitems")
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, count)):
            context.call_conv.return_user_exc(builder, IndexError, ("a vector is out of bounds",))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: _Vector) -> Any:
    """Into a C-ordered array, taken as rows of one vector each."""
    data = _data(context, builder, signature.args[0], args[0])
    row = context.cast(builder, args[1], signature.args[1], types.int64)
    first = builder.mul(row, row.type(vector.width))
    last = builder.add(first, row.type(vector.width - 1))
    _check(context, builder, signature.args[0], args[0], first, last)
    return builder.bitcast(builder.gep(data, [first]), context.get_value_type(vector).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    vector = _Vector(array.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, vector), align=1)

    return (vector(array, row, lanes), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, vector), align=1)

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.void(array, row, vector), generate) if fits else None


@intrinsic(prefer_literal=True)
def scratch(_: Any, length: Any, like: Any) -> Any:
    kind = types.Array(types.unliteral(like), 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element, count = context.get_data_type(kind.dtype), length.literal_value
        array, step = context.make_array(kind)(context, builder), kind.dtype.bitwidth // 8
        with builder.goto_entry_block():
            room = builder.alloca(ir.ArrayType(element, count))
        room.align, data = 64, builder.bitcast(room, element.as_pointer())
        layout = {"shape": [args[0]], "strides": [args[0].type(step)], "itemsize": step}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return kind(length, like), generate


@intrinsic
def head(_: Any, array: Any, length: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = context.data_model_manager[array].get_field_position("shape")
        return impl_ret_borrowed(context, builder, array, builder.insert_value(*args, [shape, 0]))

    return array(array, types.int64), generate


@intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    vector = _Vector(array.dtype, indices.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, array, args[0])
        found = context.get_value_type(vector)(ir.Undefined)
        for lane in map(_INDEX, range(vector.width)):
            index = builder.extract_element(args[1], lane)
            _check(context, builder, array, args[0], index)
            found = builder.insert_element(found, builder.load(builder.gep(data, [index])), lane)
        return found

    return (vector(array, indices), generate) if array.layout == "C" else None


@intrinsic
def pick(_: Any, array: Any, row: Any, indices: Any, register: Any) -> Any:
    vector, width = _Vector(array.dtype, indices.width), register.count

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args, _Vector(array.dtype, width))
        table, starts = builder.load(pointer, align=1), range(0, indices.width, width)
        found = [_permute(builder, table, _part(builder, args[2], k, width)) for k in starts]
        while len(found) > 1:
            pairs = zip(found[::2], found[1::2], strict=True)
            found = [_shuffle(builder, a, range(2 * a.type.count), b) for a, b in pairs]
        return found[0]

    return (vector(array, row, indices, register), generate) if array.layout == "C" else None


def _permute(builder: Any, table: Any, slots: Any) -> Any:
    """LLVM has no portable instruction for this, and does not find x86's by itself."""
    if INSTRUCTIONS == "AVX-512":
        words = builder.bitcast(table, slots.type)
        return builder.bitcast(
            _named(builder, "x86.avx512.permvar.di.512", words, slots), table.type
        )
    if INSTRUCTIONS == "AVX2":  # It moves halves of words.
        halves = ir.VectorType(_INDEX, 8)
        low = _shuffle(builder, builder.bitcast(slots, halves), [0, 0, 2, 2, 4, 4, 6, 6])
        slots = builder.or_(builder.add(low, low), halves([0, 1] * 4))
        moved = _named(builder, "x86.avx2.permd", builder.bitcast(table, halves), slots)
        return builder.bitcast(moved, table.type)
    found, slots = table, builder.and_(slots, slots.type(slots.type.count - 1))
    for lane in map(_INDEX, range(slots.type.count)):
        entry = builder.extract_element(table, builder.extract_element(slots, lane))
        found = builder.insert_element(found, entry, lane)
    return found


def _shuffle(builder: Any, vector: Any, lanes: Sequence[int], following: Any = None) -> Any:
    chosen = ir.VectorType(_INDEX, len(lanes))(list(lanes))
    return builder.shuffle_vector(vector, following or vector, chosen)


def _part(builder: Any, vector: Any, first: int, count: int) -> Any:
    return _shuffle(builder, vector, range(first, first + count))


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = _data(context, builder, array, args[0])
        pointer = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        reading, to_every_cache, as_data = map(_INDEX, (0, 3, 1))
        builder.call(function, [pointer, reading, to_every_cache, as_data])

    return types.void(array, types.int64), generate


def _widened(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    empty = context.get_value_type(vector)(ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, vector.dtype), _INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, vector.width)(None))


@intrinsic
def full(_: Any, number: Any, lanes: Any) -> Any:
    vector = _Vector(number if isinstance(number, types.Float) else types.uint64, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _widened(context, builder, args[0], number, vector)

    return vector(number, lanes), generate


def _typed(
    kinds: tuple[Any, ...], emit: Callable[..., Any], dtype: Any = None, skip: int = 0
) -> Any:
    """Type and generate emit(builder, *vectors). The first `skip` operands are not widened."""
    vectors = {kind for kind in kinds[skip:] if isinstance(kind, _Vector)}
    if len(vectors) != 1:
        return None
    (vector,) = vectors

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, kinds, strict=True)
        return emit(builder, *(_widened(context, builder, *pair, vector) for pair in pairs))

    return _Vector(dtype or vector.dtype, vector.width)(*kinds), generate


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = args[0].type
    return _named(builder, f"{name}.v{kind.count}{kind.element.intrinsic_name}", *args)


def _named(builder: Any, name: str, *args: Any) -> Any:
    shape = ir.FunctionType(args[0].type, [args[0].type] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}"), args)


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    return _typed((left, right, addend), lambda builder, *args: _call(builder, "fmuladd", *args))


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    return _typed((vector,), lambda builder, value: _call(builder, "fabs", value))


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return _typed((vector,), lambda builder, value: _call(builder, "sqrt", value))


@intrinsic
def as_singles(_: Any, vector: Any) -> Any:
    singles = ir.VectorType(ir.FloatType(), vector.width)
    return _typed((vector,), lambda builder, value: builder.fptrunc(value, singles), types.float32)


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    return _typed((left, right), lambda b, *args: b.select(b.fcmp_ordered("<", *args), *args))


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    return _typed((left, right), lambda b, *args: b.select(b.fcmp_ordered(">", *args), *args))


@intrinsic
def where(_: Any, truths: Any, chosen: Any, otherwise: Any) -> Any:
    return _typed((truths, chosen, otherwise), lambda builder, *args: builder.select(*args), skip=1)


@intrinsic
def as_floats(_: Any, words: Any) -> Any:
    floats = ir.VectorType(ir.DoubleType(), words.width)
    return _typed((words,), lambda builder, value: builder.bitcast(value, floats), types.float64)


@intrinsic
def as_bits(_: Any, truths: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(truths.width)), ir.IntType(64))

    return types.uint64(truths), generate


@intrinsic
def as_truths(_: Any, word: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.trunc(args[0], ir.IntType(lanes.count))
        return builder.bitcast(bits, ir.VectorType(ir.IntType(1), lanes.count))

    return _Vector(types.boolean, lanes.count)(types.uint64, lanes), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the floats, in an order that depends on the width alone."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, width, odd = args[0], vector.width, []
        while width > 1:
            if width % 2:
                odd.append(builder.extract_element(value, _INDEX(width - 1)))
            width //= 2
            value = builder.fadd(
                _part(builder, value, 0, width), _part(builder, value, width, width)
            )
        found = builder.extract_element(value, _INDEX(0))
        for term in odd:
            found = builder.fadd(found, term)
        return found

    return vector.dtype(vector), generate


def _by_address(result: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        shape = convention.get_function_type(result, kinds)
        function = builder.inttoptr(args[0], shape.as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        status, found = convention.call_function(builder, function, result, kinds, values)
        if context.enable_boundscheck:
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
        return found

    return result(types.int64, arguments), generate


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    return _by_address(types.none, arguments)


@intrinsic
def ask(_: Any, address: Any, arguments: Any) -> Any:
    return _by_address(types.boolean, arguments)


@intrinsic
def call_back(_: Any, address: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), [args[1]])

    return types.int64(types.int64, types.int64), generate


def _define(operation: Any, emit: Callable[..., Any], dtype: Any = None) -> None:
    @type_callable(operation)
    def _(_: Any) -> Any:
        return lambda left, right: (_typed((left, right), emit, dtype) or [None])[0]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _typed(signature.args, emit, dtype)[1](context, builder, signature, args)

    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *kinds)(generate)


def _compute(on_floats: str, on_integers: str, builder: Any, left: Any, right: Any) -> Any:
    integers = isinstance(left.type.element, ir.IntType)
    return getattr(builder, on_integers if integers else on_floats)(left, right)


def _compare(relation: str, builder: Any, left: Any, right: Any) -> Any:
    integers = isinstance(left.type.element, ir.IntType)
    return (builder.icmp_signed if integers else builder.fcmp_ordered)(relation, left, right)


# The methods of LLVM's builder, for floats and for integers.
for _name, _methods in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "and_": ("", "and_"),
    "or_": ("", "or_"),
    "xor": ("", "xor"),
    "rshift": ("", "lshr"),
}.items():
    _define(getattr(operator, _name), partial(_compute, *_methods))
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), partial(_compare, _relation), types.boolean)

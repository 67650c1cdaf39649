"""Named tuples from Python, which kernels pass by address.

numba passes a tuple as all the numbers that describe its arrays, some hundreds for a batch of
paths. Compiling then takes a third longer.
"""

import hashlib
from functools import cache
from typing import Any, cast

from llvmlite import ir
from numba import extending, typeof, types
from numba.core import cgutils, imputils

_WORD = ir.IntType(64)


class _Record(types.NamedTuple):
    def __init__(self, kinds: tuple[Any, ...], cls: type) -> None:
        super().__init__(kinds, cls)
        # The name is part of every symbol, and numba hashes types at each step.
        self.name = f"{cls.__name__}_{hashlib.sha256(self.name.encode()).hexdigest()[:12]}"

    @property
    def key(self) -> Any:
        return self.name


@extending.register_model(_Record)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, record: _Record) -> None:
        super().__init__(manager, record, _WORD.as_pointer())


def type_of(value: Any) -> Any:
    """numba's type for an argument from Python."""
    if not isinstance(value, tuple):
        return typeof(value)
    return _tuple_type(tuple(map(type_of, value)), type(value))


@cache  # It also keeps the types alive, as numba's dispatcher expects.
def _tuple_type(kinds: tuple[Any, ...], cls: type) -> Any:
    return types.BaseTuple.from_types(kinds) if cls is tuple else _Record(kinds, cls)


@cache
def _words(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(_words(each) for each in cast(Any, kind))
    return 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1


def _place(context: Any, builder: Any, record: _Record, address: Any, index: int) -> Any:
    place = builder.gep(address, [_WORD(sum(map(_words, record.types[:index])))], inbounds=True)
    kind = record.types[index]
    if isinstance(kind, _Record):
        return place
    return builder.bitcast(place, context.get_value_type(kind).as_pointer())


def _field(context: Any, builder: Any, record: _Record, address: Any, index: int) -> Any:
    place = _place(context, builder, record, address, index)
    return place if isinstance(record.types[index], _Record) else builder.load(place)


@imputils.lower_getattr_generic(_Record)
def _by_name(context: Any, builder: Any, record: _Record, address: Any, name: str) -> Any:
    return _field(context, builder, record, address, record.fields.index(name))


@extending.lower_builtin("static_getitem", _Record, types.IntegerLiteral)
def _by_position(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _field(context, builder, signature.args[0], *args)


@extending.unbox(_Record)
def _unbox(record: _Record, value: Any, c: Any) -> Any:
    address = cgutils.alloca_once(c.builder, _WORD, _words(record))
    _fill(record, value, address, c)
    return extending.NativeValue(address, is_error=c.pyapi.c_api_error())


def _fill(record: _Record, value: Any, address: Any, c: Any) -> None:
    """The caller holds the tuple until the kernel returns, so its arrays are only borrowed."""
    borrowing = c.context.subtarget(enable_nrt=False).get_python_api(c.builder)
    for index, kind in enumerate(record):
        item = c.pyapi.tuple_getitem(value, index)
        place = _place(c.context, c.builder, record, address, index)
        if isinstance(kind, _Record):
            _fill(kind, item, place, c)
        elif isinstance(kind, types.Array):
            borrowing.numba_array_adaptor(item, c.builder.bitcast(place, cgutils.voidptr_t))
        else:
            c.builder.store(borrowing.to_native_value(kind, item).value, place)

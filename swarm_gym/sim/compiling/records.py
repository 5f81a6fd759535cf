"""Records: named numbers and arrays that a kernel takes by address.

Numba passes a named tuple as all its separate numbers, to every function that it calls. For a
workspace those are hundreds, which made most of the code that there was to compile.
"""

import struct
from typing import Any, ClassVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)


class RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields  # Each field has a type, and the word at which it starts.
        kinds = {str(kind.dtype) for kind, _ in fields.values() if isinstance(kind, types.Array)}
        super().__init__("_".join([name, *sorted(kinds)]))


class Record:
    """The base of a frozen dataclass of numbers, C-ordered arrays and other records."""

    address: ClassVar[int]
    words: ClassVar[bytes]

    def __post_init__(self) -> None:
        words = b""
        fields = {}
        for name, value in vars(self).items():
            fields[name] = numba.typeof(value), len(words) // 8
            words += _words_of(value)
        kept = np.frombuffer(words, np.int64).copy()
        kind = RecordType(type(self).__name__, fields)
        vars(self).update(words=words, _kept=kept, address=kept.ctypes.data, _numba_type_=kind)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has addresses of its own."""
        return type(self), tuple(getattr(self, name) for name in vars(self)["_numba_type_"].fields)


def _words_of(value: Any) -> bytes:
    if isinstance(value, Record):
        return value.words
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return struct.pack(f"Q{value.ndim}q", value.ctypes.data, *value.shape)
    return struct.pack("d" if isinstance(value, float) else "q", value)


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(RecordType)
def _unbox(_: Any, record: Any, boxer: Any) -> Any:
    address = boxer.pyapi.object_getattr_string(record, "address")
    pointer = boxer.pyapi.long_as_voidptr(address)
    boxer.pyapi.decref(address)
    return NativeValue(boxer.builder.bitcast(pointer, _WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return record.fields[name][0] if name in record.fields else None


@lower_getattr_generic(RecordType)
def _read_field(context: Any, builder: Any, record: RecordType, words: Any, name: str) -> Any:
    kind, first = record.fields[name]

    def read(word: int, as_type: Any = _WORD) -> Any:
        address = builder.gep(words, [_WORD(first + word)], inbounds=True)
        value = builder.load(builder.bitcast(address, as_type.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, RecordType):
        return builder.gep(words, [_WORD(first)], inbounds=True)
    if kind == types.boolean:
        return builder.icmp_unsigned("!=", read(0), _WORD(0))
    if not isinstance(kind, types.Array):
        return read(0, context.get_value_type(kind))

    model = context.data_model_manager[kind]
    number = context.get_data_type(kind.dtype)
    itemsize = _WORD(kind.dtype.bitwidth // 8)
    array = model.get_value_type()(None)
    count = _WORD(1)
    for axis in reversed(range(kind.ndim)):
        length = read(1 + axis)
        array = builder.insert_value(array, length, [model.get_field_position("shape"), axis])
        stride = builder.mul(count, itemsize)
        array = builder.insert_value(array, stride, [model.get_field_position("strides"), axis])
        count = builder.mul(count, length)
    array = model.set(builder, array, count, "nitems")
    array = model.set(builder, array, itemsize, "itemsize")
    return model.set(builder, array, read(0, number.as_pointer()), "data")

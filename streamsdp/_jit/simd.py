"""Portable SIMD vectors, raw loads and atomics for Numba code.

Numba leaves short loops over a row scalar. These intrinsics emit LLVM vector types of any length, which LLVM
maps to the registers of whatever CPU it runs on. Arrays must be C-contiguous; positions count elements from
the start of the array, and nothing is bounds-checked.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """`lanes` numbers, held as equal parts whose length is a power of two: LLVM handles others poorly."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        self.part_lanes = min(lanes & -lanes, 512 // dtype.bitwidth)
        self.parts = lanes // self.part_lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.ArrayType(ir.VectorType(element, vector.part_lanes), vector.parts))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of element `arguments[1]` of the array `arguments[0]`."""
    data = builder.extract_value(arguments[0], context.data_model_manager[signature.args[0]].get_field_position("data"))
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _parts(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> list[Any]:
    """The parts of a vector, or of a scalar repeated to fill one."""
    if isinstance(kind, Vector):
        return list(cgutils.unpack_tuple(builder, value, vector.parts))
    empty = context.get_value_type(vector).element(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _INT32(0))
    return [builder.shuffle_vector(first, empty, ir.VectorType(_INT32, vector.part_lanes)(None))] * vector.parts


def _part_addresses(context: Any, builder: Any, signature: Any, arguments: Any, vector: Vector) -> list[Any]:
    start, pointer = (
        _address(context, builder, signature, arguments),
        context.get_value_type(vector).element.as_pointer(),
    )
    offsets = range(0, vector.lanes, vector.part_lanes)
    return [builder.bitcast(builder.gep(start, [_INT64(offset)]), pointer) for offset in offsets]


@intrinsic
def at(typing: Any, array: Any, position: Any) -> Any:
    """array[position], without the test for a negative position."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return array.dtype(array, position), emit


@intrinsic
def index_at(typing: Any, array: Any, position: Any, last: Any) -> Any:
    """A 32-bit index clamped to 0 .. last: a file changed after it was verified cannot cause a wild access."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = builder.zext(builder.load(_address(context, builder, signature, arguments)), _INT64)
        return builder.select(builder.icmp_unsigned("<", index, arguments[2]), index, arguments[2])

    return types.int64(array, position, types.int64), emit


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, position: Any, lanes: Any) -> Any:
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _part_addresses(context, builder, signature, arguments, vector)
        return cgutils.pack_array(builder, [builder.load(at, align=array.dtype.bitwidth // 8) for at in addresses])

    return vector(array, position, lanes), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _part_addresses(context, builder, signature, arguments, vector)
        for part, address in zip(_parts(context, builder, arguments[2], vector, vector), addresses, strict=True):
            builder.store(part, address, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, position, vector), emit


@intrinsic(prefer_literal=True)
def zeros(typing: Any, like: Any, lanes: Any) -> Any:
    """A vector of zeros with the element type of the array `like`."""
    vector = Vector(like.dtype, lanes.literal_value)
    return vector(like, lanes), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = functools.reduce(builder.fadd, _parts(context, builder, arguments[0], vector, vector))
        lanes = vector.part_lanes
        while lanes > 1:
            lanes //= 2
            masks = (ir.VectorType(_INT32, lanes)(list(range(start, start + lanes))) for start in (0, lanes))
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def signs_of(typing: Any, vector: Any) -> Any:
    """-1 in each lane that is negative, and +1 in the others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(vector).element
        minus, zero, plus = (kind([value] * vector.part_lanes) for value in (-1.0, 0.0, 1.0))
        parts = _parts(context, builder, arguments[0], vector, vector)
        signs = [builder.select(builder.fcmp_ordered("<", part, zero), minus, plus) for part in parts]
        return cgutils.pack_array(builder, signs)

    return vector(vector), emit


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    """Give vectors an arithmetic operator. The other operand may be a scalar."""

    # Lowered directly: an `overload` would compile a function for every pair of types.
    @type_callable(function)
    def type_operator(context: Any) -> Any:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, Vector)), None)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = [_parts(context, builder, value, kind, signature.return_type) for value, kind in pairs]
        operate = functools.partial(getattr(builder, instruction), flags=("contract",))
        return cgutils.pack_array(builder, list(map(operate, *operands)))

    for operands in ((Vector, Vector), (types.Number, Vector), (Vector, types.Number)):
        lower_builtin(function, *operands)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic(prefer_literal=True)
def prefetch(typing: Any, array: Any, position: Any, lanes: Any) -> Any:
    """Start to fetch the cache lines of `lanes` elements."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        start = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        for offset in range(0, lanes.literal_value * array.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(start, [_INT64(offset)]), _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.none(array, position, lanes), emit


@intrinsic
def atomic_read(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, position), emit


@intrinsic
def atomic_increment(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _address(context, builder, signature, arguments), _INT64(1), "acq_rel")

    return types.int64(array, position), emit


@intrinsic
def atomic_claim(typing: Any, array: Any, position: Any, ticket: Any) -> Any:
    """If array[position] equals `ticket`, add one to it and return True."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        outcome = builder.cmpxchg(address, arguments[2], builder.add(arguments[2], _INT64(1)), "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(array, position, types.int64), emit


#: Offers this core to another thread.
give_way = types.ExternalFunction("sched_yield", types.int32())

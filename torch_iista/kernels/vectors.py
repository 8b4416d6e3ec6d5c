"""A numba type for a few SIMD registers' worth of numbers.

LLVM vectorises plain loops well, but will not keep a running sum of rows in registers.
No operation here checks bounds: arrays are padded to whole vectors.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

# Its own annotation does not know that callers leave out the first argument, a typing context.
intrinsic: Any = extending.intrinsic

#: Four vectors must fit in the registers with room to spare.
VECTOR_BYTES = 256 if llvmlite.binding.get_host_cpu_features().get("avx512f") else 64


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype, self.lanes = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A vector pointer from the first two arguments: a contiguous array and a flat offset."""
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    pointer = context.get_value_type(Vector(array.dtype)).as_pointer()
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointer)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector that starts at a flat offset of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.none(array, types.intp, vector), generate


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """A vector of zeros of the array's dtype."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Vector(array.dtype)(array), generate


@intrinsic
def add_scaled(_: Any, total: Any, scale: Any, vector: Any) -> Any:
    """total + scale·vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, index = arguments[0].type, ir.IntType(32)
        first = builder.insert_element(ir.Constant(kind, None), arguments[1], index(0))
        everywhere = ir.Constant(ir.VectorType(index, kind.count), None)
        scales = builder.shuffle_vector(first, first, everywhere)
        name = f"llvm.fmuladd.v{kind.count}f{vector.dtype.bitwidth}"
        known = builder.module.globals.get(name)
        fma = known or ir.Function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
        return builder.call(fma, [scales, arguments[2], arguments[0]])

    return total(total, vector.dtype, vector), generate


@intrinsic
def nonzero_bits(_: Any, vector: Any) -> Any:
    """An integer whose bit i says whether lane i is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.fcmp_unordered("!=", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.zext(builder.bitcast(mask, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's numbers a vector holds, as a compile-time constant."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, Vector(array.dtype).lanes)

    return types.intp(array), generate

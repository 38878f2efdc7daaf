"""Aligned arrays, and moving vectors between them and the processor."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from labdsp._jit import inline, kernel
from labdsp._simd.values import (
    LANES,
    REGISTER,
    VectorType,
    block_type,
    register_type,
    vector_type,
)
from labdsp._types import Array, Real


@register_jitable
def padded(count: int, lanes: int = LANES) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // lanes) * lanes


def empty(*shape: int, dtype: type = np.float32) -> Array:
    """An `aligned` array, of float32 or complex64."""
    floats = aligned(math.prod(shape) * np.dtype(dtype).itemsize // 4)
    return floats.view(dtype).reshape(shape)


@kernel
def aligned(count: int) -> Real:
    """So many empty floats, whose vectors straddle no cache lines."""
    floats = np.empty(count + LANES, np.float32)
    first = -(np.int64(floats.ctypes.data) // 4) % LANES
    return floats[first : first + count]


@kernel
def rows(count: int, width: int) -> Real:
    """Inside a kernel: an `aligned` (count, width)."""
    return aligned(count * width).reshape(count, width)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return address(context, builder, signature.args[0], values[0], offset, kind)


def address(context: Any, builder: Any, array: Any, value: Any, offset: Any, kind: Any) -> Any:
    """A pointer to `kind`, so many floats into `value`, which has the numba type `array`."""
    data = context.make_array(array)(context, builder, value).data
    first = builder.gep(builder.bitcast(data, ir.FloatType().as_pointer()), [offset])
    return builder.bitcast(first, kind.machine_type.as_pointer())


def holds_floats(array: Any) -> bool:
    """Whether vectors can be loaded from arrays of this numba type."""
    return bool(array.layout == "C" and array.dtype in (types.float32, types.complex64))


def _loading(kind: VectorType, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, kind), align=4)

    return (kind(array, offset), generate) if holds_floats(array) else None


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """The 16 floats at `offset`."""
    return _loading(vector_type, array, offset)


@intrinsic
def load_register(typing_context: Any, array: Any, offset: Any) -> Any:
    """The `REGISTER` floats at `offset`."""
    return _loading(register_type, array, offset)


@intrinsic
def load_block(typing_context: Any, array: Any, offset: Any) -> Any:
    """The `BLOCK` floats at `offset`."""
    return _loading(block_type, array, offset)


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a value of any width at `offset`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature, values, value), align=4)
        return context.get_dummy_value()

    is_fit = holds_floats(array) and isinstance(value, VectorType)
    return (types.void(array, offset, value), generate) if is_fit else None


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Start to fetch the cache line at `offset`, which may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_pointer(context, builder, signature, values, vector_type), byte)
        builder.call(function, [address, word(0), word(2), word(1)])  # read, to level 2, data
        return context.get_dummy_value()

    return (types.void(array, offset), generate) if holds_floats(array) else None


@inline
def get_row(registers: Real, row: int) -> Any:
    """Inside a kernel: one row of a scratch array whose rows are registers."""
    return load_register(registers, row * REGISTER)


@inline
def set_row(registers: Real, row: int, value: Any) -> None:
    """The inverse of `get_row`."""
    store(registers, row * REGISTER, value)


@inline
def four_registers(array: Array, offset: int, step: int) -> tuple[Any, Any, Any, Any]:
    """Inside a kernel: the register at `offset`, and three more that lie `step` floats apart."""
    a, b = load_register(array, offset), load_register(array, offset + step)
    return a, b, load_register(array, offset + 2 * step), load_register(array, offset + 3 * step)

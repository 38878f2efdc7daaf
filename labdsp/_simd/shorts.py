"""A vector of 32 int16 lanes for use inside kernels. Its sums saturate.

A scalar stands for the same value in every lane. `load` and `store` check no bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from labdsp._simd.values import filled, shuffle

LANES = 32
_MACHINE = ir.VectorType(ir.IntType(16), LANES)


class _Shorts(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"int16x{LANES}")


_shorts, _ARRAY = _Shorts(), types.int16[::1]


@register_model(_Shorts)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _MACHINE)


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def widened(value: Any, kind: Any) -> Any:
            if kind == _shorts:
                return value
            scalar = context.cast(builder, value, kind, types.int16)
            first = builder.insert_element(_MACHINE(None), scalar, ir.IntType(32)(0))
            return shuffle(builder, first, [0] * LANES)

        return emit(builder, *map(widened, values, signature.args))

    return _shorts(*operands), generate


def _binary(name: str) -> Any:
    """An instruction, or one of LLVM's functions."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        if not name.startswith("llvm."):
            return getattr(builder, name)(x, y)
        kind = ir.FunctionType(_MACHINE, [_MACHINE, _MACHINE])
        function = cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{LANES}i16")
        return builder.call(function, [x, y])

    return intrinsic(lambda typing_context, a, b: _lanewise(emit, a, b))


add, subtract = _binary("llvm.sadd.sat"), _binary("llvm.ssub.sat")
minimum, maximum = _binary("llvm.umin"), _binary("llvm.umax")
"""Of magnitudes, which are read without a sign."""
bit_and, bit_or, bit_xor = _binary("and_"), _binary("or_"), _binary("xor")


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _lanewise(lambda builder, x: x, value)


@intrinsic
def absolute(typing_context: Any, value: Any) -> Any:
    """The magnitudes, to be read without a sign."""

    def emit(builder: Any, x: Any) -> Any:
        return builder.select(builder.icmp_signed("<", x, filled(x, 0)), builder.neg(x), x)

    return _lanewise(emit, value)


@intrinsic
def negate_where(typing_context: Any, value: Any, signs: Any) -> Any:
    """`value`, with its sign changed where `signs` is negative."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.icmp_signed("<", y, filled(y, 0)), builder.neg(x), x)

    return _lanewise(emit, value, signs)


@intrinsic
def where_equal(typing_context: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where a == b, else `other`."""

    def emit(builder: Any, x: Any, y: Any, *choices: Any) -> Any:
        return builder.select(builder.icmp_signed("==", x, y), *choices)

    return _lanewise(emit, a, b, chosen, other)


@intrinsic
def scale(typing_context: Any, value: Any, factor: Any) -> Any:
    """`value * factor >> 16`, for values that are not negative and a factor below 2**16."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        wide = ir.VectorType(ir.IntType(32), LANES)
        product = builder.mul(builder.zext(x, wide), builder.zext(y, wide))
        return builder.trunc(builder.lshr(product, filled(product, 16)), _MACHINE)

    return _lanewise(emit, value, factor)


@intrinsic
def negative_lanes(typing_context: Any, value: Any) -> Any:
    """A uint32 whose bit n says whether lane n is below zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs = builder.icmp_signed("<", values[0], filled(values[0], 0))
        return builder.bitcast(signs, ir.IntType(LANES))

    return types.uint32(_shorts), generate


def _pointer(context: Any, builder: Any, values: Any) -> Any:
    data = context.make_array(_ARRAY)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _MACHINE.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """The 32 values at `offset`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, values), align=2)

    return _shorts(_ARRAY, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, values), align=2)
        return context.get_dummy_value()

    return types.void(_ARRAY, types.intp, _shorts), generate

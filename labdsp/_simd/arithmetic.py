"""Operations that treat each lane alone."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

from labdsp._simd.values import (
    CONTRACT,
    VectorType,
    filled,
    lanewise,
)

EXP_FLOOR = -80.0
"""`exp` is exactly zero below this, which keeps slow subnormal numbers out of the sums."""
_EXP2 = [1.0, 0.693124193, 0.240240986, 0.055906428, 0.009582853]
"""The minimax polynomial for 2**x within ±1/2."""


def _as_integers(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(32), value.type.count))


def _call(builder: Any, name: str, value: Any) -> Any:
    signature, name = ir.FunctionType(value.type, [value.type]), f"{name}.v{value.type.count}f32"
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, [value])


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Horner's rule, lowest power first."""
    result = filled(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(result, x, flags=CONTRACT)
        result = builder.fadd(product, filled(x, coefficient), flags=CONTRACT)
    return result


def _select(builder: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), chosen, other)


@intrinsic
def where_less(typing_context: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where a < b, else `other`."""
    return lanewise(_select, a, b, chosen, other)


@intrinsic
def minimum(typing_context: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair."""
    return lanewise(lambda builder, x, y: _select(builder, x, y, x, y), a, b)


@intrinsic
def maximum(typing_context: Any, a: Any, b: Any) -> Any:
    """The larger of each pair."""
    return lanewise(lambda builder, x, y: _select(builder, y, x, x, y), a, b)


@intrinsic
def absolute(typing_context: Any, value: Any) -> Any:
    """The magnitude of each lane."""
    return lanewise(lambda builder, x: _call(builder, "fabs", x), value)


@intrinsic
def exp(typing_context: Any, value: Any) -> Any:
    """e**value for values up to 80, to 1e-5 relative; zero below `EXP_FLOOR`."""

    def emit(builder: Any, x: Any) -> Any:
        # Adding 1.5 * 2**23 rounds, and leaves the whole number in the lowest bits.
        exponent = builder.fmul(x, filled(x, 1 / math.log(2)), flags=CONTRACT)
        rounded = builder.fadd(exponent, filled(x, 1.5 * 2**23), flags=CONTRACT)
        whole = builder.fsub(rounded, filled(x, 1.5 * 2**23), flags=CONTRACT)
        fraction = _polynomial(builder, builder.fsub(exponent, whole, flags=CONTRACT), _EXP2)
        bits = _as_integers(builder, rounded)
        shift = builder.shl(bits, filled(bits, 23))
        scaled = builder.bitcast(builder.add(_as_integers(builder, fraction), shift), x.type)
        return _select(builder, x, filled(x, EXP_FLOOR), filled(x, 0), scaled)

    return lanewise(emit, value)


@intrinsic
def log(typing_context: Any, value: Any) -> Any:
    """The natural logarithm of positive values, to 1e-6; zero gives about -88."""

    def emit(builder: Any, x: Any) -> Any:
        # x = 2**n * m with m within a factor sqrt(2) of 1, and ln m = 2 atanh((m - 1)/(m + 1)).
        bits = _as_integers(builder, x)
        root_half = filled(bits, 0x3F3504F3)
        n = builder.ashr(builder.sub(bits, root_half), filled(bits, 23))
        m = builder.bitcast(builder.sub(bits, builder.shl(n, filled(bits, 23))), x.type)
        s = builder.fdiv(builder.fsub(m, filled(x, 1)), builder.fadd(m, filled(x, 1)))
        series = _polynomial(builder, builder.fmul(s, s), [2, 2 / 3, 2 / 5, 2 / 7])
        whole = builder.fmul(builder.sitofp(n, x.type), filled(x, math.log(2)))
        return builder.fadd(whole, builder.fmul(s, series))

    return lanewise(emit, value)


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=CONTRACT)

    @intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        return lanewise(emit, a, b)

    def implement(a, b):  # type: ignore[no-untyped-def]  # numba matches it to the lambda
        is_ours = isinstance(a, VectorType) or isinstance(b, VectorType)
        return (lambda a, b: apply(a, b)) if is_ours else None

    for each in operators:
        overload(each)(implement)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)

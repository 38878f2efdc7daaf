"""A vector of 16 float32 lanes for use inside kernels.

Automatic vectorisation gives up on the nested searches that detectors need, so those kernels
state their vectors. LLVM maps the type onto whatever the processor has (AVX-512, AVX2, NEON).
Vectors support + - * / with each other and with scalars. `load` and `store` take a C-contiguous
float32 or complex64 array and a flat offset counted in float32, and check no bounds.

A *block* is several vectors in one value. It keeps the processor busy where each step must wait
for the last, and works in every operation that treats each lane alone.

This leans on numba's internals, so pyproject.toml allows no numba newer than the one last tested.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from labdsp._jit import kernel
from labdsp._types import Array, Real

LANES = 16
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
BLOCK_VECTORS = 4 if "+avx512f" in _FEATURES else 2
"""With more vectors in a block, a search's few running values would not fit in the registers."""
EXP_FLOOR = -80.0
"""`exp` is exactly zero below this, which keeps slow subnormal numbers out of the sums."""

_CONTRACT = ("contract",)
_EVERY = range(LANES)
_EXP2 = [1.0, 0.693124193, 0.240240986, 0.055906428, 0.009582853]
"""The minimax polynomial for 2**x within ±1/2."""


class _VectorType(types.Type):
    def __init__(self, lanes: int = LANES) -> None:
        super().__init__(name=f"float32x{lanes}")
        self.lanes, self.machine_type = lanes, ir.VectorType(ir.FloatType(), lanes)


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.machine_type)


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


def _filled(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _as_integers(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(32), value.type.count))


def _shuffle(builder: Any, value: Any, lanes: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(value, second or value, mask)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any, wanted: Any) -> Any:
    if numba_type == wanted:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(wanted.machine_type(None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * wanted.lanes)


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Signature and code generator of `emit(builder, *vectors)`, with scalars broadcast."""
    kind = next((each for each in operands if isinstance(each, _VectorType)), _vector)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, kind) for pair in pairs))

    return kind(*operands), generate


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any = _vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(builder.bitcast(data, ir.FloatType().as_pointer()), [offset])
    return builder.bitcast(first, kind.machine_type.as_pointer())


def _holds_floats(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype in (types.float32, types.complex64))


def _call(builder: Any, name: str, value: Any) -> Any:
    signature, name = ir.FunctionType(value.type, [value.type]), f"{name}.v{value.type.count}f32"
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, [value])


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Horner's rule, lowest power first."""
    result = _filled(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(result, x, flags=_CONTRACT)
        result = builder.fadd(product, _filled(x, coefficient), flags=_CONTRACT)
    return result


def _select(builder: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), chosen, other)


def _fold(builder: Any, value: Any, distances: tuple[int, ...]) -> Any:
    for distance in distances:
        partner = _shuffle(builder, value, [lane ^ distance for lane in range(LANES)])
        value = builder.fadd(value, partner)
    return value


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """The 16 floats at `offset`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_vector(array, offset), generate) if _holds_floats(array) else None


@intrinsic
def load_block(typing_context: Any, array: Any, offset: Any, vectors: Any) -> Any:
    """The block at `offset`, of as many vectors as the tuple `vectors` has items."""
    kind = _VectorType(len(vectors) * LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, kind), align=4)

    return (kind(array, offset, vectors), generate) if _holds_floats(array) else None


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector or a block at `offset`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, value), align=4)
        return context.get_dummy_value()

    is_fit = _holds_floats(array) and isinstance(value, _VectorType)
    return (types.void(array, offset, value), generate) if is_fit else None


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Start to fetch the cache line at `offset`, which may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, values), byte)
        builder.call(function, [address, word(0), word(2), word(1)])  # read, to level 2, data
        return context.get_dummy_value()

    return (types.void(array, offset), generate) if _holds_floats(array) else None


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _lanewise(lambda builder, x: x, value)


@intrinsic
def splat_block(typing_context: Any, value: Any, vectors: Any) -> Any:
    """`value` in every lane of a block, which is sized as in `load_block`."""
    kind = _VectorType(len(vectors) * LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, values[0], value, kind)

    return kind(value, vectors), generate


@intrinsic
def where_less(typing_context: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where a < b, else `other`."""
    return _lanewise(_select, a, b, chosen, other)


@intrinsic
def minimum(typing_context: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair."""
    return _lanewise(lambda builder, x, y: _select(builder, x, y, x, y), a, b)


@intrinsic
def maximum(typing_context: Any, a: Any, b: Any) -> Any:
    """The larger of each pair."""
    return _lanewise(lambda builder, x, y: _select(builder, y, x, x, y), a, b)


@intrinsic
def absolute(typing_context: Any, value: Any) -> Any:
    """The magnitude of each lane."""
    return _lanewise(lambda builder, x: _call(builder, "fabs", x), value)


@intrinsic
def swap_pairs(typing_context: Any, value: Any) -> Any:
    """Exchange the real and imaginary parts of eight complex numbers."""
    return _lanewise(lambda builder, x: _shuffle(builder, x, [i ^ 1 for i in range(LANES)]), value)


@intrinsic
def complex_product(typing_context: Any, a: Any, b: Any) -> Any:
    """The products of eight pairs of complex numbers."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        real, imaginary = (_shuffle(builder, y, [i & ~1 | odd for i in _EVERY]) for odd in (0, 1))
        direct = builder.fmul(x, real, flags=_CONTRACT)
        crossed = builder.fmul(_shuffle(builder, x, [i ^ 1 for i in _EVERY]), imaginary)
        less, more = (
            each(direct, crossed, flags=_CONTRACT) for each in (builder.fsub, builder.fadd)
        )
        return _shuffle(builder, less, [i + LANES * (i & 1) for i in _EVERY], more)

    return _lanewise(emit, a, b)


def _regrouping(lanes: list[int]) -> Any:
    """A function of two vectors that gives two more, which take these of the 32 lanes."""

    @intrinsic
    def regroup(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            halves = [
                _shuffle(builder, values[0], lanes[n : n + LANES], values[1]) for n in (0, LANES)
            ]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(_vector, 2)(_vector, _vector), generate

    return regroup


interleave = _regrouping([i + n for i in _EVERY for n in (0, LANES)])
"""Floats from a and b in turn, as when real and imaginary parts become complex numbers."""
deinterleave = _regrouping([2 * i + odd for odd in (0, 1) for i in _EVERY])
"""The inverse of `interleave`."""
interleave_pairs = _regrouping([i + n for i in _EVERY[::2] for n in (0, 1, LANES, LANES + 1)])
"""Complex numbers from a and b in turn."""
deinterleave_pairs = _regrouping([4 * i + n + j for n in (0, 2) for i in range(8) for j in (0, 1)])
"""The inverse of `interleave_pairs`."""


@intrinsic
def exp(typing_context: Any, value: Any) -> Any:
    """e**value for values up to 80, to 1e-5 relative; zero below `EXP_FLOOR`."""

    def emit(builder: Any, x: Any) -> Any:
        # Adding 1.5 * 2**23 rounds, and leaves the whole number in the lowest bits.
        exponent = builder.fmul(x, _filled(x, 1 / math.log(2)), flags=_CONTRACT)
        rounded = builder.fadd(exponent, _filled(x, 1.5 * 2**23), flags=_CONTRACT)
        whole = builder.fsub(rounded, _filled(x, 1.5 * 2**23), flags=_CONTRACT)
        fraction = _polynomial(builder, builder.fsub(exponent, whole, flags=_CONTRACT), _EXP2)
        bits = _as_integers(builder, rounded)
        shift = builder.shl(bits, _filled(bits, 23))
        scaled = builder.bitcast(builder.add(_as_integers(builder, fraction), shift), x.type)
        return _select(builder, x, _filled(x, EXP_FLOOR), _filled(x, 0), scaled)

    return _lanewise(emit, value)


@intrinsic
def log(typing_context: Any, value: Any) -> Any:
    """The natural logarithm of positive values, to 1e-6; zero gives about -88."""

    def emit(builder: Any, x: Any) -> Any:
        # x = 2**n * m with m within a factor sqrt(2) of 1, and ln m = 2 atanh((m - 1)/(m + 1)).
        bits = _as_integers(builder, x)
        root_half = _filled(bits, 0x3F3504F3)
        n = builder.ashr(builder.sub(bits, root_half), _filled(bits, 23))
        m = builder.bitcast(builder.sub(bits, builder.shl(n, _filled(bits, 23))), x.type)
        s = builder.fdiv(builder.fsub(m, _filled(x, 1)), builder.fadd(m, _filled(x, 1)))
        series = _polynomial(builder, builder.fmul(s, s), [2, 2 / 3, 2 / 5, 2 / 7])
        whole = builder.fmul(builder.sitofp(n, x.type), _filled(x, math.log(2)))
        return builder.fadd(whole, builder.fmul(s, series))

    return _lanewise(emit, value)


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, values[0], (8, 4, 2, 1)), ir.IntType(32)(0))

    return types.float32(_vector), generate


@intrinsic
def complex_total(typing_context: Any, value: Any) -> Any:
    """The sum of the eight complex numbers that the lanes hold."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        folded = _fold(builder, values[0], (8, 4, 2))
        result = context.make_complex(builder, types.complex64)
        result.real = builder.extract_element(folded, ir.IntType(32)(0))
        result.imag = builder.extract_element(folded, ir.IntType(32)(1))
        return result._getvalue()

    return types.complex64(_vector), generate


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=_CONTRACT)

    @intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        return _lanewise(emit, a, b)

    def implement(a, b):  # type: ignore[no-untyped-def]  # numba matches it to the lambda
        is_ours = isinstance(a, _VectorType) or isinstance(b, _VectorType)
        return (lambda a, b: apply(a, b)) if is_ours else None

    for each in operators:
        overload(each)(implement)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)

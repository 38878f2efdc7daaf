"""Operations across lanes: complex products, sums and transpositions."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from labdsp._simd.memory import address, holds_floats
from labdsp._simd.values import (
    CONTRACT,
    LANES,
    REGISTER,
    lanewise,
    register_type,
    shuffle,
    vector_type,
)


def _swapped(builder: Any, value: Any) -> Any:
    return shuffle(builder, value, [i ^ 1 for i in range(value.type.count)])


def _product(builder: Any, x: Any, real: Any, imaginary: Any) -> Any:
    count, direct = x.type.count, builder.fmul(x, real, flags=CONTRACT)
    crossed = builder.fmul(_swapped(builder, x), imaginary)
    less, more = (each(direct, crossed, flags=CONTRACT) for each in (builder.fsub, builder.fadd))
    return shuffle(builder, less, [i + count * (i & 1) for i in range(count)], more)


@intrinsic
def swap_pairs(typing_context: Any, value: Any) -> Any:
    """Exchange the real and imaginary parts of complex numbers."""
    return lanewise(_swapped, value)


@intrinsic
def complex_product(typing_context: Any, a: Any, b: Any) -> Any:
    """The products of pairs of complex numbers."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        lanes = range(y.type.count)
        return _product(
            builder, x, *(shuffle(builder, y, [i & ~1 | odd for i in lanes]) for odd in (0, 1))
        )

    return lanewise(emit, a, b)


@intrinsic
def complex_scale(typing_context: Any, value: Any, real: Any, imaginary: Any) -> Any:
    """Complex numbers times one complex factor, which is given by its parts."""
    return lanewise(_product, value, real, imaginary)


def _fold(builder: Any, value: Any, kept: int) -> Any:
    """Add the halves of `value` until the first `kept` lanes hold all."""
    count = value.type.count
    for distance in (count >> n for n in range(1, (count // kept).bit_length())):
        value = builder.fadd(value, shuffle(builder, value, [i ^ distance for i in range(count)]))
    return value


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, values[0], 1), ir.IntType(32)(0))

    return types.float32(value), generate


@intrinsic
def complex_total(typing_context: Any, value: Any) -> Any:
    """The sum of the complex numbers that the lanes hold."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        folded = _fold(builder, values[0], 2)
        result = context.make_complex(builder, types.complex64)
        result.real = builder.extract_element(folded, ir.IntType(32)(0))
        result.imag = builder.extract_element(folded, ir.IntType(32)(1))
        return result._getvalue()

    return types.complex64(value), generate


def _exchange(builder: Any, a: Any, b: Any, run: int) -> tuple[Any, Any]:
    """In runs of so many floats: the even runs of a and b in turn, and then their odd runs."""
    count = a.type.count
    evens = [i + (count - run if i & run else 0) for i in range(count)]
    return shuffle(builder, a, evens, b), shuffle(builder, a, [i + run for i in evens], b)


@intrinsic
def complex_totals(typing_context: Any, vectors: Any) -> Any:
    """A vector with the `complex_total` of each of a tuple of eight."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def folded(first: int, step: int) -> Any:
            if step == len(vectors):
                return builder.extract_value(values[0], first)
            halves = folded(first, 2 * step), folded(first + step, 2 * step)
            return builder.fadd(*_exchange(builder, *halves, 2 * step), flags=CONTRACT)

        return folded(0, 1)

    return (vector_type(vectors), generate) if vectors == types.UniTuple(vector_type, 8) else None


def _transposed(builder: Any, square: list[Any], unit: int) -> list[Any]:
    step = len(square)
    while step := step // 2:
        for i in (i for i in range(len(square)) if not i & step):
            square[i], square[i + step] = _exchange(
                builder, square[i], square[i + step], step * unit
            )
    return square


def _transposing(unit: int) -> Any:
    """A function that reads rows of 16 floats as columns, in items of `unit` floats."""
    rows = REGISTER // unit

    @intrinsic
    def transpose(typing_context: Any, array: Any, offsets: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            table = context.make_array(offsets)(context, builder, values[1]).data
            start = builder.gep(table, [context.cast(builder, values[2], first, types.intp)])
            starts = (builder.load(builder.gep(start, [ir.IntType(32)(n)])) for n in range(rows))
            addresses = [
                address(context, builder, array, values[0], x, register_type) for x in starts
            ]
            columns = []
            for part in range(LANES // REGISTER):
                at = [ir.IntType(32)(part)]
                square = [builder.load(builder.gep(each, at), align=4) for each in addresses]
                columns += _transposed(builder, square, unit)
            return context.make_tuple(builder, signature.return_type, columns)

        result = types.UniTuple(register_type, LANES // unit)
        return (result(array, offsets, first), generate) if holds_floats(array) else None

    return transpose


load_columns = _transposing(1)
"""16 registers. The nth has the nth float of the vectors at `offsets[first]` and those after."""
load_complex_columns = _transposing(2)
"""As `load_columns`, for the eight complex numbers of each vector."""


def _regrouping(lanes: list[int]) -> Any:
    """A function of two vectors that gives two more, which take these of the 32 lanes."""

    @intrinsic
    def regroup(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            halves = [
                shuffle(builder, values[0], lanes[n : n + LANES], values[1]) for n in (0, LANES)
            ]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(vector_type, 2)(vector_type, vector_type), generate

    return regroup


interleave = _regrouping([i + n for i in range(LANES) for n in (0, LANES)])
"""Floats from a and b in turn, as when real and imaginary parts become complex numbers."""
deinterleave = _regrouping([2 * i + odd for odd in (0, 1) for i in range(LANES)])
"""The inverse of `interleave`."""

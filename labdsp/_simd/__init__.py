"""A vector of 16 float32 lanes for use inside kernels.

Automatic vectorisation gives up on the nested searches that detectors need, so those kernels
state their vectors. LLVM maps the type onto whatever the processor has (AVX-512, AVX2, NEON).
Vectors support + - * / with each other and with scalars. `load` and `store` take a C-contiguous
float32 or complex64 array and a flat offset counted in float32, and check no bounds.

Two other widths work in every operation that treats each lane, or each complex number, alone. A
*block* is two vectors in one value, which halves the cost of a short loop's own steps. A *register*
is as wide as the processor's own. AVX2 holds only eight vectors, so a loop that needs more values
at once is much faster if it takes each vector one register at a time.

This leans on numba's internals, so pyproject.toml allows no numba newer than the one last tested.
"""

from labdsp._simd.arithmetic import EXP_FLOOR, absolute, exp, log, maximum, minimum, where_less
from labdsp._simd.memory import (
    aligned,
    empty,
    four_registers,
    get_row,
    load,
    load_block,
    load_register,
    padded,
    prefetch,
    rows,
    set_row,
    store,
)
from labdsp._simd.shuffles import (
    complex_product,
    complex_scale,
    complex_total,
    complex_totals,
    deinterleave,
    interleave,
    load_columns,
    load_complex_columns,
    swap_pairs,
    total,
)
from labdsp._simd.values import BLOCK, LANES, REGISTER, splat, splat_block, splat_register

__all__ = [
    "BLOCK",
    "EXP_FLOOR",
    "LANES",
    "REGISTER",
    "absolute",
    "aligned",
    "complex_product",
    "complex_scale",
    "complex_total",
    "complex_totals",
    "deinterleave",
    "empty",
    "exp",
    "four_registers",
    "get_row",
    "interleave",
    "load",
    "load_block",
    "load_columns",
    "load_complex_columns",
    "load_register",
    "log",
    "maximum",
    "minimum",
    "padded",
    "prefetch",
    "rows",
    "set_row",
    "splat",
    "splat_block",
    "splat_register",
    "store",
    "swap_pairs",
    "total",
    "where_less",
]

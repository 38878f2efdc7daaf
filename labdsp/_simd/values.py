"""The vector types, and the steps that all operations on them share."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import codegen
from numba.extending import intrinsic, models, register_model

LANES = 16
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
REGISTER = 16 if "+avx512f" in _FEATURES else 8
BLOCK = 2 * LANES
CONTRACT = ("contract",)


class VectorType(types.Type):
    """So many float32 lanes in one value."""

    def __init__(self, lanes: int = LANES) -> None:
        super().__init__(name=f"float32x{lanes}")
        self.lanes, self.machine_type = lanes, ir.VectorType(ir.FloatType(), lanes)


vector_type, register_type, block_type = VectorType(), VectorType(REGISTER), VectorType(BLOCK)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.machine_type)


def filled(like: Any, value: float) -> Any:
    """A constant of the same type as `like`."""
    return ir.Constant(like.type, [value] * like.type.count)


def shuffle(builder: Any, value: Any, lanes: list[int], second: Any = None) -> Any:
    """These lanes of `value`, whose numbers run on into `second`."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(value, second or value, mask)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any, wanted: Any) -> Any:
    if numba_type == wanted:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(wanted.machine_type(None), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, [0] * wanted.lanes)


def lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Signature and code generator of `emit(builder, *vectors)`, with scalars broadcast."""
    kind = next((each for each in operands if isinstance(each, VectorType)), vector_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, kind) for pair in pairs))

    return kind(*operands), generate


def _splatting(kind: VectorType, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, values[0], value, kind)

    return kind(value), generate


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _splatting(vector_type, value)


@intrinsic
def splat_register(typing_context: Any, value: Any) -> Any:
    """`value` in every lane of a register."""
    return _splatting(register_type, value)


@intrinsic
def splat_block(typing_context: Any, value: Any) -> Any:
    """`value` in every lane of a block."""
    return _splatting(block_type, value)

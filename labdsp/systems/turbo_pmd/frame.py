"""A period as files keep it."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Integer
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.errors import DecodeError
from labdsp.records import Reference
from labdsp.systems.payload import stored
from labdsp.systems.turbo_pmd.block import BlockFormat
from labdsp.systems.turbo_pmd.settings import TurboPmdSettings

NAME = "turbo-pmd"
LANE = "PD"


@dataclass(frozen=True, eq=False)
class Frame:
    """All that a receiver may use to decode: the training, then one block.

    Attributes:
        training: uint8 (bits,). It ends in zeros, which are the precoder's first state.
        block: The format of what follows.
    """

    training: Integer
    block: BlockFormat

    @property
    def period_bits(self) -> int:
        """Also the AWG's samples."""
        return len(self.training) + self.block.settings.line_bits


def store(frame: Frame, data: Integer) -> Reference:
    """The form in which files keep a frame and its payload."""
    arrays = {
        "training": frame.training,
        "interleaver": frame.block.interleaver.permutation.astype(np.int32),
        "payload": data,
    }
    return Reference(NAME, frame.block.settings.model_dump(mode="json", exclude_none=True), arrays)


def restore(reference: Reference) -> tuple[Frame, Integer]:
    """The inverse of `store`."""
    settings = TurboPmdSettings.parse(reference.settings, "the transmit file's settings")
    training, order, data = (stored(reference, x) for x in ("training", "interleaver", "payload"))
    sizes = (order.shape, data.shape) == ((settings.line_bits,), (settings.data_bits,))
    if not sizes or training.ndim != 1 or len(training) < settings.training_bits:
        raise DecodeError("the transmit data is damaged: its arrays do not fit its settings")
    return Frame(training, BlockFormat(settings, Interleaver(order))), data

"""A dual-polarization coherent receiver."""

import numpy as np
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Complex, Real


class ReceiverModel(Settings):
    """The faults of the optical hybrids and photodiodes.

    Attributes:
        iq_gain: Each Q lane's gain over its I lane's.
        iq_phase_deg: How far each Q lane is turned towards I.
        y_gain_db: The Y lanes' gain over the X lanes', which reads as PDL until calibrated.
        inverted: Whether the Q lanes have the opposite sign, which mirrors the spectrum.
        dc_offset: Each lane's offset, over its r.m.s. value.
    """

    iq_gain: float = Field(default=1.0, gt=0)
    iq_phase_deg: float = Field(default=0.0, gt=-90, lt=90)
    y_gain_db: float = 0.0
    inverted: bool = False
    dc_offset: float = 0.05


def detect(field: Complex, model: ReceiverModel) -> Real:
    """float32 (4, samples): XI, XQ, YI, YQ from the field (2, samples) against the oscillator."""
    phase = np.radians(model.iq_phase_deg)
    from_q, from_i = (model.iq_gain * np.array([np.cos(phase), np.sin(phase)])).tolist()
    lanes = np.empty((4, field.shape[1]), np.float32)
    lanes[0::2] = field.real
    lanes[1::2] = (-from_q if model.inverted else from_q) * field.imag + from_i * field.real
    lanes[2:] *= 10 ** (model.y_gain_db / 20)
    lanes += model.dc_offset * float(np.sqrt(np.square(lanes).mean()))
    return lanes

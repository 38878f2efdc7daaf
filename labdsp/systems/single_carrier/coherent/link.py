"""The modelled bench, from the AWG's samples to the scope's four inputs."""

import numpy as np
from pydantic import Field

from labdsp._types import Real
from labdsp.link.receiver import ReceiverModel, detect
from labdsp.link.scope import Lanes
from labdsp.link.single_carrier import SingleCarrierLink, beat_field
from labdsp.records import COHERENT_LANES


class ScCoherentLink(SingleCarrierLink):
    """A dual-polarization intradyne receiver.

    Attributes:
        cfo_hz: The signal's frequency above the local oscillator's.
    """

    cfo_hz: float = Field(default=400e6, ge=-200e9, le=200e9)
    receiver: ReceiverModel = ReceiverModel()


def propagate(
    waveform: Real, sample_rate_hz: float, link: ScCoherentLink, rng: np.random.Generator
) -> Lanes:
    """One record's worth of the four photocurrents."""
    field, rate_hz, optical = beat_field(waveform, sample_rate_hz, link, link.cfo_hz, rng)
    return Lanes(detect(field, link.receiver), rate_hz, COHERENT_LANES, optical)

"""The modelled bench, from the AWG's samples to the scope's one input."""

import numpy as np
from pydantic import Field

from labdsp._types import Real
from labdsp.link.scope import Lanes
from labdsp.link.single_carrier import SingleCarrierLink, beat_field
from labdsp.systems.single_carrier.alamouti.frame import LANE


class ScAlamoutiLink(SingleCarrierLink):
    """A heterodyne receiver: a coupler and one balanced photodiode, which see the x polarization.

    Attributes:
        if_hz: The signal's frequency above the local oscillator's.
        dc_offset: The lane's offset, over its r.m.s. value.
    """

    if_hz: float = Field(default=5e9, ge=-200e9, le=200e9)
    dc_offset: float = 0.05


def propagate(
    waveform: Real, sample_rate_hz: float, link: ScAlamoutiLink, rng: np.random.Generator
) -> Lanes:
    """One record's worth of photocurrent."""
    field, rate_hz, optical = beat_field(waveform, sample_rate_hz, link, link.if_hz, rng)
    current = field[:1].real
    return Lanes(current + np.float32(link.dc_offset * current.std()), rate_hz, (LANE,), optical)

"""Conventional single-carrier QAM with a coherent receiver, for the user's own symbols."""

from labdsp.systems.interface import System
from labdsp.systems.single_carrier.coherent import receive, settings, transmit

SYSTEM = System(
    name=settings.NAME,
    settings=settings.ScCoherentSettings,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    receive=receive.receive,
    sent=transmit.sent,
    data_rate_hz=transmit.data_rate_hz,
    describe=transmit.describe,
    options=("skew_ps", "length_km", "fibre"),
)

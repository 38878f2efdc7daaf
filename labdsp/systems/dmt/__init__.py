"""Baseband discrete multitone (DMT) for intensity modulation, with bit and power loading."""

from labdsp.systems.dmt import receive, settings, transmit
from labdsp.systems.imported import frame
from labdsp.systems.interface import System

SYSTEM = System(
    name=settings.NAME,
    settings=settings.DmtSettings,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    receive=receive.receive,
    sent=frame.sent,
    data_rate_hz=frame.data_rate_hz,
    describe=lambda sent: sent.settings["dmt"],
    options=("skew_ps", "length_km", "sidebands"),
)

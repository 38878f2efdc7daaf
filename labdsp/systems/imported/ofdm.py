"""The system `ofdm`: any lab's OFDM or DMT frame."""

from labdsp.systems.imported import frame, receive, settings, transmit
from labdsp.systems.interface import System

SYSTEM = System(
    name=frame.NAME,
    settings=settings.FrameSettings,
    transmit=transmit.refuse,
    summarise=transmit.summarise,
    receive=receive.receive,
    sent=frame.sent,
    data_rate_hz=frame.data_rate_hz,
    describe=frame.describe,
    options=("skew_ps", "length_km", "fibre", "sidebands"),
)

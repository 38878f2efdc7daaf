"""The system `ofdm`: any lab's OFDM or DMT frame."""

from labdsp.systems.imported import frame, link, receive, settings, transmit
from labdsp.systems.interface import System

SYSTEM = System(
    name=frame.NAME,
    settings=settings.FrameSettings,
    link=link.ImportedLink,
    transmit=transmit.refuse,
    summarise=transmit.summarise,
    propagate=link.propagate,
    receive=receive.receive,
    describe=frame.describe,
    options=("skew_ps", "length_km", "sidebands"),
    link_defaults=link.link_defaults,
)

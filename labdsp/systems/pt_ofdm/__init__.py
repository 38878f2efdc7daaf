"""Polarization-time coded OFDM, after Awwad, Jaouën and Rekaya-Ben Othman (2013)."""

from labdsp.systems.interface import System
from labdsp.systems.pt_ofdm import frame, link, receive, settings, transmit

SYSTEM = System(
    name=frame.NAME,
    settings=settings.PtOfdmSettings,
    link=link.PtOfdmLink,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    propagate=link.propagate,
    receive=receive.receive,
    options=("skew_ps", "length_km", "sidebands"),
)

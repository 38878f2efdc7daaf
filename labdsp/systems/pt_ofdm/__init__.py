"""Polarization-time coded OFDM, after Awwad, Jaouën and Rekaya-Ben Othman (2013)."""

from labdsp.systems.interface import System
from labdsp.systems.pt_ofdm import frame, receive, settings, transmit

SYSTEM = System(
    name=frame.NAME,
    settings=settings.PtOfdmSettings,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    receive=receive.receive,
    sent=transmit.sent,
    data_rate_hz=transmit.data_rate_hz,
    options=("skew_ps", "length_km", "fibre", "sidebands"),
)

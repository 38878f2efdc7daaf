"""LDPC-coded OFDM with direct detection, against PMD, after Djordjevic (2007)."""

from labdsp.systems.dd_ofdm import frame, receive, settings, transmit
from labdsp.systems.interface import System

SYSTEM = System(
    name=frame.NAME,
    settings=settings.DdOfdmSettings,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    receive=receive.receive,
    sent=transmit.sent,
    data_rate_hz=transmit.data_rate_hz,
)

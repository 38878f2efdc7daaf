"""LDPC-coded OFDM with direct detection, against PMD, after Djordjevic (2007)."""

from labdsp.systems.dd_ofdm import frame, link, receive, settings, transmit
from labdsp.systems.interface import System

SYSTEM = System(
    name=frame.NAME,
    settings=settings.DdOfdmSettings,
    link=link.DdOfdmLink,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    propagate=link.propagate,
    receive=receive.receive,
)

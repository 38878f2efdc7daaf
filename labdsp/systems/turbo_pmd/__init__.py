"""Turbo-equalised OOK under PMD, after Jäger, Rankl, Speidel, Bülow and Buchali (2006)."""

from labdsp.systems.interface import System
from labdsp.systems.turbo_pmd import frame, receive, settings, transmit

SYSTEM = System(
    name=frame.NAME,
    settings=settings.TurboPmdSettings,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    receive=receive.receive,
    sent=transmit.sent,
    data_rate_hz=transmit.data_rate_hz,
)

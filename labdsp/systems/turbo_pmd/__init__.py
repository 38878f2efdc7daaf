"""Turbo-equalised OOK under PMD, after Jäger, Rankl, Speidel, Bülow and Buchali (2006)."""

from labdsp.systems.interface import System
from labdsp.systems.turbo_pmd import frame, link, receive, settings, transmit

SYSTEM = System(
    name=frame.NAME,
    settings=settings.TurboPmdSettings,
    link=link.TurboPmdLink,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    propagate=link.propagate,
    receive=receive.receive,
)

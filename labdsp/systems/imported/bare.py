"""The system `none`: a waveform that can be played and recorded, but not decoded."""

from dataclasses import replace

from labdsp.systems.imported import ofdm, receive, transmit
from labdsp.systems.result import Signals

SYSTEM = replace(
    ofdm.SYSTEM,
    name=transmit.NO_SYSTEM,
    receive=receive.refuse,
    options=(),
    sent=lambda reference: Signals(),
    describe=lambda sent: sent.settings,
)

"""Instrument drivers, and an emulator of the same instruments. Nothing here imports labdsp.

The names in `__all__` are what a lab needs to write a driver of its own. The rest is private.
"""

from labdsp_instruments.protocols import (
    Attenuator,
    Awg,
    DelayGenerator,
    InstrumentError,
    Osa,
    PowerMeter,
    Record,
    RefusedError,
    Scope,
    ScopeSetup,
)

__all__ = [
    "Attenuator",
    "Awg",
    "DelayGenerator",
    "InstrumentError",
    "Osa",
    "PowerMeter",
    "Record",
    "RefusedError",
    "Scope",
    "ScopeSetup",
]

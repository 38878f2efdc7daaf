"""Waveforms, instrument control and offline DSP for optical transmission labs.

The public API is the `__all__` of this module and of `settings`, `stages`, `single_carrier`,
`examples`, `codes`, `fec` and `turbo` in it. The rest is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from labdsp._version import __version__
from labdsp.errors import DecodeError, FileError, LabdspError, SettingsError

if TYPE_CHECKING:
    from labdsp._api import import_transmission, process, simulate, transmit
    from labdsp._folders import read_results, run_campaign, write_report
    from labdsp._settings import Settings
    from labdsp.analysis.q_factor import ErrorCount
    from labdsp.io.capture_file import read_capture, write_capture
    from labdsp.io.exporting import export_capture
    from labdsp.io.importing import import_captures
    from labdsp.io.readers.any_file import read_traces
    from labdsp.io.transmit_file import read_transmission, write_transmission
    from labdsp.link.loop import LoopModel
    from labdsp.link.scope import ScopeModel
    from labdsp.link.settings import GateModel, LinkSettings, ReceiverModel, TransmitterModel
    from labdsp.predictions.channels import Channels, read_channels
    from labdsp.predictions.outage import outage
    from labdsp.predictions.replay import replay
    from labdsp.records import Capture, Reference, Transmission
    from labdsp.systems.interface import System
    from labdsp.systems.result import Result, SchemeResult
    from labdsp.systems.single_carrier.coherent.arrays import process_single_carrier
    from labdsp.tomography.profile import profile

__all__ = [
    "Capture",
    "Channels",
    "DecodeError",
    "ErrorCount",
    "FileError",
    "GateModel",
    "LabdspError",
    "LinkSettings",
    "LoopModel",
    "ReceiverModel",
    "Reference",
    "Result",
    "SchemeResult",
    "ScopeModel",
    "Settings",
    "SettingsError",
    "System",
    "Transmission",
    "TransmitterModel",
    "__version__",
    "export_capture",
    "import_captures",
    "import_transmission",
    "outage",
    "process",
    "process_single_carrier",
    "profile",
    "read_capture",
    "read_channels",
    "read_results",
    "read_traces",
    "read_transmission",
    "replay",
    "run_campaign",
    "simulate",
    "transmit",
    "write_capture",
    "write_report",
    "write_transmission",
]

# Imported on first use, so that the command line starts without numpy.
_HOMES = {
    "GateModel": "link.settings",
    "LinkSettings": "link.settings",
    "LoopModel": "link.loop",
    "ReceiverModel": "link.settings",
    "ScopeModel": "link.scope",
    "TransmitterModel": "link.settings",
    "Capture": "records",
    "Channels": "predictions.channels",
    "read_channels": "predictions.channels",
    "outage": "predictions.outage",
    "replay": "predictions.replay",
    "ErrorCount": "analysis.q_factor",
    "Reference": "records",
    "Result": "systems.result",
    "SchemeResult": "systems.result",
    "Settings": "_settings",
    "System": "systems.interface",
    "read_results": "_folders",
    "run_campaign": "_folders",
    "write_report": "_folders",
    "Transmission": "records",
    "read_traces": "io.readers.any_file",
    "import_captures": "io.importing",
    "export_capture": "io.exporting",
    "import_transmission": "_api",
    "process": "_api",
    "process_single_carrier": "systems.single_carrier.coherent.arrays",
    "profile": "tomography.profile",
    "read_capture": "io.capture_file",
    "read_transmission": "io.transmit_file",
    "simulate": "_api",
    "transmit": "_api",
    "write_capture": "io.capture_file",
    "write_transmission": "io.transmit_file",
}


def __getattr__(name: str) -> Any:
    if name in ("codes", "examples", "fec", "settings", "single_carrier", "stages", "turbo"):
        return importlib.import_module(f"labdsp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'labdsp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"labdsp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

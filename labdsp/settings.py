"""Transmitter, link and receiver settings as typed classes, for an editor to complete and check.

Each field is a key of the TOML files. Wherever a function takes one of these classes, it also takes
a dictionary of those keys, or the name of a TOML file.

>>> import labdsp
>>> from labdsp.settings import ScCoherentSettings
>>> labdsp.transmit(ScCoherentSettings(order=16, period_symbols=4096)).reference.system
'sc-coherent'
"""

from labdsp.frontend.fibre import FibreSettings
from labdsp.link.loop import FibreElement, LoopModel
from labdsp.link.scope import ScopeModel
from labdsp.link.settings import GateModel, LinkSettings, ReceiverModel, TransmitterModel
from labdsp.systems.dd_ofdm.settings import DdOfdmSettings, Loading
from labdsp.systems.dd_ofdm.settings import ReceiverSettings as DdOfdmReceiver
from labdsp.systems.dmt.settings import DmtLoading, DmtSettings
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings
from labdsp.systems.pt_ofdm.settings import ReceiverSettings as PtOfdmReceiver
from labdsp.systems.single_carrier.alamouti.settings import EqualiserSettings as ScAlamoutiEqualiser
from labdsp.systems.single_carrier.alamouti.settings import ScAlamoutiSettings
from labdsp.systems.single_carrier.coherent.settings import EqualiserSettings as ScCoherentEqualiser
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings, SymbolFile
from labdsp.systems.turbo_pmd.settings import ReceiverSettings as TurboPmdReceiver
from labdsp.systems.turbo_pmd.settings import TurboPmdSettings

__all__ = [
    "DdOfdmReceiver",
    "DdOfdmSettings",
    "DmtLoading",
    "DmtSettings",
    "FecSettings",
    "FibreElement",
    "FibreSettings",
    "FrameSettings",
    "GateModel",
    "LinkSettings",
    "Loading",
    "LoopModel",
    "PtOfdmReceiver",
    "PtOfdmSettings",
    "ReceiverModel",
    "ReceiverOptions",
    "ScAlamoutiEqualiser",
    "ScAlamoutiSettings",
    "ScCoherentEqualiser",
    "ScCoherentSettings",
    "ScopeModel",
    "SymbolFile",
    "TransmitterModel",
    "TurboPmdReceiver",
    "TurboPmdSettings",
]

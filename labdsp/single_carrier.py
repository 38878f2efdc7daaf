"""The single-carrier receiver's stages, for running them one at a time or replacing one.

docs/systems/sc-coherent.md chains them. Around that chain, `labdsp.process` cuts a long record,
checks the answer, and diagnoses and mends the bench's faults (docs/front-end.md).
"""

from labdsp.dsp.cpe import blind_phase_search, phase_factors
from labdsp.dsp.response import channel_response
from labdsp.dsp.single_carrier.sampling import baseband
from labdsp.dsp.single_carrier.tuning import tune
from labdsp.systems.single_carrier.coherent.align import find_streams
from labdsp.systems.single_carrier.coherent.equalise import equalise, track, train
from labdsp.systems.single_carrier.coherent.iq import widely_linear_filter
from labdsp.systems.single_carrier.coherent.pattern import read_patterns
from labdsp.systems.single_carrier.coherent.receive import count
from labdsp.systems.single_carrier.coherent.recover import recover, recover_blindly
from labdsp.systems.single_carrier.coherent.synchronise import synchronise, synchronise_blindly
from labdsp.systems.single_carrier.common import PulseSettings, front_end

__all__ = [
    "PulseSettings",
    "baseband",
    "blind_phase_search",
    "channel_response",
    "count",
    "equalise",
    "find_streams",
    "front_end",
    "phase_factors",
    "read_patterns",
    "recover",
    "recover_blindly",
    "synchronise",
    "synchronise_blindly",
    "track",
    "train",
    "tune",
    "widely_linear_filter",
]

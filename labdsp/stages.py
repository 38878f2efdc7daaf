"""The OFDM receiver's stages, for running them one at a time or replacing one.

docs/receiver.md chains them as `labdsp.process` does.
"""

from labdsp.dsp.downconvert import downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.ofdm import to_grid
from labdsp.systems.lanes import select_lanes
from labdsp.systems.ofdm.acquire import acquire
from labdsp.systems.ofdm.chain import equalise, synchronise
from labdsp.systems.ofdm.count import count_errors
from labdsp.systems.ofdm.decode import decode, remodulate, whiten
from labdsp.systems.ofdm.estimate import estimate_channel
from labdsp.systems.ofdm.front_end import estimate_lane_errors, transform
from labdsp.systems.ofdm.timing import cut_symbols, track_clock
from labdsp.systems.ofdm.track import derotate, fine_phase, pilot_phase
from labdsp.systems.pt_ofdm.frame import restore as frame_and_payload

__all__ = [
    "LaneErrors",
    "acquire",
    "count_errors",
    "cut_symbols",
    "decode",
    "derotate",
    "downconvert",
    "equalise",
    "estimate_channel",
    "estimate_lane_errors",
    "fine_phase",
    "frame_and_payload",
    "pilot_phase",
    "remodulate",
    "select_lanes",
    "synchronise",
    "to_grid",
    "track_clock",
    "transform",
    "whiten",
]

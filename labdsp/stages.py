"""The OFDM receiver's stages, for running them one at a time or replacing one.

They decode one short record that has no faults. Around them, `labdsp.process` cuts a long record,
checks the answer, and diagnoses and mends the bench's faults (docs/front-end.md). The example of
each stage uses the names of this chain:

>>> import labdsp
>>> link = {"osnr_db": 15, "cfo_hz": 4e8, "scope": {"samples": 300_000}}
>>> capture = labdsp.simulate(labdsp.transmit(), link, rng=0)
>>> frame, payload = frame_and_payload(capture.reference)
>>> lanes = select_lanes(capture)
>>> spectra, known = transform(lanes, frame), LaneErrors.from_delays(lanes.delay_s)
>>> lock = acquire(spectra, frame, known).lock
>>> round(float(lock.carrier_hz) / 1e6, -1)
400.0
>>> errors = estimate_lane_errors(spectra, frame, lock, known)
>>> field = downconvert(spectra, errors, lock.carrier_hz, frame.edge_hz, lock.dispersion_s2)
>>> lock = track_clock(field, frame, lock)
>>> windows = cut_symbols(field, frame, lock, lock.symbols(field, frame))
>>> record = synchronise(lanes, frame)  # all the steps from `transform` on
>>> windows.shape == record.windows.shape
True
>>> grid = to_grid(record.windows)
>>> channel = estimate_channel(grid, frame, record.symbols)
>>> common_rad = pilot_phase(grid, frame, record.symbols, channel)
>>> grid = derotate(grid, common_rad)
>>> decoded = decode(grid, frame, channel)
>>> count_errors(decoded, frame, payload, record.symbols)["silver"].result().count.ber < 1e-4
True
"""

from labdsp.dsp.downconvert import downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.ofdm import to_grid
from labdsp.frontend.lanes import select_lanes
from labdsp.systems.ofdm.chain import equalise, synchronise
from labdsp.systems.ofdm.channel.estimate import estimate_channel
from labdsp.systems.ofdm.channel.phase import derotate, fine_phase, pilot_phase
from labdsp.systems.ofdm.detect.codewords import decode, remodulate, whiten
from labdsp.systems.ofdm.detect.count_codewords import count_errors
from labdsp.systems.ofdm.sync.acquire import acquire
from labdsp.systems.ofdm.sync.timing import cut_symbols, track_clock
from labdsp.systems.ofdm.sync.tuning import estimate_lane_errors, transform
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

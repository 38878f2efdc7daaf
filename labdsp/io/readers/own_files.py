"""labdsp's capture and transmit files, as traces."""

from pathlib import Path

import numpy as np

from labdsp.io.capture_file import read_capture
from labdsp.io.traces import OsaTrace, TraceFile, Waveform
from labdsp.io.transmit_file import read_transmission

TRANSMIT_FILE = "labdsp transmit file"
_CARRIED = ("skew_ps", "lane_gains", "reference", "spectrum", "simulated", "time", "metadata")


def read_capture_traces(path: Path) -> TraceFile:
    """A capture's lanes, and its OSA trace if it has one."""
    capture = read_capture(path)
    lanes = (capture.channels, capture.samples, capture.volts_per_count, capture.offset_volts)
    traces: list[Waveform | OsaTrace] = [
        Waveform(name, codes[None], 1 / capture.sample_rate_hz, np.zeros(1), scale, offset, "V")
        for name, codes, scale, offset in zip(*lanes, strict=True)
    ]
    if (osa := capture.spectrum) is not None:
        order = np.argsort(osa.wavelength_nm)
        wavelength_nm, level_dbm = osa.wavelength_nm[order], osa.level_dbm[order]
        traces.append(OsaTrace("OSA", wavelength_nm, level_dbm, "dBm", osa.resolution_nm))
    fields = {name: getattr(capture, name) for name in _CARRIED}
    return TraceFile("labdsp capture", traces, capture_fields=fields)


def read_transmit_traces(path: Path) -> TraceFile:
    """A transmit file's outputs and markers."""
    sent = read_transmission(path)
    axis = (1 / sent.sample_rate_hz, np.zeros(1))
    traces: list[Waveform | OsaTrace] = [
        Waveform(name, row[None], *axis, unit="full scale")
        for name, row in zip(sent.outputs, sent.waveform, strict=True)
    ]
    for number, row in enumerate(sent.markers, start=1):
        traces.append(Waveform(f"marker {number}", row[None], *axis, kind="logic"))
    return TraceFile(TRANSMIT_FILE, traces, capture_fields={"reference": sent.reference})

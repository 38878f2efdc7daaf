"""Waveform files that a Tektronix AWG imports by hand, one for each output."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from labdsp._settings import suggest
from labdsp._types import Integer, Real
from labdsp.errors import SettingsError
from labdsp.io.atomic import refuse_existing, write_atomically
from labdsp.records import Transmission

_SHORTEST = 4800
"""A shorter period is repeated, which is as much as any of the AWGs asks."""
_WFMX_HEADER = """\
<DataFile offset="{offset:09d}" version="0.1">
<DataSetsCollection xmlns="http://www.tektronix.com">
<DataSets version="1" xmlns="http://www.tektronix.com">
<DataDescription>
<NumberSamples>{samples}</NumberSamples>
<SamplesType>AWGWaveformSample</SamplesType>
<MarkersIncluded>true</MarkersIncluded>
<NumberFormat>Single</NumberFormat>
<Endian>Little</Endian>
<Timestamp>{time}</Timestamp>
</DataDescription>
<ProductSpecific name="">
<ReccSamplingRate units="Hz">{rate_hz:.0f}</ReccSamplingRate>
<ReccAmplitude units="Volts">NaN</ReccAmplitude>
<ReccOffset units="Volts">NaN</ReccOffset>
<SerialNumber />
<SoftwareVersion>1.0.0917</SoftwareVersion>
<UserNotes />
<OriginalBitDepth>Floating</OriginalBitDepth>
<Thumbnail />
<CreatorProperties name="" />
</ProductSpecific>
</DataSets>
</DataSetsCollection>
<Setup />
</DataFile>""".replace("\n", "\r\n")


def _wfmx(samples: Real, markers: Integer, rate_hz: float) -> bytes:
    """AWG70000 and AWG5200: an XML header, all samples, then all marker bytes."""
    time = datetime.now(UTC).isoformat(timespec="milliseconds")
    fields = {"samples": len(samples), "rate_hz": rate_hz, "time": time}
    header = _WFMX_HEADER.format(offset=len(_WFMX_HEADER.format(offset=0, **fields)), **fields)
    return header.encode() + samples.astype("<f4").tobytes() + _marker_bytes(markers).tobytes()


def _wfm(samples: Real, markers: Integer, rate_hz: float) -> bytes:
    """The AWG400 to 700 format, which the AWG7000 imports: five bytes a sample in one block."""
    body = np.rec.fromarrays([samples.astype("<f4"), _marker_bytes(markers)]).tobytes()
    size = str(len(body))
    return b"MAGIC 1000\r\n#%d%b%bCLOCK %.10e\r\n" % (len(size), size.encode(), body, rate_hz)


def _text(samples: Real, markers: Integer, rate_hz: float) -> bytes:
    """One line a sample: its value and the two markers. The rate is set by hand."""
    rows = zip(samples.tolist(), *markers.tolist(), strict=True)
    return "".join(f"{value:.8f},{first},{second}\r\n" for value, first, second in rows).encode()


def _marker_bytes(markers: Integer) -> Integer:
    """In files the markers are bits 0 and 1, unlike in the AWGs' remote commands."""
    return (markers[0] | markers[1] << 1).astype(np.uint8)


_ENCODERS: dict[str, Callable[[Real, Integer, float], bytes]] = {
    "wfmx": _wfmx,
    "wfm": _wfm,
    "txt": _text,
}


def awg_paths(
    beside: Path, transmission: Transmission, kind: str, *, overwrite: bool
) -> list[Path]:
    """Where `export_for_awg` will write, such as tx-X.wfmx; refused if it would fail."""
    if kind not in _ENCODERS:
        raise SettingsError(f"unknown AWG format {kind!r}, {suggest(kind, _ENCODERS)}")
    paths = [beside.with_name(f"{beside.stem}-{name}.{kind}") for name in transmission.outputs]
    for path in [] if overwrite else paths:
        refuse_existing(path)
    return paths


def export_for_awg(
    beside: Path, transmission: Transmission, kind: str, *, overwrite: bool = False
) -> list[Path]:
    """Write each output, with both markers, beside the transmit file; `kind` is the ending."""
    paths = awg_paths(beside, transmission, kind, overwrite=overwrite)
    repeats = -(-_SHORTEST // transmission.waveform.shape[1])
    markers = np.tile(transmission.markers, repeats)
    for path, row in zip(paths, transmission.waveform, strict=True):
        content = _ENCODERS[kind](np.tile(row, repeats), markers, transmission.sample_rate_hz)
        write_atomically(path, content, overwrite=overwrite)
    return paths

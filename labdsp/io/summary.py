"""What `labdsp inspect` says of a file."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.analysis.osnr import OsnrReading, read_osnr, read_signal_off
from labdsp.errors import DecodeError
from labdsp.io.traces import OsaTrace, TraceFile, Waveform

_RATIOS = ("dB", "ratio")


@dataclass(frozen=True)
class OsnrMethod:
    """How the OSNR of each optical spectrum is read.

    Attributes:
        centre_nm: The channel; by default the highest.
        noise_offset_nm: How far either side of it the noise is read.
        signal_off: A trace with the channel blocked, which then gives the noise.
    """

    centre_nm: float | None = None
    noise_offset_nm: float | None = None
    signal_off: OsaTrace | None = None

    def read(self, trace: OsaTrace) -> tuple[OsnrReading | None, str | None]:
        """The reading if the trace shows a channel; and why it gives no OSNR, if it gives none."""
        if trace.unit in _RATIOS:
            return None, "the trace is a ratio, not a power"
        nm, level_db, off = trace.wavelength_nm, _level_db(trace), self.signal_off
        try:
            if off is None:
                places = self.centre_nm, self.noise_offset_nm
                reading = read_osnr(nm, level_db, trace.resolution_nm, *places)
            elif off.resolution_nm != trace.resolution_nm:
                return None, "the trace with the signal off has another resolution"
            else:
                dark = off.wavelength_nm, _level_db(off)
                reading = read_signal_off(nm, level_db, dark, trace.resolution_nm, self.centre_nm)
        except DecodeError as error:
            return None, str(error)
        return reading, reading.why_not or None


def summarise(content: TraceFile, method: OsnrMethod | None = None) -> dict[str, Any]:
    """The file's facts and each trace's, as `labdsp inspect --json` prints them."""
    fields = content.capture_fields
    summary: dict[str, Any] = {"format": content.format, "simulated": content.simulated}
    if content.instrument:
        summary["instrument"] = content.instrument
    summary |= {
        k: fields[k] for k in ("time", "skew_ps", "lane_gains", "metadata") if fields.get(k)
    }
    if reference := fields.get("reference"):
        summary |= {"system": reference.system, "settings": dict(reference.settings)}
    doubts = [trace.rate_doubt for trace in content.traces if isinstance(trace, Waveform)]
    summary["warnings"] = [*content.warnings, *dict.fromkeys(filter(None, doubts))]
    summary["traces"] = [
        _waveform(trace)
        if isinstance(trace, Waveform)
        else _spectrum(trace, method or OsnrMethod())
        for trace in content.traces
    ]
    summary["warnings"] += [
        f"no OSNR for {trace['name']}: {trace['osnr_error']}"
        for trace in summary["traces"]
        if trace.get("osnr_error") and trace["unit"] not in _RATIOS
    ]
    return summary


def _level_db(trace: OsaTrace) -> Real:
    return np.nan_to_num(trace.level_db(), nan=-np.inf)


def _waveform(trace: Waveform) -> dict[str, Any]:
    codes, invalid = trace.codes, 0
    with np.errstate(all="ignore"):
        if not math.isfinite(codes.sum(dtype=float)):
            codes = codes[np.isfinite(codes)]
            invalid = trace.codes.size - codes.size
        found = (codes.min(), codes.max(), codes.mean(dtype=float)) if codes.size else (np.nan,) * 3
    *ends, mean = (float(code) * trace.scale + trace.offset for code in found)
    facts = {
        "name": trace.name,
        "kind": trace.kind,
        "points": trace.points,
        "frames": trace.frames,
        "sample_interval_s": trace.sample_interval_s,
        "t_first_s": None if trace.t_first_s is None else float(trace.t_first_s[0]),
        "unit": trace.unit,
        "min": min(ends),
        "max": max(ends),
        "mean": mean,
    }
    if trace.frequency_axis_hz:
        facts["first_hz"], facts["step_hz"] = trace.frequency_axis_hz
    if trace.rate_source:
        facts["rate_source"] = trace.rate_source
    if invalid:
        facts["invalid_points"] = invalid
    return facts


def _spectrum(trace: OsaTrace, method: OsnrMethod) -> dict[str, Any]:
    reading, why_not = method.read(trace)
    return {
        "name": trace.name,
        "kind": "optical spectrum",
        "points": len(trace.level),
        "first_nm": float(trace.wavelength_nm[0]),
        "last_nm": float(trace.wavelength_nm[-1]),
        "peak_nm": float(trace.wavelength_nm[np.argmax(trace.level)]),
        "resolution_nm": trace.resolution_nm,
        "unit": trace.unit,
        "min": float(trace.level.min()),
        "max": float(trace.level.max()),
        "mean": float(trace.level.mean()),
        "osnr_db": reading.ratio_db if reading and not why_not else None,
        "osnr_at_least_db": reading.ratio_db if reading and reading.is_bound else None,
        "osnr_error": why_not,
    }

"""What `labdsp inspect` says of a file."""

import math
from typing import Any

import numpy as np

from labdsp.analysis.osnr import measure_osnr_db
from labdsp.errors import DecodeError
from labdsp.io.traces import OsaTrace, TraceFile, Waveform


def summarise(content: TraceFile) -> dict[str, Any]:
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
        _waveform(trace) if isinstance(trace, Waveform) else _spectrum(trace)
        for trace in content.traces
    ]
    return summary


def osnr(trace: OsaTrace) -> tuple[float | None, str | None]:
    """The OSNR in dB, or else why the trace has none."""
    if trace.unit in ("dB", "ratio"):
        return None, "the trace is a ratio, not a power"
    level_db = np.nan_to_num(trace.level_db(), nan=-np.inf)
    try:
        return measure_osnr_db(trace.wavelength_nm, level_db, trace.resolution_nm), None
    except DecodeError as error:
        return None, str(error)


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


def _spectrum(trace: OsaTrace) -> dict[str, Any]:
    osnr_db, why_not = osnr(trace)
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
        "osnr_db": osnr_db,
        "osnr_error": why_not,
    }

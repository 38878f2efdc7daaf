"""The diagnostic plots of one record, as data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.systems.budget import budget_panels
from labdsp.systems.ofdm.chain import Synchronised
from labdsp.systems.ofdm.channel.refine import Equalised
from labdsp.systems.ofdm.detect.detector import detect
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.result import Panel

_POINTS = 20_000
_UNITS = {"GHz": (1e9, "µs"), "MHz": (1e6, "ms"), "kHz": (1e3, "s")}


def panels(
    record: Synchronised, equalised: Equalised, frame: Frame, budget: Mapping[str, Any]
) -> list[Panel]:
    """Spectrum, sync metric, channel, PDL, phase, SNR and its budget, and the constellations."""
    spectra, channel, found = record.spectra, equalised.channel, record.acquisition
    if found.inverted:
        spectra = spectra.conjugated()
    unit = next((unit for unit, (size, _) in _UNITS.items() if frame.edge_hz > size / 2), "kHz")
    hz, time_unit = _UNITS[unit]
    frequency, axis = (
        frame.subcarriers * frame.spacing_hz / hz,
        f"Frequency from the carrier ({unit})",
    )
    gain = np.square(np.abs(equalised.matrices))
    snr = np.square(np.abs(channel.matrices)).sum(axis=2) / np.einsum("kpp->kp", channel.noise).real
    lock, outputs = record.lock, list(enumerate("XY"[: gain.shape[1]]))
    times = [
        (s - lock.padding_s) * hz / 1e3
        for s in (found.time_s, lock.starts_s(frame, record.symbols))
    ]
    density = spectra.power / spectra.sample_rate_hz
    sheet = [
        Panel(
            "Spectrum",
            f"Frequency from the local oscillator ({unit})",
            "Density (dB V²/Hz)",
            {name: (spectra.frequency_hz / hz, _db(density[p])) for p, name in outputs},
        ),
        Panel(
            "Sync metric",
            f"Time ({time_unit})",
            "Match over its median",
            {"": (times[0], found.metric)},
        ),
        Panel(
            "Channel",
            axis,
            "Gain over the mean (dB)",
            {
                f"{'XY'[c]} to {name}": (frequency, _db(gain[:, p, c] / gain.sum(axis=2).mean()))
                for c in range(frame.polarizations)
                for p, name in outputs
            },
        ),
    ]
    if frame.polarizations == 2 and equalised.motion:
        pdl_db = equalised.pdl_db.mean(axis=0)
        course = {"": (np.linspace(times[1][0], times[1][-1], len(pdl_db)), pdl_db)}
        sheet.append(Panel("PDL", f"Time ({time_unit})", "PDL (dB)", course))
    elif frame.polarizations == 2:
        # From zero, or the axis would magnify the rounding errors of a flat PDL.
        span = (0.0, 1.2 * float(np.nan_to_num(channel.pdl_db, posinf=0).max()) + 0.5)
        sheet.append(
            Panel("PDL", axis, "PDL (dB)", {"": (frequency, channel.pdl_db)}, y_range=span)
        )
    if not frame.is_real:
        track = {"": (times[1], equalised.phase_rad.mean(axis=0))}
        sheet.append(Panel("Phase track", f"Time ({time_unit})", "Phase (rad)", track))
    series = {name: (frequency, _db(snr[:, p])) for p, name in outputs}
    sheet.append(Panel("SNR a subcarrier", axis, "SNR (dB)", series, "points"))
    sheet += budget_panels(budget, axis, frequency[[0, -1]])
    for name, points in detect(equalised, frame, record.symbols).clouds().items():
        points = points[:: max(1, len(points) // _POINTS)]
        cloud = {"": (points.real, points.imag)}
        sheet.append(Panel(f"{name}, zero-forced", "I", "Q", cloud, "constellation"))
    return sheet


def _db(power: Real) -> Real:
    return 10 * np.log10(np.maximum(power, 1e-6 * power.mean()))

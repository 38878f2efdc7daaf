"""What can be drawn of a record that was refused."""

import numpy as np
import scipy.signal

from labdsp.analysis.panels import Panel
from labdsp.frontend.power import power_course
from labdsp.records import Capture

_SPECTRUM_SAMPLES, _POINTS = 1 << 18, 512


def record_panels(capture: Capture, first: int, stop: int) -> list[Panel]:
    """Each lane's spectrum and samples, and the power with the part that the receiver was given."""
    rate_hz, start = capture.sample_rate_hz, max((first + stop - _SPECTRUM_SAMPLES) // 2, 0)
    volts = np.nan_to_num(capture.cut(start, start + _SPECTRUM_SAMPLES).volts(), posinf=0, neginf=0)
    if volts.shape[1] < _POINTS:
        return []
    frequency_hz, density = scipy.signal.welch(volts, rate_hz, nperseg=_POINTS)
    level_db = 10 * np.log10(np.maximum(density, 1e-8 * density.max() + 1e-60, dtype=float))
    spectra = {
        x: (frequency_hz / 1e9, row) for x, row in zip(capture.channels, level_db, strict=True)
    }
    histograms = {
        name: (edges[1:], counts * 1.0)
        for name, lane in zip(capture.channels, volts, strict=True)
        for counts, edges in [np.histogram(lane, 40)]
    }
    places, power = power_course(capture, max(capture.length // _POINTS, 64))
    given = (first <= places) & (places < stop)
    course = {"record": (places / rate_hz * 1e6, power)}
    if given.any():
        course["given to the receiver"] = (places[given] / rate_hz * 1e6, power[given])
    return [
        Panel("Spectrum of each lane", "Frequency (GHz)", "Density (dB V²/Hz)", spectra),
        Panel("Power", "Time (µs)", "Variance of all lanes (V²)", course),
        Panel("Samples of each lane", "Level (V)", "Samples", histograms),
    ]

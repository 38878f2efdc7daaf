"""The rate at which the AWG really plays, from the distance between each prefix and its copy."""

from dataclasses import replace

import numpy as np
import scipy.fft

from labdsp.dsp.downconvert import Baseband
from labdsp.dsp.sync import find_peaks, peak_offset, training_metric
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync import search
from labdsp.systems.ofdm.wiring import NamedFaultError, find_in_lanes

_WIDEST_RATIO = 6.0
_BLUR = 4e-3
"""How far the autocorrelation may misplace the rate."""
_SAME = 4e-4
"""Rates this close are one rate on two clocks."""
_PROMINENT = 4.0
_TRIALS = 3


def check_awg_rate(lanes: RawLanes, frame: Frame) -> None:
    """Raise `NamedFaultError` if the training is found at another rate than the frame's."""
    for rate_hz in _likely_rates_hz(lanes, frame):
        if abs(rate_hz / frame.sample_rate_hz - 1) < _BLUR:
            return
        other = replace(frame, sample_rate_hz=rate_hz)
        needed = int(3.2 * other.duration_s * lanes.sample_rate_hz)
        if 2 * other.edge_hz > lanes.sample_rate_hz or needed > 2 * len(lanes.counts[0]):
            continue
        part = replace(lanes, counts=[lane[:needed] for lane in lanes.counts])
        if found := find_in_lanes(part, other):
            rate_hz = _from_frames(found[0], found[2], other)
            played, meant = (
                hz / frame.oversampling / 1e9 for hz in (rate_hz, frame.sample_rate_hz)
            )
            if abs(float(f"{played:.3g}") / played - 1) < _SAME:
                played = float(f"{played:.3g}")
            raise NamedFaultError(
                f"the signal fits an AWG rate of {played:.4g} GS/s, but the transmit file is for "
                f"{meant:.4g} GS/s: set the AWG to the file's rate. If it is set so already, the "
                "capture's sample_rate_hz is wrong in that ratio"
            )


def _from_frames(field: Baseband, carrier_hz: float, frame: Frame) -> float:
    """The rate more exactly, if a neighbouring frame's training is found where it is due."""
    shapes = search.templates(frame, field.sample_rate_hz, carrier_hz - field.centre_hz)
    spread = round(search.spread_s(frame) * field.sample_rate_hz)
    metric = training_metric(field.samples, shapes, spread)
    metric /= search.usual_level(metric)
    step = (frame.steps or [frame.frame_symbols * frame.symbol_samples])[0]
    due = step / frame.sample_rate_hz * field.sample_rate_hz
    peaks = find_peaks(metric, (1 + metric.max()) / 2, int(due / 2))
    ratios = due / np.diff([search.peak_centre(metric, peak, spread, 1) for peak in peaks])
    ratios = ratios[np.abs(ratios - 1) < _BLUR]
    return frame.sample_rate_hz * float(np.median(ratios) if len(ratios) else 1)


def _likely_rates_hz(lanes: RawLanes, frame: Frame) -> list[float]:
    """From the peaks of the lanes' autocorrelation, which no carrier or channel moves."""
    size = scipy.fft.next_fast_len(len(lanes.counts[0]), True)
    power = np.zeros(size // 2 + 1)
    for lane in lanes.counts:
        own = np.square(np.abs(scipy.fft.rfft(lane.astype(np.float32) - lane.mean(), size)))
        power += own / own.mean()
    power = np.minimum(power, 3 * np.quantile(power, 0.99))  # a tone would match at every lag
    nominal = lanes.sample_rate_hz / frame.spacing_hz
    match = np.abs(scipy.fft.ifft(power, size))[: min(int(_WIDEST_RATIO * nominal), size // 2)]
    span = max(8, int(nominal / 8))
    if len(match) < 2 * span:
        return []
    prominence = match / np.convolve(match, np.ones(span) / span, "same")
    prominence[: int(nominal / _WIDEST_RATIO) + 1] = prominence[-span:] = 0
    peaks = find_peaks(prominence, _PROMINENT, span)
    return [
        float(frame.sample_rate_hz * nominal / (peak + peak_offset(*match[peak - 1 : peak + 2])))
        for peak in peaks[np.argsort(-prominence[peaks])][:_TRIALS]
    ]

"""The diagnostic plots."""

import numpy as np

from labdsp._types import Real
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.dd_ofdm.estimate import Demodulated
from labdsp.systems.dd_ofdm.frame import Frame
from labdsp.systems.dd_ofdm.timing import Lock
from labdsp.systems.result import Panel

_SEGMENT, _SEGMENTS = 2048, 256
_CLOUD_SYMBOLS = 200
_CLOUDS = 4
_FADED = 0.1
"""Subcarriers below this share of the mean power gain would scatter over the whole plot."""


def ofdm_panels(
    lanes: RawLanes, lock: Lock, data: Demodulated, snr_db: Real, frame: Frame
) -> list[Panel]:
    """The spectrum, each subcarrier's SNR and bits, the rays, the phase and the constellations."""
    settings, qam = frame.settings, frame.qam
    indices, response = settings.indices.astype(float), data.channel[len(data.channel) // 2]
    size = 8 * len(indices)
    rays = np.fft.fftshift(np.abs(np.fft.ifft(response, size)) ** 2)
    delay_ns = 1e9 * np.fft.fftshift(np.fft.fftfreq(size, settings.spacing_hz))
    time_us = 1e6 * settings.symbol_s * (data.symbols - data.symbols[0])
    phase_rad = data.phase_rad - 2 * np.pi * settings.carrier_hz * lock.wander_s(data.symbols)
    panels = [
        _spectrum(lanes),
        Panel("SNR at even power", "Subcarrier", "SNR (dB)", {"measured": (indices, snr_db)}),
        Panel("Loading", "Subcarrier", "Bits", {"bits": (indices, qam.bits * 1.0)}, "points"),
        Panel("Rays", "Delay (ns)", "Relative power", {"rays": (delay_ns, rays / rays.max())}),
        Panel("Common phase", "Time (µs)", "Phase (rad)", {"removed": (time_us, phase_rad)}),
    ]
    gain = np.square(np.abs(data.channel[:_CLOUD_SYMBOLS])) * qam.power
    matched = (data.received * data.channel.conj())[:_CLOUD_SYMBOLS] * np.sqrt(qam.power)
    for bits in np.unique(qam.bits[qam.bits > 0])[-_CLOUDS:].tolist():
        shown = (qam.bits == bits) & (gain > _FADED * gain[:, qam.bits == bits].mean())
        points = matched[shown] / gain[shown]
        cloud = {"equalised": (points.real, points.imag)}
        panels.append(Panel(f"{1 << bits} points", "I", "Q", cloud, "constellation"))
    return panels


def ook_panels(lanes: RawLanes, zeros: Real, ones: Real) -> list[Panel]:
    """The spectrum, and the training's samples with their mean levels at 0 and 1."""
    edges = np.histogram_bin_edges(np.concatenate([zeros, ones]), 60)
    centres = (edges[1:] + edges[:-1]) / 2
    series = {
        name: (centres, np.histogram(samples, edges, density=True)[0])
        for name, samples in (("zeros", zeros), ("ones", ones))
    }
    return [_spectrum(lanes), Panel("Training samples", "Level", "Density", series)]


def _spectrum(lanes: RawLanes) -> Panel:
    lane = lanes.counts[0][: _SEGMENT * _SEGMENTS]
    size = min(_SEGMENT, len(lane))
    segments = (lane - lane.mean())[: len(lane) // size * size].reshape(-1, size)
    power = np.square(np.abs(np.fft.rfft(segments * np.hanning(size)))).mean(axis=0)
    frequency_ghz = np.fft.rfftfreq(size, 1e9 / lanes.sample_rate_hz)
    level_db = 10 * np.log10(power / power.max() + 1e-12)
    return Panel("Photocurrent", "Frequency (GHz)", "Power (dB)", {"PD": (frequency_ghz, level_db)})

"""The simulator: a modulator, a line and a detector, from an AWG's samples to a scope's inputs."""

import numpy as np
import scipy.fft

from labdsp._types import Real
from labdsp.dsp.dispersion import beta2_s2_per_km
from labdsp.errors import SettingsError
from labdsp.link.band import check_band
from labdsp.link.detectors import Oscillator, Photodiode
from labdsp.link.line import carry
from labdsp.link.modulators import modulated_period
from labdsp.link.scope import Lanes
from labdsp.link.settings import LinkSettings

_MOST_SAMPLES = 1 << 27
_SWITCH_S = 10e-9
"""The time in which the gate opens or closes, on the dark side of its instant."""


def propagate(
    waveform: Real, sample_rate_hz: float, link: LinkSettings, rng: np.random.Generator
) -> Lanes:
    """One record's worth of voltages, from a random instant of the AWG's period.

    Args:
        waveform: (outputs, samples) within ±1. The link sees nothing else of the transmission.
        sample_rate_hz: The rate that the AWG is asked to play it at.
        link: The link.
        rng: Draws the link's state, the noise and the record's start.
    """
    gate, scope = link.gate, link.scope
    awg_rate_hz = link.transmitter.sample_rate_hz or sample_rate_hz
    check_band(waveform, awg_rate_hz, link)
    detector = (Photodiode if link.is_direct else Oscillator)(link, awg_rate_hz)
    oversampling, rate_hz = detector.oversampling, detector.oversampling * awg_rate_hz
    later = link
    if link.loop and gate.next_circulation_at:
        later = link.replace(loop=link.loop.replace(circulations=link.loop.circulations + 1))

    # Filters wrap around the ends of the simulated stretch, so a guard is cut off each.
    spread_s = abs(beta2_s2_per_km(link.dispersion_ps_nm_km)) * later.fibre_km * np.pi * rate_hz
    guard = 256 + int((spread_s + link.is_direct * link.dgd_ps * 1e-12) * rate_hz)
    needed = int(scope.duration_s * rate_hz) + 2 * guard
    period_samples = oversampling * (waveform.shape[1] + link.transmitter.padding_samples)
    if max(needed, period_samples) > _MOST_SAMPLES:
        raise SettingsError(
            "this record is too long to simulate: lower scope.samples or raise scope.sample_rate_hz"
        )
    count = scipy.fft.next_fast_len(needed, real=True)

    period = modulated_period(waveform, awg_rate_hz, link, oversampling)
    signal, noise, optical = carry(period, awg_rate_hz, oversampling, count, link, rng)
    field = detector.arriving(signal, noise, guard, rng)

    def lit_after(share: float, sign: int = 1) -> Real:
        edge_s = scope.margin_s + share * (scope.duration_s - 2 * scope.margin_s)
        time_s = (np.arange(count) - guard) / rate_hz
        return np.asarray(np.clip(1 + sign * (time_s - edge_s) / _SWITCH_S, 0, 1))

    if gate.next_circulation_at:
        signal, noise, _ = carry(period, awg_rate_hz, oversampling, count, later, rng)
        following = detector.arriving(signal, noise, guard, rng)
        field += (following - field) * lit_after(gate.next_circulation_at)
    if (lit := gate.closes_at - gate.opens_at) < 1:
        field *= lit_after(gate.opens_at) * lit_after(gate.closes_at, -1)
    return Lanes(detector.detect(field, guard, rng), rate_hz, detector.names, optical, lit)

"""The baseline: RZ on-off keying, sampled once a bit and compared with one threshold."""

import functools

import numpy as np
import scipy.fft
from scipy import special

from labdsp._refusals import NoSignalError
from labdsp._types import Array, Integer, Real
from labdsp.dsp.clock import SymbolClock, find_clock
from labdsp.dsp.pulses import resample_band
from labdsp.dsp.resample import resample
from labdsp.frontend.lanes import RawLanes
from labdsp.records import Reference
from labdsp.systems.dd_ofdm.count import Counted, align
from labdsp.systems.dd_ofdm.panels import ook_panels
from labdsp.systems.dd_ofdm.settings import DdOfdmSettings
from labdsp.systems.payload import stored

LEAST_SAMPLES_PER_BIT = 2

_SAMPLES_PER_BIT = 4
_BANDWIDTH = 0.75
"""Where the Gaussian filter is 3 dB down, in units of the bit rate."""
_PHASES = 16
_MARGIN = 32
_LEAST_MATCH = 6.0
"""In standard deviations of the training's correlation with anything else."""


def decode_ook(lanes: RawLanes, settings: DdOfdmSettings, reference: Reference) -> Counted:
    """The sampling instant, the polarity and the threshold all come from the training."""
    training, packet_bits = stored(reference, "training"), settings.ook_packet_bits
    per_bit = lanes.sample_rate_hz * settings.packet_s / packet_bits
    signal, per_bit = _filtered(lanes.counts[0], per_bit)
    clock = find_clock(signal, per_bit)
    first, offset = _find_training(signal, clock, training, packet_bits)
    samples = resample(signal, first, clock.step, int((len(signal) - 2 * _MARGIN) / clock.step))

    places = (np.arange(len(samples)) - offset) % packet_bits
    is_training = places < len(training)
    known, is_one = samples[is_training], training[places[is_training]] == 1
    low, high = float(known[~is_one].mean()), float(known[is_one].mean())
    low_noise, high_noise = float(known[~is_one].std()), float(known[is_one].std())
    threshold = (low * high_noise + high * low_noise) / (low_noise + high_noise)
    q = abs(high - low) / (low_noise + high_noise)
    llr = (samples[~is_training] - threshold) * (4 * q**2 / (high - low))

    payload = stored(reference, "payload")
    start, sent = align(llr, places[~is_training][0] - len(training), payload)
    levels = [(known[which] - low) / (high - low) for which in (~is_one, is_one)]
    return Counted(
        start,
        llr[:, None],
        sent[:, None],
        firsts=np.arange(1),
        symbols=(samples[~is_training, None] - low) / (high - low),
        values=sent[:, None],
        power=np.ones(1),
        snr=q**2,
        model_ber=float(special.ndtr(-q)),
        measured={"sfo_ppm": clock.ppm},
        warnings=(),
        panels=functools.partial(ook_panels, lanes, *levels),
    )


def _filtered(lane: Array, per_bit: float) -> tuple[Real, float]:
    """The low-passed record at about `_SAMPLES_PER_BIT`, and its exact samples a bit."""
    size = scipy.fft.next_fast_len(len(lane), real=True)
    samples = scipy.fft.next_fast_len(int(size / per_bit * _SAMPLES_PER_BIT))
    per_bit *= samples / size
    response = 2 ** (-0.5 * (np.fft.fftfreq(samples, 1 / per_bit) / _BANDWIDTH) ** 2)
    spectrum = scipy.fft.fft((lane - lane.mean()).astype(np.float32), size)
    signal = resample_band(spectrum, samples, response=response).real
    return np.ascontiguousarray(signal[: len(lane) * samples // size]), per_bit


def _find_training(
    signal: Real, clock: SymbolClock, training: Integer, packet_bits: int
) -> tuple[float, int]:
    """The first sampling instant that matches best, and how many bits later a packet starts."""
    firsts = _MARGIN - clock.step * (1 + np.arange(_PHASES) / _PHASES)
    bits = packet_bits + len(training)
    samples = np.stack([resample(signal, first, clock.step, bits) for first in firsts])
    samples -= samples.mean(axis=1, keepdims=True)
    samples /= np.maximum(samples.std(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    pattern = training - training.mean()
    size = scipy.fft.next_fast_len(bits, real=True)
    spectra = scipy.fft.rfft(samples, size) * scipy.fft.rfft(pattern, size).conj()
    match = np.abs(scipy.fft.irfft(spectra, size)[:, :packet_bits]) / np.linalg.norm(pattern)
    if not match.max() > _LEAST_MATCH:
        raise NoSignalError(
            "a bit clock was found, but no training: the signal is too weak, or the transmit "
            "file is the wrong one"
        )
    phase, offset = np.unravel_index(match.argmax(), match.shape)
    return float(firsts[phase]), int(offset)

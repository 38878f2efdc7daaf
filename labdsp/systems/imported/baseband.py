"""The ways in which a waveform may hold OFDM: as it is, or on a digital carrier."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from labdsp._types import Complex, Mask, Real
from labdsp.dsp.phase import phasor
from labdsp.errors import SettingsError
from labdsp.systems.imported.clipping import clipped_samples

SILENT = 1e-5
"""A sample with less than this share of the mean power is padding."""
_BIAS = 100.0
"""A mean with this many times the power that white data would leave in it is a bias."""
_PADDING = 32
_HALF_CLIPPED = 0.3
"""With this share of the samples on one rail, as in ACO-OFDM, that rail is the zero."""
_SPECTRUM_BINS = 1024
_OFF_CENTRE = 0.01
"""A band whose middle is within this share of its width from a frequency is centred on it."""


@dataclass(frozen=True, eq=False)
class Baseband:
    """One period, read as OFDM about zero frequency.

    Attributes:
        field: complex64 (polarizations, samples), of unit power.
        clipped: Like `field`, the samples that may have been clipped.
        hermitian: Whether `field` is real.
        scale: Its samples for each of the waveform's.
        carrier: What it was moved down by, in cycles for each sample of the waveform.
        is_tuned: Whether that is the carrier itself, and not just the middle of the band.
        q_delay: By how many samples of the waveform Q follows I, where the two take turns.
        has_image: Whether the waveform is real, and `field` only its upper sideband.
    """

    field: Complex
    clipped: Mask
    hermitian: bool
    scale: float = 1.0
    carrier: float = 0.0
    is_tuned: bool = True
    q_delay: int = 0
    has_image: bool = False

    def moved_down(self, cycles: float) -> "Baseband":
        """With a carrier that is higher by this many cycles for each sample of `field`."""
        turn = phasor(-2 * np.pi * cycles * np.arange(self.field.shape[1]))
        return replace(self, field=self.field * turn, carrier=self.carrier + cycles * self.scale)


def sample_power(field: Complex) -> Real:
    """(samples,): that of all polarizations together."""
    return np.asarray((np.square(field.real) + np.square(field.imag)).sum(axis=0))


def as_it_is(waveform: Complex) -> Baseband:
    """The waveform (polarizations, samples) without its bias."""
    field = waveform.astype(np.complex64)
    is_flat = np.abs(np.diff(field)).sum(axis=0) == 0
    # Padding lies exactly on the bias. Short flat stretches at an end of the range are clipping.
    clipped = clipped_samples(field)
    for step in (1, 2, 4):  # a header of two levels has shorter flat stretches
        is_flat &= np.roll(is_flat, step)
    is_long = is_flat & np.roll(is_flat, _PADDING // 2) & np.roll(is_flat, _PADDING)
    is_flat &= ~clipped[:, 1:].any(axis=0) | (is_long.sum() > is_flat.sum() / 4)
    flat, mean = field[:, 1:][:, is_flat], field.mean(axis=1, keepdims=True)
    if clipped.mean() > _HALF_CLIPPED and not field.imag.any():
        field -= np.median(field.real[clipped])
    elif flat.shape[1] > 8:
        field -= np.median(flat.real, 1, keepdims=True) + 1j * np.median(flat.imag, 1)[:, None]
    elif sample_power(mean)[0] * field.shape[1] > _BIAS * sample_power(field).mean():
        field -= mean
    field /= np.sqrt(sample_power(field).mean()) or 1
    return Baseband(field, clipped, not field.imag.any())


def on_carriers(plain: Baseband, carrier: float | None) -> Iterator[Baseband]:
    """The readings of a waveform that is on a digital carrier, whether that is stated or not."""
    if carrier is not None and not (0 if plain.hermitian else -0.5) < carrier < 0.5:
        raise SettingsError(
            "carrier_hz must be below half of the sample rate, and positive for a real waveform"
        )
    low, high = band_edges(plain)
    middle = (low + high) / 2 if carrier is None else carrier
    if plain.hermitian and abs(middle - 0.25) < _OFF_CENTRE * (high - low):
        yield from _in_turns(plain)
    if carrier is None and abs(middle) < _OFF_CENTRE * (high - low):
        return
    field = plain.field - plain.field.mean(axis=1, keepdims=True)
    if plain.hermitian:
        spectrum = scipy.fft.rfft(field.real) * np.float32(2**0.5)
        field = scipy.fft.ifft(spectrum, field.shape[1])
    moved = Baseband(
        field, plain.clipped, False, is_tuned=carrier is not None, has_image=plain.hermitian
    )
    yield moved.moved_down(middle)


def _in_turns(plain: Baseband) -> Iterator[Baseband]:
    """A carrier at a quarter of the rate is often made by sending I, Q, -I, -Q.

    Each Q then goes out one sample after the I that it belongs to.
    """
    samples = plain.field.real[:, : plain.field.shape[1] // 2 * 2]
    sign = np.resize(np.array([1, -1], np.float32), samples.shape[1] // 2)
    i, q = samples[:, ::2] * sign, -samples[:, 1::2] * sign
    for q_delay in (1, -1):
        field = ((i + 1j * np.roll(q, q_delay < 0, axis=1)) / 2**0.5).astype(np.complex64)
        yield Baseband(field, np.zeros(field.shape, bool), False, 0.5, 0.25, True, q_delay, True)


def band_edges(baseband: Baseband) -> tuple[float, float]:
    """Where the spectrum starts and ends, in cycles a sample; of the upper half, if it is real."""
    size = min(_SPECTRUM_BINS, baseband.field.shape[1])
    blocks = baseband.field[:, : baseband.field.shape[1] // size * size].reshape(-1, size)
    blocks = blocks[:: 1 + len(blocks) // 256]
    blocks = (blocks - blocks.mean()) * np.hanning(size).astype(np.float32)
    level, cycles = sample_power(scipy.fft.fft(blocks)), np.fft.fftfreq(size)
    is_used = level > 0.15 * np.median(level[level >= level.mean() / 4])
    used = cycles[is_used & ((cycles >= 0) | (not baseband.hermitian))]
    return (float(used.min()), float(used.max())) if len(used) else (0.0, 0.0)

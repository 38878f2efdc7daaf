"""Reasons to distrust a channel estimate, each turned into a refusal that names its cause."""

import numpy as np

from labdsp._ranks import median
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.errors import DecodeError
from labdsp.systems.ofdm.channel.estimate import ChannelEstimate, drift_power
from labdsp.systems.ofdm.channel.steadiness import LOST, abrupt, channel_steps
from labdsp.systems.ofdm.channel.training import training_of, training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import Lock

_DARK = 10**-2.2
"""A row or column of H this far below the other is a fault, not PDL."""
TOO_FAST = (
    "the channel changes too fast to be followed: slow the scrambler down or hold it still during "
    "a record, and check the order of the lanes"
)


class DriftError(DecodeError):
    """The channel is not steady over a stretch of the record; a shorter one may do."""


def check_data(frame: Frame, symbols: Integer) -> None:
    """Refuse a record that ends with its only training."""
    if frame.is_training(symbols).all():
        raise DecodeError("the record is too short: it holds a frame's training, but no data")


def check_channel(estimate: ChannelEstimate, frame: Frame) -> None:
    """Refuse a dark polarization, and a signal that is lost in some frame."""
    power = np.square(np.abs(estimate.matrices)).mean(axis=0)
    noise = np.einsum("kpp->p", estimate.noise).real / len(estimate.noise)
    rows, columns = power.sum(axis=1), power.sum(axis=0)
    frames = estimate.training.shape[3]

    strength = np.square(np.abs(estimate.training)).mean(axis=(0, 1, 2))
    shown = np.einsum("kpcm,kpc->m", estimate.training, estimate.training.mean(axis=3).conj()).real
    if shown.min() < 0.5 * median(shown) or strength.max() > 4 * median(strength):
        raise (DriftError if frame.may_burst else DecodeError)(LOST)
    gain = 2 * float(median(training_of(frame).noise_gain))
    floors = noise * max(0.05, min(gain, 1) / frames)
    if frame.polarizations == 1:  # it may arrive on either output
        rows, floors = rows.sum(keepdims=True), floors.mean(keepdims=True)
    if (dark := _dark(rows, floors)) is not None:
        raise DecodeError(
            f"lanes {dark}I and {dark}Q are dark or carry none of the signal: check their cables "
            "and the order of the lanes"
        )
    if (dark := _dark(columns, floors.mean())) is not None:
        raise DecodeError(
            f"the transmitter's {dark} polarization is dark: check that AWG output, "
            "its modulator, and the order of the lanes"
        )
    if (rows < floors).any() or columns.min() < 0.05 * noise.mean():
        raise DecodeError(
            "the signal is too weak or too distorted to estimate the channel: check the OSNR, "
            "the launch power, the scrambler's speed and the transmit file"
        )


def check_still(estimate: ChannelEstimate, frame: Frame) -> None:
    """Raise `DriftError` if the trainings show different channels."""
    if frame.is_known[:, :, frame.training_places].mean(axis=(0, 1)).min() < 0.9:
        return  # data beside the training differs from frame to frame, so only decisions can tell
    gain, used = 2 * float(median(training_of(frame).noise_gain)), len(frame.subcarriers)
    # Noise alone gives a drift of 1/used of its own power.
    allowed = estimate.noise_power * (0.02 + 2.5 * max(gain, 1) / used)
    allowed += (1e-5 if frame.may_burst else 5e-4) * estimate.signal_power
    if drift_power(estimate).mean() > allowed:
        raise DriftError(TOO_FAST)


def check_gradual(responses: Complex, frame: Frame, symbols: Integer) -> None:
    """Refuse trainings (used, 2, polarizations, frames) that jump, as a scrambler never does."""
    if (jumps := abrupt(channel_steps(responses[..., :-1], responses[..., 1:]))).any():
        numbers = symbols[training_places(frame, symbols)[0]] // frame.frame_symbols
        is_burst = frame.may_burst and (np.diff(numbers)[jumps] > 1).all()
        raise (DriftError if is_burst else DecodeError)(LOST)


def _dark(power: Real, floor: Real | float) -> str | None:
    """The polarization that is missing, or else is lost in noise while the other is not."""
    other = power[::-1]
    dark = (power < _DARK * other) | ((power < floor) & (power < 0.03 * other))
    return "XY"[dark.argmax()] if dark.any() else None


def band_warnings(
    spectra: BlockSpectra, frame: Frame, lock: Lock, estimate: ChannelEstimate
) -> tuple[str, ...]:
    """Warn of a band that stands well above the noise beside it, yet decodes as mostly noise."""
    offset_hz, power = spectra.frequency_hz - lock.carrier_hz, spectra.power.sum(axis=0)
    sides = [power[np.abs(offset_hz / frame.edge_hz - place) < 0.04] for place in (-1.1, 1.1)]
    floor = min((median(side) for side in sides if len(side)), default=np.inf)
    apparent = median(power[np.abs(offset_hz) < frame.edge_hz]) / floor - 1
    snr = estimate.signal_power / estimate.noise_power
    if snr > 3 or apparent < 4 * snr:
        return ()
    return (
        "the band decodes far worse than the noise beside it explains "
        f"({10 * np.log10(snr):.0f} dB against {10 * np.log10(apparent):.0f} dB): the signal is "
        "distorted, as by too high a launch power",
    )

"""Reasons to distrust a channel estimate, each turned into a refusal that names its cause."""

from dataclasses import dataclass

import numpy as np

from labdsp._ranks import median
from labdsp._refusals import TooShortError
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.errors import DecodeError
from labdsp.frontend.wiring import dark_lanes_error
from labdsp.systems.ofdm.channel.estimate import ChannelEstimate, drift_power
from labdsp.systems.ofdm.channel.steadiness import LOST, abrupt, channel_steps
from labdsp.systems.ofdm.channel.training import training_of, training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import Lock

_DARK = 10**-2.2
"""A row or column of H this far below the other is a fault, not PDL."""
TOO_FAST = (
    "the channel changes too fast to be followed: slow the scrambler down or hold it still during "
    "a record"
)


@dataclass(frozen=True)
class Unsteady:
    """The channel is not steady over a stretch of the record, for this `reason`."""

    reason: str


def check_data(frame: Frame, symbols: Integer) -> None:
    """Refuse a record that ends with its only training."""
    if frame.is_training(symbols).all():
        raise TooShortError("the record is too short: it holds a frame's training, but no data")


def has_lost_training(estimate: ChannelEstimate) -> bool:
    """Whether the training of some frame is far weaker or far stronger than the others'."""
    strength = np.square(np.abs(estimate.training)).mean(axis=(0, 1, 2))
    shown = np.einsum("kpcm,kpc->m", estimate.training, estimate.training.mean(axis=3).conj()).real
    return bool(shown.min() < 0.5 * median(shown) or strength.max() > 4 * median(strength))


def check_channel(estimate: ChannelEstimate, frame: Frame) -> None:
    """Refuse a dark polarization, and a signal that is lost in its noise."""
    power = np.square(np.abs(estimate.matrices)).mean(axis=0)
    noise = np.einsum("kpp->p", estimate.noise).real / len(estimate.noise)
    rows, columns = power.sum(axis=1), power.sum(axis=0)
    frames = estimate.training.shape[3]
    gain = 2 * float(median(training_of(frame).noise_gain))
    floors = noise * max(0.05, min(gain, 1) / frames)
    if frame.polarizations == 1:  # it may arrive on either output
        rows, floors = rows.sum(keepdims=True), floors.mean(keepdims=True)
    if (dark := _dark(rows, floors)) is not None:
        raise dark_lanes_error([f"{dark}I", f"{dark}Q"])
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


def is_still(estimate: ChannelEstimate, frame: Frame) -> bool:
    """Whether all trainings show the same channel."""
    if frame.is_known[:, :, frame.training_places].mean(axis=(0, 1)).min() < 0.9:
        return (
            True  # data beside the training differs from frame to frame, so only decisions can tell
        )
    gain, used = 2 * float(median(training_of(frame).noise_gain)), len(frame.subcarriers)
    # Noise alone gives a drift of 1/used of its own power.
    allowed = estimate.noise_power * (0.02 + 2.5 * max(gain, 1) / used)
    allowed += frame.methods.allowed_drift * estimate.signal_power
    return bool(drift_power(estimate).mean() <= allowed)


def jumps_between_bursts(responses: Complex, frame: Frame, symbols: Integer) -> bool:
    """Whether trainings (used, 2, polarizations, frames) jump across pauses.

    Raises:
        DecodeError: They jump where there is no pause, as a scrambler never does.
    """
    jumps = abrupt(channel_steps(responses[..., :-1], responses[..., 1:]))
    numbers = symbols[training_places(frame, symbols)[0]] // frame.frame_symbols
    is_pause = (np.diff(numbers) > 1) & frame.methods.seeks_each_frame
    if (jumps & ~is_pause).any():
        raise DecodeError(LOST)
    return bool(jumps.any())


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

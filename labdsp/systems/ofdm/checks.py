"""Reasons to distrust a channel estimate, each turned into a refusal that names its cause."""

import numpy as np

from labdsp._types import Integer, Real
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.errors import DecodeError
from labdsp.systems.ofdm.estimate import ChannelEstimate, drift_power
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.timing import Lock
from labdsp.systems.ofdm.training import training_of

_DARK = 10**-2.2
"""A row or column of H this far below the other is a fault, not PDL."""


class DriftError(DecodeError):
    """The channel is not steady over a stretch of the record; a shorter one may do."""


def check_data(frame: Frame, symbols: Integer) -> None:
    """Refuse a record that ends with its only training."""
    if frame.is_training(symbols).all():
        raise DecodeError("the record is too short: it holds a frame's training, but no data")


def check_channel(estimate: ChannelEstimate, frame: Frame) -> None:
    """Refuse a dark polarization, and a channel that does not hold still."""
    power = np.square(np.abs(estimate.matrices)).mean(axis=0)
    noise = np.einsum("kpp->p", estimate.noise).real / len(estimate.noise)
    rows, columns = power.sum(axis=1), power.sum(axis=0)
    frames, used = estimate.training.shape[3], len(frame.subcarriers)

    strength = np.square(np.abs(estimate.training)).mean(axis=(0, 1, 2))
    shown = np.einsum("kpcm,kpc->m", estimate.training, estimate.training.mean(axis=3).conj()).real
    if shown.min() < 0.5 * np.median(shown) or strength.max() > 4 * np.median(strength):
        raise (DriftError if frame.may_burst else DecodeError)(
            "the signal is lost or changes abruptly within the record "
            f"(frame {shown.argmin() + 1}): "
            "check the trigger delay, and that the record is shorter than a circulation"
        )
    gain = 2 * float(np.median(training_of(frame).noise_gain))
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
            "the launch power and the transmit file"
        )
    # Noise alone gives a drift of 1/used of its own power.
    allowed = estimate.noise_power * (0.02 + 2.5 * max(gain, 1) / used)
    allowed += (1e-5 if frame.may_burst else 5e-4) * estimate.signal_power
    if drift_power(estimate).mean() > allowed:
        raise DriftError(
            "the channel changes too fast to be estimated from the training: check that the "
            "scrambler holds still during a record, and the order of the lanes"
        )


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
    floor = min((np.median(side) for side in sides if len(side)), default=np.inf)
    apparent = np.median(power[np.abs(offset_hz) < frame.edge_hz]) / floor - 1
    snr = estimate.signal_power / estimate.noise_power
    if snr > 3 or apparent < 4 * snr:
        return ()
    return (
        "the band decodes far worse than the noise beside it explains "
        f"({10 * np.log10(snr):.0f} dB against {10 * np.log10(apparent):.0f} dB): the signal is "
        "distorted, as by too high a launch power",
    )

"""The AWG's converters and the modulators that they drive."""

import functools

import numpy as np
import scipy.fft
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Complex, Real
from labdsp.errors import SettingsError


class TransmitterModel(Settings):
    """The analogue side of a transmitter.

    Attributes:
        dac_bits: The AWG's resolution.
        dac_hold: Whether each sample is held, which droops the band by sinc and leaves images.
            By default the response is flat, as after pre-emphasis and a reconstruction filter.
        drive_vpi: The drive at full scale, over the modulator's V-pi.
        carrier_db: The residual carrier's power over the signal's.
    """

    dac_bits: int = Field(default=8, ge=2, le=24)
    dac_hold: bool = False
    drive_vpi: float = Field(default=0.4, gt=0, le=2)
    carrier_db: float = Field(default=-25.0, le=10)


def convert(waveform: Real, model: TransmitterModel, oversampling: int) -> Real:
    """One period (outputs, samples) as the AWG puts it out, at `oversampling` times its rate."""
    full_scale = 2 ** (model.dac_bits - 1) - 1
    count = waveform.shape[1]
    spectrum = scipy.fft.fft(np.rint(waveform * full_scale).astype(np.float32) / full_scale)
    bins = np.arange(count * oversampling // 2 + 1)
    cycles = bins / count
    response = np.sinc(cycles) * (cycles < 1) if model.dac_hold else (cycles < 0.5)
    analogue = spectrum[:, bins % count] * (oversampling * response).astype(np.float32)
    return np.asarray(scipy.fft.irfft(analogue, count * oversampling))


def modulate(drive: Real, model: TransmitterModel) -> Complex:
    """The field (2, samples), of unit power, from Mach-Zehnder modulators biased at null.

    Two rows of `drive` go to one modulator a polarization; four go to two IQ modulators.
    """
    if len(drive) not in (2, 4):
        raise SettingsError(f"this link takes two or four AWG outputs, got {len(drive)}")
    arms = np.sin(np.float32(np.pi / 2 * model.drive_vpi) * drive)
    field = (arms if len(arms) == 2 else arms[0::2] + 1j * arms[1::2]).astype(np.complex64)
    power = 2 * float(np.square(np.abs(field)).mean())
    if not power:
        return field
    carrier = 10 ** (model.carrier_db / 10)
    return np.asarray((field / power**0.5 + (carrier / 2) ** 0.5) / (1 + carrier) ** 0.5)


def modulated_period(waveform: Real, model: TransmitterModel, oversampling: int) -> Complex:
    """`convert`, then `modulate`. A campaign plays one waveform, so the last result is kept."""
    return _modulated(
        np.asarray(waveform, np.float32).tobytes(), len(waveform), model, oversampling
    )


@functools.lru_cache(maxsize=1)
def _modulated(samples: bytes, outputs: int, model: TransmitterModel, oversampling: int) -> Complex:
    waveform = np.frombuffer(samples, np.float32).reshape(outputs, -1)
    field = modulate(convert(waveform, model, oversampling), model)
    field.flags.writeable = False
    return field

"""The settings of the DMT transmitter."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from labdsp._settings import Settings
from labdsp._types import Integer
from labdsp.coding.loaded_qam import MOST_BITS
from labdsp.systems.dd_ofdm.settings import Loading
from labdsp.systems.period import GRANULARITY, MOST_SAMPLES, repeats_needed

NAME = "dmt"
_FEWEST_SUBCARRIERS = 6
_Bits = Annotated[int, Field(ge=0, le=MOST_BITS)]


class DmtLoading(Loading):
    """Bits and power for each subcarrier, from a measured channel.

    Attributes:
        snr_db: The `subcarrier_snr_db` of a processed capture.
        target_ber: Before FEC.
        margin_db: Kept in hand for drift. With none, the BER comes out near `target_ber`.
        most_bits: On one subcarrier.

    Example:
        >>> settings = DmtSettings(last_subcarrier=8, loading=DmtLoading(snr_db=[20] * 8))
    """

    margin_db: float = Field(default=0.0, ge=-20, le=40)


class DmtSettings(Settings):
    """A real DMT waveform for one AWG output.

    Attributes:
        sample_rate_hz: The AWG's rate.
        fft_size: Samples in a symbol, without its prefix.
        cyclic_prefix: Samples in the prefix.
        first_subcarrier: The lowest one in use.
        last_subcarrier: The highest one. By default it lies at 7/16 of the sample rate.
        bits: On every subcarrier, or a list with one number for each.
        training_symbols: Known symbols at the start of each frame.
        frame_symbols: Symbols in a frame, training included.
        frames: The period holds at least this many, each with its own payload.
        clipping_db: The AWG's full scale over the r.m.s. value. Higher peaks are clipped.
        granularity: The period is a multiple of this many samples.
        loading: Chooses each subcarrier's bits and power, in place of `bits`.

    Example:
        >>> DmtSettings(fft_size=512, bits=4).subcarriers[[0, -1]].tolist()
        [1, 224]
    """

    sample_rate_hz: float = Field(default=20e9, gt=0)
    fft_size: int = Field(default=256, ge=16, le=1 << 14)
    cyclic_prefix: int = Field(default=16, ge=0)
    first_subcarrier: int = Field(default=1, ge=1)
    last_subcarrier: int | None = Field(default=None, ge=1)
    bits: _Bits | tuple[_Bits, ...] = 2
    training_symbols: int = Field(default=4, ge=1)
    frame_symbols: int = Field(default=100, ge=2)
    frames: int = Field(default=8, ge=1)
    clipping_db: float = Field(default=12.0, ge=3, le=30)
    granularity: int = Field(default=GRANULARITY, ge=1)
    loading: DmtLoading | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if 2 * (self.last_subcarrier or 0) >= self.fft_size:
            raise ValueError("last_subcarrier must be below half of fft_size")
        count = len(self.subcarriers)
        if count < _FEWEST_SUBCARRIERS:
            raise ValueError(
                f"first_subcarrier and last_subcarrier leave {count} subcarriers, and the "
                f"receiver needs {_FEWEST_SUBCARRIERS}"
            )
        if self.cyclic_prefix > self.fft_size:
            raise ValueError("cyclic_prefix cannot be longer than fft_size")
        if self.training_symbols >= self.frame_symbols:
            raise ValueError("training_symbols leaves no data in frame_symbols")
        if self.loading and self.bits != type(self).model_fields["bits"].default:
            raise ValueError("bits contradicts [loading], which chooses them")
        name, values = (
            ("loading.snr_db", self.loading.snr_db) if self.loading else ("bits", self.bits)
        )
        if isinstance(values, tuple) and len(values) != count:
            raise ValueError(f"{name} has {len(values)} values for {count} subcarriers")
        if not np.any(self.bits):
            raise ValueError("no subcarrier is left to carry data")
        if (samples := self.period_frames * self.frame_samples) > MOST_SAMPLES:
            raise ValueError(
                f"the period would have {samples} samples; at most {MOST_SAMPLES} are made"
            )
        return self

    @property
    def subcarriers(self) -> Integer:
        """Those in use, ascending."""
        return np.arange(
            self.first_subcarrier, (self.last_subcarrier or self.fft_size * 7 // 16) + 1
        )

    @property
    def frame_samples(self) -> int:
        """Samples in a frame."""
        return self.frame_symbols * (self.fft_size + self.cyclic_prefix)

    @property
    def period_frames(self) -> int:
        """Frames in a period that the AWG accepts."""
        return repeats_needed(
            self.frame_samples, self.frames * self.frame_samples, self.granularity
        )

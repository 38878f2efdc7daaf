"""The transmitter's settings. The defaults are the 1000 km loop experiment's frame."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from labdsp._settings import Settings
from labdsp._types import Integer
from labdsp.coding.pt_codes import CODE_NAMES, Code, named_code

_FEWEST_SUBCARRIERS = 24


class PtOfdmSettings(Settings):
    """Polarization-time coded OFDM.

    Attributes:
        sample_rate_hz: The AWG's rate.
        iq: Four outputs and independent sidebands, or else two outputs and Hermitian symmetry.
        fft_size: Samples in a symbol, without its prefix.
        cyclic_prefix: Samples in the prefix.
        data_subcarriers: How many, in both sidebands together, or a list of their indices.
        pilot_subcarriers: Likewise. Without `iq`, a listed index stands for its mirror too.
        dc_guard: Empty subcarriers on each side of the carrier, when the map is given by counts.
        training_symbols: At the start of each frame; they alternate between the polarizations.
        frame_symbols: Symbols in a frame, training included.
        schemes: The codes that the data subcarriers take in turn.
        qam: The constellation of the full-rate codes.
        alamouti_qam: That of Alamouti's; by default 16 beside 4-QAM (equal rates), else 64.
        clip_db: The waveform is clipped this far above its r.m.s. value.
        period_s: The period is the whole number of frames nearest to this that suits the AWG.
        granularity: The period's length is a multiple of this many samples.
    """

    sample_rate_hz: float = Field(default=12e9, ge=1e8, le=3e11)
    iq: bool = False
    fft_size: int = Field(default=256, ge=32, le=4096)
    cyclic_prefix: int = Field(default=18, ge=2)
    data_subcarriers: int | tuple[int, ...] = 194
    pilot_subcarriers: int | tuple[int, ...] = 10
    dc_guard: int = Field(default=0, ge=0)
    training_symbols: int = Field(default=2, ge=2, multiple_of=2)
    frame_symbols: int = Field(default=64, le=1024, multiple_of=2)
    schemes: tuple[str, ...] = Field(default=CODE_NAMES, min_length=1)
    qam: Literal[4, 16, 64] = 4
    alamouti_qam: Literal[4, 16, 64, 256] | None = None
    clip_db: float = Field(default=12.0, ge=3, le=100)
    period_s: float = Field(default=20e-6, gt=0, le=2e-3)
    granularity: int = Field(default=64, ge=1, le=4096)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cyclic_prefix > self.fft_size // 2:
            raise ValueError(f"cyclic_prefix {self.cyclic_prefix} is over half of fft_size")
        if self.frame_symbols < self.training_symbols + 6:
            raise ValueError("frame_symbols must exceed training_symbols by at least 6")
        if len(set(self.schemes)) < len(self.schemes):
            raise ValueError(f"schemes names one twice: {', '.join(self.schemes)}")
        data, pilots = self.subcarrier_map()
        used = np.concatenate([data, pilots])
        if len(np.unique(used)) < len(used) or not used.all():
            raise ValueError("a subcarrier is used twice, or is 0 (where the carrier leaks)")
        if 2 * np.abs(used).max() >= self.fft_size:
            raise ValueError(
                f"subcarrier {np.abs(used).max()} does not fit an fft_size of {self.fft_size}; "
                "set data_subcarriers and pilot_subcarriers to match"
            )
        if len(used) < _FEWEST_SUBCARRIERS or len(pilots) < 2:
            raise ValueError(f"at least {_FEWEST_SUBCARRIERS} subcarriers and 2 pilots are needed")
        if np.count_nonzero(self.independent(data)) < len(self.schemes):
            raise ValueError("there are fewer data subcarriers than schemes")
        return self

    @property
    def frames(self) -> int:
        """Frames in a period."""
        frame = self.frame_symbols * (self.fft_size + self.cyclic_prefix)
        step = self.granularity // math.gcd(frame, self.granularity)
        return step * max(1, round(self.period_s * self.sample_rate_hz / (frame * step)))

    def independent(self, subcarriers: Integer) -> Integer:
        """Those of `subcarriers` that are not merely another's mirror."""
        return subcarriers if self.iq else subcarriers[subcarriers > 0]

    def subcarrier_map(self) -> tuple[Integer, Integer]:
        """The data and the pilot subcarriers of both sidebands, each ascending."""
        data, pilots = self.data_subcarriers, self.pilot_subcarriers
        for count in (data, pilots):
            if isinstance(count, int) and (count % 2 or not 0 < count < 8192):
                raise ValueError(f"a count of subcarriers must be even and positive, got {count}")
        if not isinstance(data, int):
            if isinstance(pilots, int):
                raise ValueError("with data_subcarriers as a list, list pilot_subcarriers too")
            return self._listed(data), self._listed(pilots)
        if isinstance(pilots, int):
            side = (data + pilots) // 2
            places = self.dc_guard + np.ceil((np.arange(pilots // 2) + 0.5) * side / (pilots // 2))
            pilots = tuple(int(sign * place) for place in places for sign in (-1, 1))
        listed = self._listed(pilots)
        outwards = np.arange(1, data + len(listed) + 1) + self.dc_guard
        free = np.stack([outwards, -outwards], axis=1).ravel()
        return np.sort(free[~np.isin(free, listed)][:data]), listed

    def _listed(self, indices: tuple[int, ...]) -> Integer:
        listed = np.array(indices, np.int64)
        return np.sort(listed) if self.iq else np.union1d(listed, -listed)

    def code(self, scheme: str) -> Code:
        """The code of one of `schemes`."""
        if scheme == "alamouti":
            return named_code(scheme, self.alamouti_qam or min(self.qam**2, 64))
        return named_code(scheme, self.qam)

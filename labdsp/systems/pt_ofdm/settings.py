"""The transmitter's settings. The defaults are the 1000 km loop experiment's frame."""

import math
from pathlib import PureWindowsPath
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from labdsp._settings import Settings
from labdsp._types import Integer
from labdsp.coding._search_plan import search_plan
from labdsp.coding.constellation import Constellation
from labdsp.coding.linear_detection import Detector
from labdsp.coding.pt_codes import BUILT_IN_CODES, CODE_NAMES, Code, named_code
from labdsp.errors import SettingsError
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.files import SettingsWithFiles
from labdsp.systems.period import GRANULARITY

_FEWEST_SUBCARRIERS = 24
_LAYERED = "silver"
_POWER_TOLERANCE = 0.01
"""A code file's mean power may be this far from 1: 0.04 dB, which allows for rounded entries."""


class ReceiverSettings(Settings):
    """The receiver's choices, which `process` may change.

    Attributes:
        detector: "ml" is maximum likelihood, "lmmse" is linear, and "sic" is LMMSE with successive
            cancellation. By default a scheme with a FEC for each layer takes "sic", and all others
            take "ml".

    Example:
        >>> from labdsp.settings import PtOfdmReceiver
        >>> settings = PtOfdmSettings(qam=64, receiver=PtOfdmReceiver(detector="sic"))
    """

    detector: Detector | None = None


class PtOfdmSettings(SettingsWithFiles):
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
        schemes: The codes that the data subcarriers take in turn: built-in names, or code files.
        qam: The constellation of the full-rate codes.
        alamouti_qam: That of Alamouti's; by default 16 beside 4-QAM (equal rates), else 64.
        non_uniform: The outer levels of the `qam` constellation over its innermost.
        fec: The error-correcting code of every scheme that has no codes for its layers.
        clip_db: The waveform is clipped this far above its r.m.s. value.
        period_s: The period is the whole number of frames nearest to this that suits the AWG.
        granularity: The period's length is a multiple of this many samples.
        first_layer_fec: The code of Silver's first two symbols, which are decoded first.
        second_layer_fec: That of its other two, which meet less interference and can carry more.
        receiver: The receiver's settings.

    Example:
        >>> settings = PtOfdmSettings(schemes=("uncoded", "silver"), qam=16, iq=True)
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
    non_uniform: float | tuple[float, ...] | None = None
    fec: FecSettings | None = None
    clip_db: float = Field(default=12.0, ge=3, le=100)
    period_s: float = Field(default=20e-6, gt=0, le=2e-3)
    granularity: int = Field(default=GRANULARITY, ge=1, le=4096)
    first_layer_fec: FecSettings | None = None
    second_layer_fec: FecSettings | None = None
    receiver: ReceiverSettings = ReceiverSettings()

    @field_validator("schemes")
    @classmethod
    def _in_any_case(cls, schemes: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(each.lower() if each.lower() in BUILT_IN_CODES else each for each in schemes)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cyclic_prefix > self.fft_size // 2:
            raise ValueError(f"cyclic_prefix {self.cyclic_prefix} is over half of fft_size")
        if self.frame_symbols < self.training_symbols + 6:
            raise ValueError("frame_symbols must exceed training_symbols by at least 6")
        if len(self.scheme_names) < len(self.schemes):
            raise ValueError(f"schemes names one twice: {', '.join(self.schemes)}")
        if not all(name.strip(". ") for name in self.scheme_names):
            raise ValueError(f"each of schemes needs a name, got {list(self.schemes)}")
        if (self.first_layer_fec is None) != (self.second_layer_fec is None):
            raise ValueError("first_layer_fec and second_layer_fec must be given together")
        if self.first_layer_fec and _LAYERED not in self.schemes:
            raise ValueError("first_layer_fec is a code for the silver scheme: add that to schemes")
        if self.first_layer_fec and self.fec and len(self.schemes) == 1:
            raise ValueError(
                "fec has no scheme to protect, as silver's layers have their own codes"
            )
        if self.non_uniform is not None:
            points = len(self._constellation(self.qam).levels) ** 2
            if points != self.qam:
                raise ValueError(f"non_uniform describes {points} points, but qam is {self.qam}")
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

    @property
    def frame_codewords(self) -> int:
        """Codewords on a data subcarrier in a frame."""
        return (self.frame_symbols - self.training_symbols) // 2

    @property
    def codewords(self) -> int:
        """Codewords on a data subcarrier in a period."""
        return self.frames * self.frame_codewords

    @property
    def scheme_names(self) -> dict[str, str]:
        """Each of `schemes` by its name in results: a code file's stem, on any operating system."""
        return {
            PureWindowsPath(each).stem if _is_file(each) else each: each for each in self.schemes
        }

    def fec_keys(self, scheme: str) -> tuple[str, ...]:
        """The settings that hold a scheme's codes: none, `fec`, or one for each layer.

        Args:
            scheme: One of `scheme_names`.
        """
        if self.first_layer_fec and self.scheme_names[scheme] == _LAYERED:
            return ("first_layer_fec", "second_layer_fec")
        return ("fec",) if self.fec else ()

    def independent(self, subcarriers: Integer) -> Integer:
        """Those of `subcarriers` that are not merely another's mirror.

        Args:
            subcarriers: (subcarriers,), signed indices.
        """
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
        """The code of one of `schemes`.

        Args:
            scheme: A code's name, or a code file.
        """
        if _is_file(scheme):
            return self._users_code(scheme)
        order = self.alamouti_qam or min(self.qam**2, 64) if scheme == "alamouti" else self.qam
        return Code(named_code(scheme).generator, self._constellation(order))

    def _constellation(self, order: int) -> Constellation:
        if self.non_uniform is None or order != self.qam:
            return Constellation.qam(order)
        return Constellation.non_uniform(*np.atleast_1d(self.non_uniform))

    def _users_code(self, name: str) -> Code:
        """Refuses now what would make a capture unfair to other schemes, or undecodable."""
        code = Code(self.files().generator(name), self._constellation(self.qam))
        power = np.square(code.generator).sum() / len(code.generator)
        if abs(power - 1) > _POWER_TOLERANCE:
            raise SettingsError(
                f"{name} would be sent with {power:.3g} times the power of other schemes: "
                f"multiply its generator by {power**-0.5:.6g}"
            )
        try:
            search_plan(code)
        except SettingsError as error:
            raise SettingsError(f"{name}: {error}") from None
        return code


def _is_file(scheme: str) -> bool:
    return scheme.lower().endswith(".json")

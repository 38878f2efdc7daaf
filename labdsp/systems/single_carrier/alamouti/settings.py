"""The transmitter's settings, and those of the equaliser that go with them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from labdsp._settings import Settings
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.single_carrier.common import PulseSettings


class EqualiserSettings(Settings):
    """The joint equaliser and phase tracker.

    Attributes:
        taps: Of each filter, half a symbol apart.
        update: The phase learns from both outputs, or as published from the first.
        step: That of the taps.
        phase_step: That of the phase; by default the one that suits the record.

    Example:
        >>> from labdsp.settings import ScAlamoutiEqualiser, ScAlamoutiSettings
        >>> settings = ScAlamoutiSettings(equaliser=ScAlamoutiEqualiser(taps=31))
    """

    taps: int = Field(default=17, ge=1, le=255)
    update: Literal["both-outputs", "published"] = "both-outputs"
    step: float = Field(default=3e-4, gt=0, le=0.02)
    phase_step: float | None = Field(default=None, gt=0, le=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.taps % 2 == 0:
            raise ValueError(f"taps must be odd, got {self.taps}")
        return self


class ScAlamoutiSettings(PulseSettings):
    """One period: training, then the payload with single known pairs in it.

    Attributes:
        symbol_rate_hz: The symbol rate on each polarization.
        roll_off: The roll-off of the root-raised-cosine pulses.
        sample_rate_hz: The AWG's rate. By default it is twice the symbol rate.
        pairs: Alamouti pairs in a period, of two symbol slots each.
        training_pairs: Those of them that start it and are known.
        known_pair_spacing: One pair in this many is known too; 0 for none, as in the paper.
        equaliser: The receiver's settings.
        fec: The error-correcting code.

    Example:
        >>> settings = ScAlamoutiSettings(symbol_rate_hz=4e9, known_pair_spacing=32)
    """

    pairs: int = Field(default=16_384, le=1 << 21)
    training_pairs: int = Field(default=1024, ge=512)
    known_pair_spacing: int = Field(default=64, ge=0)
    equaliser: EqualiserSettings = EqualiserSettings()
    fec: FecSettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pairs < self.training_pairs + 1024:
            raise ValueError("pairs must exceed training_pairs by at least 1024")
        if self.known_pair_spacing == 1:
            raise ValueError("known_pair_spacing = 1 leaves no payload; 0 turns known pairs off")
        return self

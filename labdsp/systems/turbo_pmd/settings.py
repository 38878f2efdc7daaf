"""What is sent, and how it is to be decoded."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from labdsp._settings import Settings, written_as
from labdsp.coding.convolutional import RecursiveCode
from labdsp.coding.trellis import MaxStar
from labdsp.dsp.chi_square import MOST_DEGREES
from labdsp.dsp.turbo import Detector
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.files import SettingsWithFiles

MOST_CHANNEL_MEMORY = 5
_TRAINING_PER_LEVEL = 64
_Octal = Annotated[
    str, Field(coerce_numbers_to_str=True), written_as("[0-7]{1,3}", "1 to 3 octal digits")
]


class ReceiverSettings(Settings):
    """The decoder's choices, which travel with the transmit file.

    Attributes:
        memory: How many earlier bits the channel table holds.
        degrees: Of freedom of the noise.
        sampling: At the centre of the pulse, as published, or at the phase that detects best.
        detector: The equaliser in the turbo loop.
        max_star: How BCJR adds probabilities, in the equaliser and the decoder.
        iterations: The most that a block gets.

    Example:
        >>> from labdsp.settings import TurboPmdReceiver, TurboPmdSettings
        >>> settings = TurboPmdSettings(receiver=TurboPmdReceiver(iterations=10))
    """

    memory: int = Field(default=2, ge=1, le=MOST_CHANNEL_MEMORY)
    degrees: float = Field(default=12.0, ge=2, le=MOST_DEGREES)
    sampling: Literal["centre", "best"] = "centre"
    detector: Detector = "bcjr"
    max_star: MaxStar = "exact"
    iterations: int = Field(default=30, ge=1, le=1000)


class TurboPmdSettings(SettingsWithFiles):
    """One period: training bits, then one interleaved and precoded block of the code.

    Attributes:
        information_rate_bps: The line rate is this over the convolutional code's rate.
        coded: False sends the data as they are, with no interleaver and no precoder.
        group_bits: K: one parity bit follows every K data bits.
        feedback: The code's polynomial in octal digits, with D^0 most significant.
        feed_forward: Likewise.
        block_bits: The interleaver's size, rounded down to whole groups.
        precoder: Whether 1/(1 + D) follows the interleaver.
        doping_period: Only every so many line bits are the precoder's output.
        training_bits: At least so many start the period.
        fec: An outermost code, such as Reed-Solomon.
        receiver: The decoder's choices.

    Example:
        >>> settings = TurboPmdSettings(information_rate_bps=5e9, block_bits=20_000)
    """

    information_rate_bps: float = Field(default=10e9, ge=1e6, le=1e12)
    coded: bool = True
    group_bits: int = Field(default=9, ge=1, le=255)
    feedback: _Octal = "13"
    feed_forward: _Octal = "15"
    block_bits: int = Field(default=100_000, ge=1024, le=1 << 20)
    precoder: bool = True
    doping_period: int = Field(default=1, ge=1, le=1 << 20)
    training_bits: int = Field(default=4096, ge=1024, le=1 << 20)
    fec: FecSettings | None = None
    receiver: ReceiverSettings = ReceiverSettings()

    @model_validator(mode="after")
    def _check(self) -> Self:
        precoded = self.code is not None and self.precoder
        if self.doping_period > 1 and not precoded:
            raise ValueError("doping_period needs the precoder, and so coded = true")
        if precoded and self.receiver.detector == "threshold":
            raise ValueError(
                "the threshold detector cannot undo the precoder: set precoder = false"
            )
        if self.training_bits < (least := _TRAINING_PER_LEVEL * 2 << self.receiver.memory):
            raise ValueError(f"this receiver.memory needs training_bits of {least} or more")
        return self

    @property
    def code(self) -> RecursiveCode | None:
        """The convolutional code, if there is one."""
        if not self.coded:
            return None
        return RecursiveCode(int(self.feedback, 8), int(self.feed_forward, 8), self.group_bits)

    @property
    def code_rate(self) -> float:
        """That of the convolutional code, or 1."""
        return self.code.rate if self.code else 1.0

    @property
    def line_rate_bps(self) -> float:
        """Also the AWG's rate."""
        return self.information_rate_bps / self.code_rate

    @property
    def data_bits(self) -> int:
        """Those of one block."""
        if not self.coded:
            return self.block_bits
        return self.block_bits // (self.group_bits + 1) * self.group_bits

    @property
    def line_bits(self) -> int:
        """Those of one block."""
        return round(self.data_bits / self.code_rate)

    def warnings(self) -> list[str]:
        """What is allowed but unwise."""
        if not (self.code and self.code.hides_single_errors):
            return []
        return [
            f"the feedback {self.feedback} has the period {self.code.feedback_period}, so with "
            f"group_bits = {self.group_bits} the parity bits miss some single errors, which "
            "raises the error floor: choose a group_bits with no factor in common with the period"
        ]

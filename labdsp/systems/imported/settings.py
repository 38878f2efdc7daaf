"""What an operator may say of an imported OFDM frame."""

from pydantic import Field, field_validator

from labdsp._settings import Settings
from labdsp.coding.points import named_points


class FrameSettings(Settings):
    """The keys of `frame.toml`. Whatever is left out is found in the samples.

    Attributes:
        fft_size: Samples in a symbol, without its prefix, before or after any oversampling.
        cyclic_prefix: Samples in the prefix, likewise.
        frame_symbols: Symbols in a frame, training included.
        training_symbols: How many symbols at the start of each frame are known.
        pilot_subcarriers: Signed indices. In a real waveform each stands for its mirror too.
        data_subcarriers: Likewise. Whatever else is sent is then ignored.
        constellation: That of every data subcarrier, such as "16qam".
        y_delay_s: Y is a copy of X, this much later, as made by splitting one modulator's light.

    Example:
        >>> frame = FrameSettings(training_symbols=4, pilot_subcarriers=(-21, -7, 7, 21))
    """

    fft_size: int | None = Field(default=None, ge=16, le=1 << 16)
    cyclic_prefix: int | None = Field(default=None, ge=0)
    frame_symbols: int | None = Field(default=None, ge=2)
    training_symbols: int | None = Field(default=None, ge=1)
    pilot_subcarriers: tuple[int, ...] | None = None
    data_subcarriers: tuple[int, ...] | None = Field(default=None, min_length=4)
    constellation: str | None = None
    y_delay_s: float | None = Field(default=None, gt=0)

    @field_validator("constellation")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        return name and named_points(name).name

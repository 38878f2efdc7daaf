"""What an operator may say of an imported OFDM frame."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from labdsp.coding.points import named_points
from labdsp.systems.files import SettingsWithFiles


class FrameSettings(SettingsWithFiles):
    """The keys of `frame.toml`. Whatever is left out is found in the samples.

    Attributes:
        fft_size: Samples in a symbol, without its prefix, before or after any oversampling.
        cyclic_prefix: Samples in the prefix, likewise.
        frame_symbols: Symbols in a frame, training included.
        training_symbols: How many symbols at the start of each frame are known. With 0, the first
            data symbols serve as training and are not counted.
        pilot_subcarriers: Signed indices. In a real waveform each stands for its mirror too.
        data_subcarriers: Likewise. Whatever else is sent is then ignored.
        constellation: That of every data subcarrier, such as "16qam".
        y_delay_s: Y is a copy of X, this much later, as made by splitting one modulator's light.
        carrier_hz: The digital carrier that the signal was moved to. Subcarriers count from it.
        dft_blocks: Into how many equal blocks the data subcarriers are divided, each spread by
            one DFT; 0 for no spreading.
        payload_known: Whether the record carries the waveform's data. If not, there is no BER.
        symbol_starts: The first sample of each symbol's prefix, counted from 0; or a file of them.
        grid: A file with the cells that were sent, one row a symbol. "tx.mat:name" picks a
            variable. Two polarizations take two files.
        labels: Likewise, each data cell's bits as a whole number, and -1 in every other cell.

    Example:
        >>> frame = FrameSettings(training_symbols=4, pilot_subcarriers=(-21, -7, 7, 21))
    """

    fft_size: int | None = Field(default=None, ge=16, le=1 << 16)
    cyclic_prefix: int | None = Field(default=None, ge=0)
    frame_symbols: int | None = Field(default=None, ge=2)
    training_symbols: int | None = Field(default=None, ge=0)
    pilot_subcarriers: tuple[int, ...] | None = None
    data_subcarriers: tuple[int, ...] | None = Field(default=None, min_length=4)
    constellation: str | None = None
    y_delay_s: float | None = Field(default=None, gt=0)
    carrier_hz: float | None = None
    dft_blocks: int | None = Field(default=None, ge=0, le=64)
    payload_known: bool = True
    symbol_starts: tuple[int, ...] | str | None = None
    grid: tuple[str, ...] | None = Field(default=None, min_length=1, max_length=2)
    labels: tuple[str, ...] | None = Field(default=None, min_length=1, max_length=2)

    @field_validator("constellation")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        return name and named_points(name).name

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_laid_out and (self.fft_size is None or self.cyclic_prefix is None):
            raise ValueError(
                "symbol_starts and grid need fft_size and cyclic_prefix, in the waveform's samples"
            )
        if self.labels and len(self.labels) != len(self.grid or ()):
            raise ValueError("labels needs grid, with as many files")
        if self.fft_size and (self.cyclic_prefix or 0) > self.fft_size:
            raise ValueError("cyclic_prefix cannot be longer than fft_size")
        if both := set(self.pilot_subcarriers or ()) & set(self.data_subcarriers or ()):
            raise ValueError(f"{min(both)} is in pilot_subcarriers and in data_subcarriers")
        return self

    @property
    def is_laid_out(self) -> bool:
        """Whether the symbols' places are stated, so that they are not sought."""
        return self.symbol_starts is not None or self.grid is not None

    def advice(self, *keys: str) -> str:
        """The end of a refusal. It asks for those of `keys` that are not given, or for the grid.

        Args:
            keys: Those that could help.

        >>> FrameSettings(fft_size=64).advice("fft_size", "constellation")
        'Give constellation, or describe the frame outright with symbol_starts and grid'
        """
        wanted = " and ".join(key for key in keys if getattr(self, key) is None)
        outright = "the frame outright with " + "symbol_starts and " * (not self.symbol_starts)
        return (
            f"Give {wanted}, or describe {outright}grid" if wanted else f"Describe {outright}grid"
        )

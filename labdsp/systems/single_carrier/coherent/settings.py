"""The symbols that are sent, and the settings of the equaliser that go with them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from labdsp._settings import Settings
from labdsp.systems.single_carrier.common import PulseSettings

NAME = "sc-coherent"
LEAST_SYMBOLS, MOST_SYMBOLS = 1024, 1 << 22


class SymbolFile(Settings):
    """Where one or both polarizations' symbols are.

    Attributes:
        file: A MATLAB, numpy or text file of complex symbols, or of their real parts.
        imaginary_file: That of their imaginary parts.
        variable: The array's name, where a file holds several.
    """

    file: str = Field(min_length=1)
    imaginary_file: str | None = Field(default=None, min_length=1)
    variable: str | None = None


class EqualiserSettings(Settings):
    """The 2x2 equaliser and the carrier recovery.

    Attributes:
        taps: Of each filter, half a symbol apart.
        step: That of the taps.
        training_symbols: How many symbols teach the receiver, after which it follows its own
            decisions. By default all do, and the result is data-aided.
    """

    taps: int = Field(default=61, ge=1, le=255)
    step: float = Field(default=2e-4, ge=0, le=0.01)
    training_symbols: int | None = Field(default=None, ge=LEAST_SYMBOLS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.taps % 2 == 0:
            raise ValueError(f"taps must be odd, got {self.taps}")
        return self


class ScCoherentSettings(PulseSettings):
    """One period of square QAM, from files or at random.

    Attributes:
        symbols: The files, X first.
        order: The number of points, for random symbols.
        period_symbols: How many of them, on each of two polarizations.
        equaliser: The receiver's settings.
    """

    symbols: tuple[SymbolFile, ...] = Field(default=(), max_length=2)
    order: Literal[4, 16, 64, 256] = 4
    period_symbols: int = Field(default=32_768, ge=LEAST_SYMBOLS, le=MOST_SYMBOLS)
    equaliser: EqualiserSettings = EqualiserSettings()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.symbols and (stray := {"order", "period_symbols"} & self.model_fields_set):
            raise ValueError(f"{min(stray)} is for random symbols, and these come from files")
        if self.symbols and "symbol_rate_hz" not in self.model_fields_set:
            raise ValueError("symbols from files need their symbol_rate_hz")
        return self

"""The symbols that are sent, and the settings of the equaliser that go with them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labdsp._settings import Settings
from labdsp.coding.points import Points, given_points, named_points
from labdsp.errors import SettingsError
from labdsp.systems.single_carrier.common import PulseSettings

NAME = "sc-coherent"
LEAST_SYMBOLS, MOST_SYMBOLS = 1024, 1 << 22

_Span = Annotated[tuple[int, ...], Field(min_length=2, max_length=3)]


class SymbolFile(Settings):
    """Where one or both polarizations' symbols are.

    Attributes:
        file: A MATLAB, numpy or text file of symbols or of their real parts. With a
            constellation, it may hold bits or labels.
        imaginary_file: That of their imaginary parts.
        variable: The array's name, where a file holds several.
        column: Which one of the array to take, from 1; by default all.

    Example:
        >>> x = SymbolFile(file="sent.mat", variable="symbols", column=1)
        >>> settings = ScCoherentSettings(symbols=(x,), symbol_rate_hz=32e9)
    """

    file: str = Field(min_length=1)
    imaginary_file: str | None = Field(default=None, min_length=1)
    variable: str | None = None
    column: int | None = Field(default=None, ge=1)


class EqualiserSettings(Settings):
    """The 2x2 equaliser and the carrier recovery.

    Attributes:
        taps: Of each filter, half a symbol apart, or a whole one if the samples are.
        step: That of the taps.
        track: Whether the step is raised where the channel changes.
        widely_linear: Whether the transmitter's IQ imbalance and skew are undone too.
        training_symbols: How many symbols teach the receiver, after which it follows its own
            decisions. By default all do, and the result is data-aided.

    Example:
        >>> from labdsp.settings import ScCoherentEqualiser
        >>> equaliser = ScCoherentEqualiser(taps=31, widely_linear=True)
    """

    taps: int = Field(default=61, ge=1, le=255)
    step: float = Field(default=2e-4, ge=0, le=0.01)
    track: bool = True
    widely_linear: bool = False
    training_symbols: int | None = Field(default=None, ge=LEAST_SYMBOLS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.taps % 2 == 0:
            raise ValueError(f"taps must be odd, got {self.taps}")
        return self


class ScCoherentSettings(PulseSettings):
    """One period of symbols: from files, from a PRBS, at random, or unknown.

    Attributes:
        symbol_rate_hz: The symbol rate on each polarization.
        roll_off: The roll-off of the root-raised-cosine pulses.
        sample_rate_hz: The AWG's rate. By default it is twice the symbol rate.
        symbols: The files, X first.
        prbs: The name of the bit pattern, such as "prbs15", in place of files.
        blind: Whether the symbols are unknown, so that only the constellation is given.
        constellation: A name such as "16qam", or two for X and Y. For symbols in files it is
            found if not given.
        points: The constellation as pairs of I and Q, in place of a name.
        labels: Each point's bits as a number; by default its index.
        uncounted: Further symbols that are not data, as [start, stop] or [start, stop, step].
        carrier_hz: The subcarrier's frequency in a record of one real lane.
        order: The number of points of random square QAM.
        period_symbols: How many random symbols, on each of two polarizations.
        equaliser: The receiver's settings.

    Example:
        >>> settings = ScCoherentSettings(symbol_rate_hz=32e9, prbs="prbs15", constellation="16qam")
    """

    symbols: tuple[SymbolFile, ...] = Field(default=(), max_length=2)
    prbs: str | None = None
    blind: bool = False
    constellation: tuple[str, ...] = Field(default=(), max_length=2)
    points: tuple[tuple[float, float], ...] = ()
    labels: tuple[int, ...] = ()
    uncounted: tuple[_Span, ...] = ()
    carrier_hz: float | None = Field(default=None, ge=0, le=1e14)
    order: Literal[4, 16, 64, 256] = 4
    period_symbols: int = Field(default=32_768, ge=LEAST_SYMBOLS, le=MOST_SYMBOLS)
    equaliser: EqualiserSettings = EqualiserSettings()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.symbols and (stray := {"order", "period_symbols"} & self.model_fields_set):
            raise ValueError(f"{min(stray)} is for random symbols, and these come from files")
        if self.symbols and "symbol_rate_hz" not in self.model_fields_set:
            raise ValueError("symbols from files need their symbol_rate_hz")
        if bool(self.symbols) + bool(self.prbs) + self.blind > 1:
            raise ValueError("give only one of symbols, prbs and blind")
        if (self.points and self.constellation) or (self.labels and not self.points):
            raise ValueError("give the constellation by its name, or as points with their labels")
        if any(each[2:] == (0,) for each in self.uncounted):
            raise ValueError("a step in uncounted cannot be zero")
        try:
            given = self.constellations()
        except SettingsError as error:
            raise ValueError(str(error)) from None
        if (self.prbs or self.blind) and len(given) != 1:
            raise ValueError("blind decoding and a PRBS need one constellation, such as '16qam'")
        return self

    def constellations(self) -> list[Points]:
        """None, one for both polarizations, or one for each."""
        if self.points:
            return [given_points([complex(*each) for each in self.points], self.labels or None)]
        return [named_points(name) for name in self.constellation]

    def as_stored(self) -> dict[str, Any]:
        """As JSON values: the pulses and the first equaliser keys in full, the rest where given."""
        values = self.model_dump(mode="json", exclude_defaults=True)
        values |= self.model_dump(mode="json", include={*PulseSettings.model_fields, "symbols"})
        always = self.equaliser.model_dump(include={"taps", "step", "training_symbols"})
        values["equaliser"] = values.get("equaliser", {}) | always
        random = {"order": self.order, "period_symbols": self.period_symbols}
        return values if self.symbols else values | random

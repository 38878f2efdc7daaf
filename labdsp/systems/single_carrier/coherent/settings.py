"""The symbols that are sent, and the settings of the equaliser that go with them."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labdsp._settings import Settings
from labdsp.coding.points import Points, given_points, named_points
from labdsp.errors import SettingsError
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.single_carrier.common import PulseSettings

NAME = "sc-coherent"
LEAST_SYMBOLS, MOST_SYMBOLS = 1024, 1 << 22
FRAME_SYMBOLS = 32_768
FRAMING_KEYS = (
    *("schemes", "alamouti_qam", "subcarriers", "subcarrier_spacing_hz"),
    *("entropy", "pilot_spacing", "header_symbols", "fec"),
)
_NEEDS = {
    "alamouti_qam": "schemes",
    "subcarrier_spacing_hz": "subcarriers",
    "header_symbols": "pilot_spacing",
}

_Span = Annotated[tuple[int, ...], Field(min_length=2, max_length=3)]


_KINDS_OF_KEYS = {
    "feedback_taps": ("dfe",),
    "memory_symbols": ("mlse",),
    **dict.fromkeys(("quadratic_symbols", "cubic_symbols"), ("volterra", "dfe", "mlse")),
}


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
    """The equaliser and the carrier recovery.

    Attributes:
        kind: "linear"; or for direct detection "dfe" (decision feedback), "volterra", or "mlse"
            (sequence estimation on a trellis).
        feedback_taps: The earlier decisions that "dfe" feeds back; by default 8.
        memory_symbols: The earlier symbols in a state of "mlse"; by default 4 bits of them.
        quadratic_symbols: So many symbols give all products of two samples; by default 7 for
            "volterra", and none for "dfe" and "mlse".
        cubic_symbols: Likewise for products of three; by default 7 for "volterra".
        taps: Of each filter, half a symbol apart, or a whole one if the samples are.
        step: That of the taps.
        track: Whether the step is raised where the channel changes.
        widely_linear: Whether the transmitter's IQ imbalance and skew are undone too.
        training_symbols: How many symbols teach the receiver, after which it follows its own
            decisions. By default all do, and the result is data-aided.
        data_aided: Whether a signal with pilots is decoded with all its sent symbols known, in
            place of only its header and its pilots.

    Example:
        >>> from labdsp.settings import ScCoherentEqualiser
        >>> equaliser = ScCoherentEqualiser(taps=31, widely_linear=True)
    """

    kind: Literal["linear", "dfe", "volterra", "mlse"] = "linear"
    feedback_taps: int | None = Field(default=None, ge=1, le=64)
    memory_symbols: int | None = Field(default=None, ge=1, le=8)
    quadratic_symbols: int | None = Field(default=None, ge=0, le=31)
    cubic_symbols: int | None = Field(default=None, ge=0, le=11)
    taps: int = Field(default=61, ge=1, le=255)
    step: float = Field(default=2e-4, ge=0, le=0.01)
    track: bool = True
    widely_linear: bool = False
    training_symbols: int | None = Field(default=None, ge=LEAST_SYMBOLS)
    data_aided: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, kinds in _KINDS_OF_KEYS.items():
            if getattr(self, key) is not None and self.kind not in kinds:
                raise ValueError(f"{key} needs the kind {' or '.join(map(repr, kinds))}")
        if self.taps % 2 == 0:
            raise ValueError(f"taps must be odd, got {self.taps}")
        if self.data_aided and self.training_symbols:
            raise ValueError("data_aided contradicts training_symbols")
        return self


class ScCoherentSettings(PulseSettings):
    """One period of symbols: from files, from a PRBS, at random, or unknown.

    Attributes:
        symbol_rate_hz: The symbol rate on each polarization.
        roll_off: The roll-off of the root-raised-cosine pulses.
        sample_rate_hz: The AWG's rate. By default it is twice the symbol rate.
        symbols: The files, X first; with subcarriers, X and Y of each from the lowest up.
        prbs: The name of the bit pattern, such as "prbs15", in place of files.
        blind: Whether the symbols are unknown, so that only the constellation is given.
        constellation: A name such as "16qam", or two for X and Y. For symbols in files it is
            found if not given.
        outputs: The AWG's: by default 1 for one stream of PAM or on-off keying, and else 4.
        points: The constellation as pairs of I and Q, in place of a name.
        labels: Each point's bits as a number; by default its index.
        uncounted: Further symbols that are not data, as [start, stop] or [start, stop, step].
        carrier_hz: The subcarrier's frequency in a record of one real lane. In a coherent record,
            roughly where the signal lies against the local oscillator, above it or below.
        order: The number of points of random square QAM.
        period_symbols: How many random symbols, on each of two polarizations.
        schemes: Polarization-time codes that take turns in time: built-in names, or code files.
        alamouti_qam: The constellation of Alamouti's; by default 16 beside 4-QAM, else 64.
        subcarriers: How many digital subcarriers. `symbol_rate_hz` is then that of one.
        subcarrier_spacing_hz: By default they just touch.
        entropy: Shapes square QAM to this many bits a symbol, on one polarization.
        pilot_spacing: One symbol in so many is a pilot, and the receiver knows only those.
        header_symbols: With pilots, the known symbols that start each 32,768.
        fec: The error-correcting code of each polarization, or of each scheme.
        equaliser: The receiver's settings.

    Example:
        >>> settings = ScCoherentSettings(symbol_rate_hz=32e9, prbs="prbs15", constellation="16qam")
    """

    symbols: tuple[SymbolFile, ...] = ()
    prbs: str | None = None
    blind: bool = False
    constellation: tuple[str, ...] = Field(default=(), max_length=2)
    outputs: Literal[1, 4] | None = None
    points: tuple[tuple[float, float], ...] = ()
    labels: tuple[int, ...] = ()
    uncounted: tuple[_Span, ...] = ()
    carrier_hz: float | None = Field(default=None, ge=-1e14, le=1e14)
    order: Literal[4, 16, 64, 256] = 4
    period_symbols: int = Field(default=32_768, ge=LEAST_SYMBOLS, le=MOST_SYMBOLS)
    schemes: tuple[str, ...] = ()
    alamouti_qam: Literal[4, 16, 64, 256] | None = None
    subcarriers: int = Field(default=1, ge=1, le=64)
    subcarrier_spacing_hz: float | None = Field(default=None, gt=0, le=1e13)
    entropy: float | None = None
    pilot_spacing: int | None = Field(default=None, ge=2, le=256)
    header_symbols: int = Field(default=512, ge=0, le=FRAME_SYMBOLS // 2)
    fec: FecSettings | None = None
    equaliser: EqualiserSettings = EqualiserSettings()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.symbols and (stray := {"order", "period_symbols"} & self.model_fields_set):
            raise ValueError(f"{min(stray)} is for random symbols, and these come from files")
        if len(self.symbols) > 2 * self.subcarriers:
            raise ValueError(f"symbols takes at most {2 * self.subcarriers} files")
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

    @model_validator(mode="after")
    def _check_framing(self) -> Self:
        given = [x for x in FRAMING_KEYS if getattr(self, x) != type(self).model_fields[x].default]
        if not given:
            return self
        for key, needed in _NEEDS.items():
            if key in given and needed not in given:
                raise ValueError(f"{key} has no effect without {needed}")
        if self.blind:
            raise ValueError(
                f"{given[0]} needs the sent symbols; blindly, decode one subcarrier by carrier_hz"
            )
        made = [x for x in ("schemes", "entropy", "fec", "header_symbols") if x in given]
        if made and (self.symbols or self.prbs):
            raise ValueError(f"{made[0]} is for random symbols, and these are given")
        if self.prbs and self.subcarriers > 1:
            raise ValueError("subcarriers need different symbols, so one prbs cannot serve")
        is_direct = self.outputs == 1 or self.equaliser.kind != "linear"
        if is_direct or any(each.is_real for each in self.constellations()):
            raise ValueError(f"{given[0]} is for QAM or PSK, and not for PAM or its equalisers")
        if self.spacing_hz < self.symbol_rate_hz:
            raise ValueError("subcarrier_spacing_hz must be at least symbol_rate_hz, that of one")
        if self.equaliser.training_symbols and self.is_joint and not self.pilot_spacing:
            raise ValueError(
                "codes and subcarriers are not decoded by decisions (equaliser.training_symbols): "
                "set pilot_spacing for a receiver that does not know the payload"
            )
        self._check_payload()
        return self

    def _check_payload(self) -> None:
        order = self.square_order
        if self.schemes and self.entropy is not None:
            raise ValueError("schemes are detected as evenly used points, so leave entropy out")
        if self.schemes and order not in (4, 16, 64):
            raise ValueError("schemes need square QAM with an order of 4, 16 or 64")
        if self.entropy is not None and not (order and 2 < self.entropy <= math.log2(order)):
            raise ValueError(
                f"an entropy of {self.entropy:g} needs square QAM of an order of 16 or more, and "
                "must lie above 2 and up to log2(order), in bits a symbol on one polarization"
            )

    @property
    def square_order(self) -> int | None:
        """The number of points, if random symbols are square QAM on both polarizations."""
        names = {each.name for each in self.constellations()} or {f"{self.order}qam"}
        return next((4**n for n in range(1, 6) if names == {f"{4**n}qam"}), None)

    @property
    def is_joint(self) -> bool:
        """Whether codes, subcarriers or pilots call for the joint receiver."""
        return bool(self.schemes or self.subcarriers > 1 or self.pilot_spacing)

    @property
    def is_composed(self) -> bool:
        """Whether labdsp lays the period out itself, and stores what each symbol is."""
        is_random = not (self.symbols or self.prbs or self.blind)
        return is_random and (self.is_joint or self.entropy is not None or self.fec is not None)

    @property
    def spacing_hz(self) -> float:
        """`subcarrier_spacing_hz`, or its default."""
        return self.subcarrier_spacing_hz or (1 + self.roll_off) * self.symbol_rate_hz

    @property
    def bandwidth_hz(self) -> float:
        """From the lowest subcarrier's edge to the highest one's."""
        return super().bandwidth_hz + (self.subcarriers - 1) * self.spacing_hz

    @property
    def awg_rate_hz(self) -> float:
        """`sample_rate_hz`; by default twice the sum of the symbol rates, or more if need be."""
        needed = math.ceil(self.bandwidth_hz / self.symbol_rate_hz)
        return self.sample_rate_hz or max(2 * self.subcarriers, needed) * self.symbol_rate_hz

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

"""What the single-carrier systems share: their pulses, their waveform and their front end."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from labdsp._refusals import TooShortError, UnusableError
from labdsp._types import Complex, Mask, Real
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.pulses import shape_periodic, shape_subcarriers
from labdsp.dsp.single_carrier.record import LEAST_SYMBOLS, Record
from labdsp.dsp.single_carrier.sampling import Acquired
from labdsp.errors import SettingsError
from labdsp.frontend.fibre import Optics
from labdsp.frontend.lanes import RawLanes, select_lanes
from labdsp.frontend.power import may_hide_nearer_channel
from labdsp.frontend.residual import Doubt
from labdsp.frontend.template import Template
from labdsp.records import COHERENT_LANES, Capture, Reference, Transmission
from labdsp.systems.files import SettingsWithFiles
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.period import MOST_SAMPLES, repeats_needed
from labdsp.systems.receiver import Sizes
from labdsp.systems.result import Panel

_MARKER_SYMBOLS = 64
_PLOTTED_POINTS = 4000
_PROBE_SYMBOLS = 512
_NEEDED_SKIRTS = 0.2
_DISPERSION_ERROR_SYMBOLS = 2
"""The search may leave this much delay spread to the equaliser."""
_PIECE_SYMBOLS, _PIECE_SAMPLES, _SHORTEST_PIECE = 1 << 19, 1 << 21, 1 << 14


class PulseSettings(SettingsWithFiles):
    """Symbols on root-raised-cosine pulses.

    Attributes:
        symbol_rate_hz: On each polarization.
        roll_off: That of the pulses.
        sample_rate_hz: The AWG's; by default twice the symbol rate.

    Example:
        >>> PulseSettings(symbol_rate_hz=32e9).awg_rate_hz / 1e9
        64.0
    """

    symbol_rate_hz: float = Field(default=6e9, ge=1e3, le=1e13)
    roll_off: float = Field(default=0.1, ge=0, le=1)
    sample_rate_hz: float | None = Field(default=None, gt=0, le=1e14)

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.awg_rate_hz < (least_hz := self.bandwidth_hz):
            raise ValueError(f"these pulses need a sample_rate_hz of at least {least_hz:g}")
        return self

    @property
    def bandwidth_hz(self) -> float:
        """The width of the signal."""
        return (1 + self.roll_off) * self.symbol_rate_hz

    @property
    def awg_rate_hz(self) -> float:
        """`sample_rate_hz`, or its default."""
        return self.sample_rate_hz or 2 * self.symbol_rate_hz


def modulate(
    symbols: Complex, settings: PulseSettings, reference: Reference, cycles: Sequence[int] = (0,)
) -> Transmission:
    """Four outputs from (2, symbols), which are repeated until the length suits an AWG.

    Subcarriers have two rows each, and turn by their `cycles` in a period.
    """
    ratio = Fraction(settings.awg_rate_hz / settings.symbol_rate_hz).limit_denominator(1 << 20)
    once = ratio * symbols.shape[1]
    repeats = repeats_needed(once)
    samples = int(repeats * once)
    if samples > MOST_SAMPLES:
        raise SettingsError(
            f"{symbols.shape[1]} symbols of {float(ratio):g} samples make a seamless period only "
            f"after {samples:,} samples, and {MOST_SAMPLES:,} are allowed: "
            "use fewer symbols, or rates in a simpler ratio"
        )
    # So many repeats are already a whole number of samples, and a shorter transform is faster.
    least = once.denominator
    rows = np.tile(symbols, least).reshape(len(cycles), 2, -1)
    field = shape_subcarriers(rows, once.numerator, settings.roll_off, np.multiply(cycles, least))
    field = np.tile(field, repeats // least)
    drive = np.stack([field.real, field.imag], 1).reshape(4, -1)
    places = np.arange(samples) * ratio.denominator // ratio.numerator
    markers = np.stack([places, places % symbols.shape[1]]) < _MARKER_SYMBOLS
    return Transmission(
        drive / np.abs(drive).max(),
        settings.awg_rate_hz,
        COHERENT_LANES,
        markers.astype(np.uint8),
        reference,
    )


def segment_sizes(sample_rate_hz: float, symbol_rate_hz: float, overlap_symbols: float) -> Sizes:
    """Segments are bounded both in symbols and in samples, since memory grows with either."""
    symbol = sample_rate_hz / symbol_rate_hz
    size = max(min(_PIECE_SYMBOLS * symbol, _PIECE_SAMPLES), _SHORTEST_PIECE * symbol)
    lengths = (LEAST_SYMBOLS, overlap_symbols, _PROBE_SYMBOLS)
    return Sizes(1.5 * size, *(math.ceil(each * symbol) for each in lengths))


def shaped_template(symbols: Complex, settings: PulseSettings, has_carrier: bool) -> Template:
    """One period of symbols (polarizations, symbols), at two samples a symbol."""
    field = shape_periodic(symbols, 2 * symbols.shape[1], settings.roll_off)
    rates_hz = 2 * settings.symbol_rate_hz, settings.awg_rate_hz
    return replace(Template.of(field, *rates_hz, has_carrier=has_carrier), may_be_copied=True)


def front_end(
    capture: Capture,
    settings: PulseSettings,
    options: ReceiverOptions | None = None,
    lanes: tuple[str, ...] = COHERENT_LANES,
    is_circular: bool = True,
) -> tuple[Record, list[str]]:
    """Pick a capture's lanes, check them, and make each I and Q orthogonal.

    Args:
        capture: The record, or a piece of it.
        settings: The symbol rate and the roll-off.
        options: May give the lanes' known delays.
        lanes: The names of one real lane, or of I and Q of each polarization.
        is_circular: False for PAM, whose I and Q are not independent and are left as they are.

    Returns:
        The record, and what is doubtful about its lanes.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> record, warnings = sc.front_end(x.capture, sc.PulseSettings(symbol_rate_hz=6e9))
        >>> record.symbol_rate_hz, warnings
        (6000000000.0, [])
    """
    raw = select_lanes(capture, lanes, options.skew_ps if options else None)
    return record_of(raw, settings, is_circular), list(raw.warnings)


def record_of(raw: RawLanes, settings: PulseSettings, is_circular: bool = True) -> Record:
    """As `front_end`, from lanes that have been picked."""
    errors = LaneErrors.from_delays(np.resize(raw.delay_s, max(len(raw.counts), 2)))
    level = max(
        abs(gain) * float(np.std(x[:65536])) for gain, x in zip(raw.gains, raw.counts, strict=True)
    )
    pulses = (settings.symbol_rate_hz, settings.roll_off)
    record = Record(raw.counts, raw.gains / (level or 1.0), errors, raw.sample_rate_hz, *pulses)
    if record.symbols < LEAST_SYMBOLS:
        raise TooShortError(
            f"the record is too short: it holds {record.symbols:.0f} symbols, "
            f"and at least {LEAST_SYMBOLS} are needed"
        )
    is_paired = is_circular and not (record.is_real or record.is_symbol_spaced)
    return record.orthogonalised() if is_paired else record


def check_rate(record: Record, has_carrier: bool = True, between_hz: float = 0.0) -> None:
    """Refuse a sample rate that cannot hold the signal, which a real lane holds twice over.

    A rate between the symbol rate and the signal's width aliases only the band's skirts. Those of
    wide pulses are weak, and a scope's own filter removes them. `between_hz` is the distance
    between the outermost subcarriers.
    """
    is_doubled = record.is_real and has_carrier
    skirts = record.roll_off if is_doubled else min(record.roll_off, _NEEDED_SKIRTS)
    least_hz = ((1 + skirts) * record.symbol_rate_hz + between_hz) * (2 if is_doubled else 1)
    if record.sample_rate_hz < least_hz and (
        is_doubled or between_hz or not record.is_symbol_spaced
    ):
        raise UnusableError(
            f"{record.sample_rate_hz / 1e9:g} GS/s cannot hold this signal, which needs "
            f"{least_hz / 1e9:g} GS/s or more: check the sample rate and the symbol rate"
            + ", or give both I and Q"
            * is_doubled
        )


def neighbour_doubts(record: Record, centre_hz: float, between_hz: float = 0.0) -> list[Doubt]:
    """Whether the band that was decoded may be a neighbour's."""
    edge_hz, (frequency_hz, density) = (record.symbol_rate_hz + between_hz) / 2, record.density()
    if record.is_real:  # a band that reached across zero would not be decoded
        frequency_hz, density = (each[frequency_hz > edge_hz] for each in (frequency_hz, density))
    is_doubtful = may_hide_nearer_channel(frequency_hz, density, centre_hz, edge_hz)
    return [Doubt("another channel may lie nearer to the local oscillator")] * is_doubtful


def dispersion_s2(options: ReceiverOptions) -> float | None:
    """That of the length that is given."""
    return None if options.length_km is None else options.length_km * STANDARD_FIBRE_S2_PER_KM


def clock_warnings(record: Record, acquired: Acquired) -> list[str]:
    """Whether the nominal symbol rate had to be taken on trust."""
    text = (
        "no symbol clock was found, so the AWG and the scope were taken to share one: "
        "lock their references, or any drift lowers the SNR"
    )
    return [] if acquired.clock or record.is_symbol_spaced else [text]


def link_figures(acquired: Acquired, cfo_hz: float, mirrored: bool = False) -> dict[str, Any]:
    """By their JSON keys. Dispersion that was left to the equaliser is not known."""
    length_km = acquired.dispersion_s2 / STANDARD_FIBRE_S2_PER_KM * (-1 if mirrored else 1)
    return {
        "cfo_hz": cfo_hz,
        "sfo_ppm": acquired.clock.ppm if acquired.clock else None,
        "length_km": length_km or None,
    }


def optics(record: Record, acquired: Acquired) -> Optics | None:
    """None for a photodiode's current, and for a record whose dispersion was undone before."""
    if record.is_symbol_spaced or (record.is_real and not acquired.centre_hz):
        return None
    rate_hz = record.symbol_rate_hz
    edge_hz = (1 + record.roll_off) * rate_hz / 2
    error_s2 = _DISPERSION_ERROR_SYMBOLS / (2 * np.pi * rate_hz**2)
    return Optics(record.errors, acquired.centre_hz, edge_hz, acquired.dispersion_s2, error_s2)


def unbiased(outputs: Complex, sent: Complex) -> tuple[Complex, float]:
    """`outputs` at the gain of `sent`, which an LMS filter falls short of, and their noise."""
    gain = np.vdot(sent, outputs) / np.vdot(sent, sent)
    scaled = outputs / (gain or 1.0)
    return scaled, max(float(np.square(np.abs(scaled - sent)).mean()), 1e-12)


def bad_blocks(badness: Real, block: int, limit: float) -> Mask:
    """Whether the mean of (symbols,) passes `limit`, in each block of at least `block` symbols."""
    edges = np.linspace(0, len(badness), max(len(badness) // block, 1) + 1).astype(int)
    return np.asarray(
        ~(np.add.reduceat(badness, edges[:-1], dtype=float) <= limit * np.diff(edges))
    )


def panels(
    record: Record, taps: Complex, phase_rad: Real | None, step_s: float, clouds: dict[str, Complex]
) -> list[Panel]:
    """The spectrum, the taps (outputs, inputs, taps), the phase at each update, and the symbols."""
    frequency_hz, density = record.density()
    level_db = 10 * np.log10(np.maximum(density / density.max(), 1e-8))
    delays = (np.arange(taps.shape[2]) - taps.shape[2] // 2) / 2
    filters = {
        f"w{o + 1}{i + 1}": (delays, np.abs(taps[o, i])) for o, i in np.ndindex(*taps.shape[:2])
    }
    result = [
        Panel("Spectrum", "Frequency (GHz)", "Power (dB)", {"": (frequency_hz / 1e9, level_db)}),
        Panel("Equaliser", "Delay (symbols)", "Magnitude", filters),
    ]
    if phase_rad is not None:
        shown = np.arange(0, len(phase_rad), -(-len(phase_rad) // _PLOTTED_POINTS))
        walk = (shown * step_s * 1e6, phase_rad[shown])
        result.append(Panel("Carrier phase", "Time (µs)", "Phase (rad)", {"": walk}))
    for name, cloud in clouds.items():
        points = cloud[:: -(-len(cloud) // _PLOTTED_POINTS)]
        result.append(Panel(name, "I", "Q", {"": (points.real, points.imag)}, "constellation"))
    return result

"""What the single-carrier systems share: their pulses, their waveform and their front end."""

from fractions import Fraction
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from labdsp._types import Complex, Mask, Real
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM
from labdsp.dsp.pulses import shape_periodic
from labdsp.dsp.single_carrier import Acquired, Record, acquire
from labdsp.errors import SettingsError
from labdsp.records import COHERENT_LANES, Capture, Reference, Transmission
from labdsp.systems.files import SettingsWithFiles
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.lanes import select_lanes
from labdsp.systems.period import MOST_SAMPLES, repeats_needed
from labdsp.systems.result import Panel

_MARKER_SYMBOLS = 64
_PLOTTED_POINTS = 4000


class PulseSettings(SettingsWithFiles):
    """Symbols on root-raised-cosine pulses.

    Attributes:
        symbol_rate_hz: On each polarization.
        roll_off: That of the pulses.
        sample_rate_hz: The AWG's; by default twice the symbol rate.
    """

    symbol_rate_hz: float = Field(default=6e9, ge=1e3, le=1e13)
    roll_off: float = Field(default=0.1, ge=0, le=1)
    sample_rate_hz: float | None = Field(default=None, gt=0, le=1e14)

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        least_hz = (1 + self.roll_off) * self.symbol_rate_hz
        if self.awg_rate_hz < least_hz:
            raise ValueError(f"these pulses need a sample_rate_hz of at least {least_hz:g}")
        return self

    @property
    def awg_rate_hz(self) -> float:
        """`sample_rate_hz`, or its default."""
        return self.sample_rate_hz or 2 * self.symbol_rate_hz


def modulate(symbols: Complex, settings: PulseSettings, reference: Reference) -> Transmission:
    """Four outputs from (2, symbols), which are repeated until the length suits an AWG."""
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
    field = shape_periodic(np.tile(symbols, repeats), samples, settings.roll_off)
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


def front_end(
    capture: Capture,
    names: tuple[str, ...],
    known: Complex,
    settings: PulseSettings,
    options: ReceiverOptions,
) -> tuple[Record, Acquired, list[str]]:
    """The lanes called `names`, the same aligned with `known`, and what is doubtful about them."""
    lanes = select_lanes(capture, names, options.skew_ps)
    record = Record.of_lanes(lanes.counts, lanes.gains, lanes.delay_s, lanes.sample_rate_hz)
    given_s2 = None if options.length_km is None else options.length_km * STANDARD_FIBRE_S2_PER_KM
    acquired = acquire(record, known, settings.symbol_rate_hz, settings.roll_off, given_s2)
    warnings = list(lanes.warnings)
    if acquired.clock is None:
        warnings.append(
            "no symbol clock was found, so the AWG and the scope were taken to share one: "
            "lock their references, or any drift lowers the SNR"
        )
    return record, acquired, warnings


def link_figures(acquired: Acquired, cfo_hz: float, mirrored: bool = False) -> dict[str, Any]:
    """By their JSON keys. Dispersion that was left to the equaliser is not known."""
    length_km = acquired.dispersion_s2 / STANDARD_FIBRE_S2_PER_KM * (-1 if mirrored else 1)
    return {
        "cfo_hz": cfo_hz,
        "sfo_ppm": acquired.clock.ppm if acquired.clock else None,
        "length_km": length_km or None,
    }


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
    record: Record, taps: Complex, phase_rad: Real, step_s: float, clouds: dict[str, Complex]
) -> list[Panel]:
    """The spectrum, the taps (outputs, inputs, taps), the phase at each update, and the symbols."""
    frequency_hz, density = record.density()
    level_db = 10 * np.log10(np.maximum(density / density.max(), 1e-8))
    delays = (np.arange(taps.shape[2]) - taps.shape[2] // 2) / 2
    filters = {
        f"w{o + 1}{i + 1}": (delays, np.abs(taps[o, i])) for o, i in np.ndindex(*taps.shape[:2])
    }
    shown = np.arange(0, len(phase_rad), -(-len(phase_rad) // _PLOTTED_POINTS))
    walk = (shown * step_s * 1e6, phase_rad[shown])
    result = [
        Panel("Spectrum", "Frequency (GHz)", "Power (dB)", {"": (frequency_hz / 1e9, level_db)}),
        Panel("Equaliser", "Delay (symbols)", "Magnitude", filters),
        Panel("Carrier phase", "Time (µs)", "Phase (rad)", {"": walk}),
    ]
    for name, cloud in clouds.items():
        points = cloud[:: -(-len(cloud) // _PLOTTED_POINTS)]
        result.append(Panel(name, "I", "Q", {"": (points.real, points.imag)}, "constellation"))
    return result

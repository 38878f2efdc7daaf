"""A real-time oscilloscope with its own clock."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Integer, Real
from labdsp.dsp.resample import resample
from labdsp.errors import SettingsError
from labdsp.link.light import OpticalSpectrum

MARGIN_S = 10e-9
"""A link delivers at least this much beyond each end of a record, for skew and interpolation."""


class ScopeModel(Settings):
    """The scope and its cables.

    Attributes:
        sample_rate_hz: Its nominal rate.
        samples: The record's length a lane.
        bits: Its converters' resolution.
        sfo_ppm: How fast the AWG's clock is against the scope's.
        skew_ps: The delay of the cable to each input, within ±1 µs; none by default.
        wiring: The lane that each input really gets, such as ("XI", "YI", "-XQ", "YQ"), where "-"
            inverts a lane. The capture still names its lanes in the usual order.
        full_scale_rms: The range either side of zero, over the strongest lane's r.m.s. value.
        noise_counts: Its own r.m.s. noise, in steps of its converters.

    Example:
        >>> import labdsp
        >>> link = labdsp.LinkSettings(scope=ScopeModel(sample_rate_hz=80e9, samples=400_000))
    """

    sample_rate_hz: float = Field(default=50e9, gt=0)
    samples: int = Field(default=2_000_000, ge=1)
    bits: int = Field(default=8, ge=2, le=16)
    sfo_ppm: float = Field(default=10.0, ge=-1000, le=1000)
    skew_ps: tuple[Annotated[float, Field(ge=-1e6, le=1e6)], ...] = ()
    wiring: tuple[str, ...] = ()
    full_scale_rms: float = Field(default=4.5, gt=0)
    noise_counts: float = Field(default=0.5, ge=0)

    @property
    def margin_s(self) -> float:
        """The signal that a link must deliver beyond each end of a record."""
        return max([MARGIN_S, *(abs(each) * 1e-12 + MARGIN_S / 2 for each in self.skew_ps)])

    @property
    def duration_s(self) -> float:
        """The time that a link must deliver for one record, both margins included."""
        return self.samples / self.sample_rate_hz * (1 + self.sfo_ppm * 1e-6) + 2 * self.margin_s


@dataclass(frozen=True, eq=False)
class Lanes:
    """The voltages at the scope's inputs.

    Attributes:
        volts: float32 (lanes, samples), with nothing above `REAL_BAND` of the rate.
        sample_rate_hz: Their rate on the AWG's clock.
        names: Each lane's name.
        optical: The same light at the OSA, where the link models it.
        lit: The share of the record that is not dark.
    """

    volts: Real
    sample_rate_hz: float
    names: tuple[str, ...]
    optical: OpticalSpectrum | None = None
    lit: float = 1.0


def sample(lanes: Lanes, scope: ScopeModel) -> Real:
    """float32 (lanes, samples): the voltages at the scope's instants."""
    skew_ps = scope.skew_ps or (0.0,) * len(lanes.names)
    if len(skew_ps) != len(lanes.names):
        raise SettingsError(f"scope.skew_ps takes {len(lanes.names)} delays, got {list(skew_ps)}")
    wiring = scope.wiring or lanes.names
    if sorted(name.removeprefix("-") for name in wiring) != sorted(lanes.names):
        raise SettingsError(
            f"scope.wiring takes each of {', '.join(lanes.names)} once, got {list(wiring)}"
        )
    volts = (
        -lanes.volts[lanes.names.index(name[1:])]
        if name.startswith("-")
        else lanes.volts[lanes.names.index(name)]
        for name in wiring
    )
    step = lanes.sample_rate_hz / scope.sample_rate_hz * (1 + scope.sfo_ppm * 1e-6)
    firsts = (scope.margin_s - np.array(skew_ps) * 1e-12) * lanes.sample_rate_hz
    pairs = zip(volts, firsts, strict=True)
    return np.stack([resample(lane, first, step, scope.samples) for lane, first in pairs])


def quantise(counts: Real, scope: ScopeModel, rng: np.random.Generator) -> Integer:
    """Add the scope's noise to voltages given in counts, then round and clip them."""
    noisy = rng.standard_normal(counts.shape, np.float32)
    noisy *= scope.noise_counts
    noisy += counts
    rail = 2 ** (scope.bits - 1)
    np.clip(np.rint(noisy, noisy), -rail, rail - 1, noisy)
    return noisy.astype(np.int8 if scope.bits <= 8 else np.int16)


def digitise(lanes: Lanes, scope: ScopeModel, rng: np.random.Generator) -> tuple[Integer, float]:
    """A record with one range for all lanes: its counts (lanes, samples), and volts a count."""
    volts = sample(lanes, scope)
    rms = float(np.sqrt(np.square(lanes.volts).mean(axis=1).max() / lanes.lit)) or 1.0
    volts_per_count = scope.full_scale_rms * rms / 2 ** (scope.bits - 1)
    volts /= volts_per_count
    return quantise(volts, scope, rng), volts_per_count

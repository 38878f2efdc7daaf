"""A single-carrier record, its lanes' errors, and its spectra."""

from dataclasses import dataclass, field, replace

import numpy as np

from labdsp._types import Array, Real
from labdsp.dsp.block_spectra import BlockSpectra, block_spectra, reflect
from labdsp.dsp.iq import LaneErrors, lane_powers
from labdsp.errors import DecodeError

LEAST_SYMBOLS = 2048

_PULSE_SYMBOLS = 48
_SPECTRUM_POINTS = 2048


@dataclass(frozen=True, eq=False)
class Record:
    """A record of I and Q of each polarization, or of one real lane, and the pulses in it.

    Attributes:
        lanes: The raw counts.
        gains: Each lane's scale.
        errors: What is undone of the lanes' delays, gains and phases.
        sample_rate_hz: The scope's.
        symbol_rate_hz: The signal's.
        roll_off: That of the matched filter.
        seeks_clock: False to take the symbol rate on trust.
        likely_dispersion_s2: A rough one, which is tried with either sign beside the blind one.
    """

    lanes: list[Array]
    gains: Real
    errors: LaneErrors
    sample_rate_hz: float
    symbol_rate_hz: float
    roll_off: float
    seeks_clock: bool = True
    likely_dispersion_s2: float | None = None
    _spectra: dict[int, BlockSpectra] = field(default_factory=dict, repr=False)

    @property
    def is_real(self) -> bool:
        """Whether there is one lane, so that only positive frequencies count."""
        return len(self.lanes) == 1

    @property
    def is_symbol_spaced(self) -> bool:
        """Whether there is one sample a symbol, so that the clock has been recovered before."""
        return abs(self.sample_rate_hz / self.symbol_rate_hz - 1) < 1e-6

    @property
    def symbols(self) -> float:
        """How many the record lasts."""
        return len(self.lanes[0]) / self.sample_rate_hz * self.symbol_rate_hz

    def spectra(self, spread_symbols: float = 0.0) -> BlockSpectra:
        """In blocks that are long enough to undo this delay spread."""
        reach = _PULSE_SYMBOLS << int(np.ceil(np.log2(max(spread_symbols / _PULSE_SYMBOLS, 1))))
        if reach not in self._spectra:
            lanes = self.lanes + [np.zeros_like(self.lanes[0])] * self.is_real
            gains, rate_hz = np.resize(self.gains, len(lanes)), self.sample_rate_hz
            memory_s = reach / self.symbol_rate_hz
            self._spectra[reach] = block_spectra(lanes, gains, rate_hz, rate_hz, memory_s)
        return self._spectra[reach]

    def orthogonalised(self) -> "Record":
        """With the gain and phase between I and Q that make a circular signal circular again."""
        spectra = self.spectra()
        power_i, power_q = (each.sum(axis=1) for each in lane_powers(spectra))
        cross = spectra.mirror.imag / 2 - 0.25j * (spectra.power - reflect(spectra.power))
        turns = np.exp(2j * np.pi * spectra.frequency_hz * self.errors.skew_s[:, None])
        sine = (cross * turns).real.sum(axis=1) / np.sqrt(power_i * power_q)
        if not np.abs(sine).max() < 0.999:
            raise DecodeError("an I lane and its Q lane hold the same signal: check their channels")
        gain, phase_rad = np.sqrt(power_q / power_i), np.arcsin(sine)
        return replace(self, errors=replace(self.errors, gain=gain, phase_rad=phase_rad))

    def deskewed(self, skew_s: Real | float) -> "Record":
        """For Q lanes that are this much later still, and so the pairs' mean delays unchanged."""
        delay_s, skew_s = self.errors.delay_s - skew_s / 2, self.errors.skew_s + skew_s
        return replace(self, errors=replace(self.errors, delay_s=delay_s, skew_s=skew_s))

    def density(self) -> tuple[Real, Real]:
        """Ascending frequencies, and the mean power of the bins around each."""
        spectra = self.spectra()
        points = min(_SPECTRUM_POINTS, spectra.block)
        frequency_hz = spectra.frequency_hz.reshape(points, -1).mean(axis=1)
        density = spectra.power.sum(axis=0).reshape(points, -1).mean(axis=1)
        kept = frequency_hz > (0 if self.is_real else -np.inf)
        return frequency_hz[kept], density[kept]

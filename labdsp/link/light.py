"""A stretch of dual-polarization light, and the linear things that happen to it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from labdsp._jit import kernel
from labdsp._types import Complex, Real

REFERENCE_BANDWIDTH_HZ = 12.5e9
"""0.1 nm at 1550 nm, the bandwidth in which OSNR is quoted."""

_RESPONSE_POINTS = 513


@dataclass(frozen=True, eq=False)
class OpticalSpectrum:
    """What an OSA is offered: power a Hz in both polarizations, over the channel's signal power.

    Attributes:
        frequency_hz: (points,), ascending and even, from the carrier.
        signal: (points,); there is none beyond the ends.
        noise: The amplifier noise, flat at all frequencies.
    """

    frequency_hz: Real
    signal: Real
    noise: float


@dataclass(frozen=True, eq=False)
class Light:
    """A field about the carrier, held as its unitary spectrum and so periodic in time.

    Attributes:
        spectrum: complex64 (2, samples), in FFT order.
        sample_rate_hz: The simulated bandwidth.
    """

    spectrum: Complex
    sample_rate_hz: float

    @classmethod
    def of_field(cls, field: Complex, sample_rate_hz: float) -> "Light":
        """From samples (2, samples)."""
        return cls(
            scipy.fft.fft(field.astype(np.complex64, copy=False), norm="ortho"), sample_rate_hz
        )

    def field(self) -> Complex:
        """complex64 (2, samples)."""
        return np.asarray(scipy.fft.ifft(self.spectrum, norm="ortho"))

    @property
    def frequency_hz(self) -> Real:
        """(samples,), the frequency of each bin of `spectrum`."""
        return np.fft.fftfreq(self.spectrum.shape[1], 1 / self.sample_rate_hz)

    @property
    def response_grid_hz(self) -> Real:
        """The coarse, ascending frequencies at which `transformed` takes its matrices."""
        return np.linspace(-0.5, 0.5, _RESPONSE_POINTS) * self.sample_rate_hz

    @property
    def power(self) -> float:
        """The mean power in both polarizations together."""
        return 2 * float(np.square(np.abs(self.spectrum)).mean())

    def filtered(self, response: Complex | Real) -> "Light":
        """After a scalar response (samples,) at `frequency_hz`."""
        return replace(self, spectrum=np.multiply(self.spectrum, response, dtype=np.complex64))

    def transformed(self, jones: Complex) -> "Light":
        """After one Jones matrix, or after one at each of `response_grid_hz`, interpolated."""
        matrices = np.array(
            np.broadcast_to(jones, (_RESPONSE_POINTS, 2, 2)), np.complex64, order="C"
        )
        result = np.empty_like(self.spectrum, order="C")
        _transform(matrices, np.ascontiguousarray(self.spectrum), result)
        return replace(self, spectrum=result)

    def resized(self, count: int) -> "Light":
        """The same period in `count` samples, without the frequencies that they cannot hold."""
        old = self.spectrum.shape[1]
        reach = (min(old, count) - 1) // 2
        kept = np.arange(-reach, reach + 1)
        spectrum = np.zeros((2, count), np.complex64)
        spectrum[:, kept] = self.spectrum[:, kept] * (count / old) ** 0.5
        return Light(spectrum, self.sample_rate_hz * count / old)

    def noise(self, density: float, rng: np.random.Generator) -> "Light":
        """White, unpolarized noise on the same grid; `density` is per Hz and polarization."""
        noise = rng.standard_normal((2, 2 * self.spectrum.shape[1]), np.float32)
        noise *= np.float32(np.sqrt(density * self.sample_rate_hz / 2))
        return replace(self, spectrum=noise.view(np.complex64))

    def as_seen_by_osa(self, osnr_db: float) -> OpticalSpectrum:
        """This light, as the signal, on the noise of an OSNR."""
        power = np.fft.fftshift(np.square(np.abs(self.spectrum)).sum(axis=0))
        points = min(_RESPONSE_POINTS, len(power))
        signal = np.add.reduceat(power, np.arange(points) * len(power) // points, dtype=float)
        step_hz = self.sample_rate_hz / points
        frequency_hz = (np.arange(points) - (points - 1) / 2) * step_hz
        density = signal / ((signal.sum() or 1.0) * step_hz)
        return OpticalSpectrum(frequency_hz, density, 2 * noise_density(1.0, osnr_db))

    def __add__(self, other: "Light") -> "Light":
        return replace(self, spectrum=self.spectrum + other.spectrum)


def noise_density(signal_power: float, osnr_db: float) -> float:
    """The noise per Hz and polarization that gives this OSNR."""
    return float(signal_power / (2 * REFERENCE_BANDWIDTH_HZ * 10 ** (osnr_db / 10)))


@kernel
def _transform(matrices: Complex, spectrum: Complex, result: Complex) -> None:
    count = spectrum.shape[1]
    for k in range(count):
        place = (k / count + (0.5 if 2 * k < count else -0.5)) * (len(matrices) - 1)
        i = min(int(place), len(matrices) - 2)
        fraction = np.float32(place - i)
        for p in range(2):
            from_x = matrices[i, p, 0] + fraction * (matrices[i + 1, p, 0] - matrices[i, p, 0])
            from_y = matrices[i, p, 1] + fraction * (matrices[i + 1, p, 1] - matrices[i, p, 1])
            result[p, k] = from_x * spectrum[0, k] + from_y * spectrum[1, k]

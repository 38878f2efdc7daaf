"""A record as the spectra of overlapping blocks.

The scope's rate is several times the signal's bandwidth, so the record is transformed once and
only the band of interest is kept. Every front-end estimate and correction then works on that.
"""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Array, Complex, Real
from labdsp.dsp.wide_fft import ABREAST, Plan, row_plan, transform_row, work_row

GUARD_FRACTION = 32
"""Each end of a block, 1/32 of it, overlaps its neighbour and is discarded after filtering."""


@dataclass(frozen=True, eq=False)
class BlockSpectra:
    """The spectra of I + jQ for each polarization.

    Attributes:
        bins: complex64 (blocks, polarizations, frequencies); frequencies ascend, with zero at
            index `frequencies // 2`.
        block: Samples in a block.
        sample_rate_hz: The scope's rate.
        length: Samples in the record.
        power: (polarizations, frequencies), the mean of |Z(f)|^2 over the blocks.
        mirror: (polarizations, frequencies), the mean of Z(f) Z(-f), which is zero for a
            circular signal from a perfect receiver.
    """

    bins: Complex
    block: int
    sample_rate_hz: float
    length: int
    power: Real
    mirror: Complex

    @property
    def spacing_hz(self) -> float:
        """The distance between two frequencies."""
        return self.sample_rate_hz / self.block

    @property
    def frequency_hz(self) -> Real:
        """(frequencies,)."""
        half = self.bins.shape[2] // 2
        return np.arange(-half, half) * self.spacing_hz

    def loudest(self, duration_s: float, margin_s: float) -> tuple["BlockSpectra", float]:
        """The stretch of this length with the most power, and a margin each side; and its start."""
        hop = self.block - 2 * self.block // GUARD_FRACTION
        count, spare = (int(s * self.sample_rate_hz / hop) + 1 for s in (duration_s, margin_s))
        parts = self.bins.reshape(len(self.bins), -1).view(np.float32)
        energy = np.vecdot(parts, parts)
        best = int(np.convolve(energy, np.ones(min(count, len(energy))), "valid").argmax())
        first, stop = max(0, best - spare), min(len(energy), best + count + spare)
        bins = self.bins[first:stop]
        power, mirror = np.square(np.abs(bins)).mean(axis=0), (bins * reflect(bins)).mean(axis=0)
        length = min(self.length, stop * hop) - first * hop
        part = BlockSpectra(bins, self.block, self.sample_rate_hz, length, power, mirror)
        return part, first * hop / self.sample_rate_hz

    def conjugated(self) -> "BlockSpectra":
        """The spectra of I - jQ."""
        return replace(
            self,
            bins=reflect(self.bins).conj(),
            power=reflect(self.power),
            mirror=self.mirror.conj(),
        )


def reflect(spectrum: Array) -> Array:
    """Z(-f) from Z(f), along a last axis of even length that is ordered as `BlockSpectra`'s."""
    return np.roll(spectrum[..., ::-1], 1, axis=-1)


def block_spectra(
    lanes: list[Array],
    gains: Real,
    sample_rate_hz: float,
    highest_hz: float,
    memory_s: float,
    padding: int = 0,
) -> BlockSpectra:
    """Remove each lane's DC, scale it, and transform the record.

    Args:
        lanes: I and Q of each polarization in turn, as equally long arrays of raw counts.
        gains: Each lane's volts a count.
        sample_rate_hz: The scope's rate.
        highest_hz: Frequencies beyond this, either side of zero, may be dropped.
        memory_s: How far any later filter may reach, either side of a sample.
        padding: Samples of silence to add at each end.
    """
    block = 1 << max(9, int(np.ceil(np.log2(GUARD_FRACTION * memory_s * sample_rate_hz))))
    guard, length = block // GUARD_FRACTION, len(lanes[0]) + 2 * padding
    hop = block - 2 * guard
    half = min(block // 2, int(highest_hz / sample_rate_hz * block) + 2)
    shape = (-(-length // hop), len(lanes) // 2, 2 * half)
    bins = np.empty(shape, np.complex64)
    power: Real = np.zeros(shape[1:], np.float32)
    mirror: Complex = np.zeros(shape[1:], np.complex64)
    scale = np.asarray(gains, np.float32) / np.float32(np.sqrt(block))
    for p in range(shape[1]):
        i, q = (np.ascontiguousarray(lane) for lane in lanes[2 * p : 2 * p + 2])
        mean = np.array([_mean(i), _mean(q)], np.float32)
        _transform(
            i, q, mean, scale[2 * p :], padding, row_plan(block), p, bins, power[p], mirror[p]
        )
    mirror[:, 1:half] = mirror[:, :half:-1]
    power, mirror = power.astype(float) / len(bins), mirror.astype(complex) / len(bins)
    return BlockSpectra(bins, block, sample_rate_hz, length, power, mirror)


@kernel
def _mean(lane: Array) -> float:
    result = 0.0
    for first in range(0, len(lane), 1024):  # float32 is twice as fast, and good for so many
        part, total = lane[first : first + 1024], np.float32(0)
        for n in range(len(part)):
            total += np.float32(part[n])
        result += float(total)
    return result / len(lane)


@kernel
def _transform(
    i: Array,
    q: Array,
    mean: Real,
    scale: Real,
    padding: int,
    plan: Plan,
    p: int,
    bins: Complex,
    power: Real,
    mirror: Complex,
) -> None:
    block, half = ABREAST * len(plan.places), bins.shape[2] // 2
    row, spectrum, guard = work_row(block), work_row(block), block // GUARD_FRACTION
    for b in range(len(bins)):
        _pack(i, q, mean, scale, b * (block - 2 * guard) - guard - padding, row.view(np.float32))
        transform_row(row, plan, spectrum)
        band, negative = bins[b, p], spectrum[block - half :]
        positive, sums = band[half:], mirror[half:]
        for k in range(half):
            band[k] = negative[k]
        for k in range(half):
            positive[k] = spectrum[k]
        for k in range(2 * half):
            power[k] += band[k].real * band[k].real + band[k].imag * band[k].imag
        for k in range(half):
            sums[k] += positive[k] * band[np.uint64(half - k)]


@kernel
def _pack(i: Array, q: Array, mean: Real, scale: Real, start: int, row: Real) -> None:
    mean_i, mean_q, scale_i, scale_q = mean[0], mean[1], scale[0], scale[1]
    low = min(max(0, -start), len(row) // 2)
    high = max(low, min(len(row) // 2, len(i) - start))
    row[: 2 * low] = row[2 * high :] = 0
    inside, real, imaginary = row[2 * low :], i[start + low :], q[start + low :]
    for n in range(high - low):
        inside[2 * n] = (np.float32(real[n]) - mean_i) * scale_i
        inside[2 * n + 1] = (np.float32(imaginary[n]) - mean_q) * scale_q

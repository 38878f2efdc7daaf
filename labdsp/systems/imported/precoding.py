"""Finding how the symbols of a waveform are turned from one to the next, or spread by a DFT."""

import numpy as np
import scipy.fft

from labdsp._types import Complex, Integer, Mask, Real
from labdsp.dsp.sync import peak_offset

_MOST_SYMBOLS, _MOST_ROWS = 256, 256
_PADDING = 32
_DEVIATIONS = 6.0
_FARTHEST_CARRIER = 64
"""In subcarriers from the middle of the band."""
_BLOCKS = (1, 2, 3, 4, 8)
_SPREAD_CELLS = 8192
_SHIFT_PRICE = 0.005
_GAUSSIAN_KURTOSIS = 2.0
_SPREAD_KURTOSIS = 1.75
"""Every constellation in common use has less than this, and noise has 2."""


def _turn_spectrum(cells: Complex, order: int, size: int) -> tuple[Real, float]:
    """How steadily cells (rows, symbols) to this power turn, for `size` steps of the circle.

    Returns:
        The spectrum above its mean in noise, and its standard deviation in noise.
    """
    level = np.square(np.abs(cells))
    raised = cells**order / (level + level.mean(axis=1, keepdims=True) + 1e-30) ** (order / 4)
    raised /= np.linalg.norm(raised, axis=1, keepdims=True) + 1e-30
    count = cells.shape[1]
    power = np.square(np.abs(scipy.fft.fft(raised, 2 * count))).mean(axis=0)
    lags = np.fft.fftfreq(2 * count, 1 / (2 * count)).astype(int)
    correlation = np.zeros(size, complex)
    np.add.at(correlation, lags % size, scipy.fft.ifft(power))
    return scipy.fft.fft(correlation).real - 1, len(cells) ** -0.5


def carrier_subcarrier(grid: Complex, length: int) -> int:
    """Which bin of a grid (FFT bins, polarizations, symbols) is the carrier.

    Seen from any other, the cells turn from symbol to symbol, since a prefix is no whole number
    of its cycles. Of the bins that show no turn, the one nearest to the band's middle is taken.
    """
    size, grid = len(grid), grid[..., -_MOST_SYMBOLS:]
    level = np.square(np.abs(grid)).mean(axis=(1, 2))
    bins = np.fft.fftfreq(size, 1 / size).astype(int)[level > level.mean() / 4]
    middle = (bins.min() + bins.max()) / 2
    trials = round(middle) + np.arange(-_FARTHEST_CARRIER, _FARTHEST_CARRIER + 1)
    for order in (4, 2, 1):
        spectrum, deviation = _turn_spectrum(grid[bins].reshape(-1, grid.shape[2]), order, size)
        score = spectrum[order * trials * length % size]
        trials = trials[score >= score.max() - max(0.2 * score.max(), _DEVIATIONS * deviation)]
    return int(trials[np.abs(trials - middle - 0.25).argmin()])


def turn_per_symbol(cells: Complex, is_data: Mask) -> float:
    """By how many radians each symbol of (rows, symbols) is turned beyond the one before.

    It is zero unless the data's second or fourth power is clearly steadier with the turn.
    """
    cells = (cells * is_data)[:: 1 + len(cells) // _MOST_ROWS, : 4 * _MOST_SYMBOLS]
    size = 1 << (_PADDING * cells.shape[1]).bit_length()
    for order in (2, 4):
        spectrum, deviation = _turn_spectrum(cells, order, size)
        peak = int(spectrum.argmax())
        # The spectrum of steady PSK peaks at the number of symbols; a few pilots give far less.
        steady = np.count_nonzero(cells.any(axis=0)) / (2 if order == 2 else 16)
        if spectrum[peak] > max(3 * spectrum[0], _DEVIATIONS * deviation, steady):
            around = spectrum.take([peak - 1, peak, peak + 1], mode="wrap")
            return float(2 * np.pi * (peak + peak_offset(*around.tolist())) / size / order)
    return 0.0


def find_spreading(
    cells: Complex, subcarriers: Integer, size: int, reach: float, count: int | None
) -> tuple[tuple[Integer, ...], Complex] | None:
    """The blocks of DFT spreading, and the response (subcarriers,) that the cells went through.

    Undoing the right DFT after the right delay turns Gaussian cells back into a constellation,
    which has a far lower kurtosis.

    Args:
        cells: (subcarriers, symbols), data alone.
        subcarriers: Their indices.
        size: The FFT's.
        reach: The longest delay to try, in samples.
        count: How many blocks there are, if that was stated.
    """
    level = np.log(np.square(np.abs(cells)).mean(axis=1) + 1e-30)
    droop = np.exp(np.polynomial.Polynomial.fit(subcarriers, level, 4)(subcarriers) / 2)
    some = (cells / droop[:, None])[:, -max(2, _SPREAD_CELLS // len(cells)) :].astype(np.complex64)
    some /= np.sqrt(np.square(np.abs(some)).mean())

    def kurtosis(blocks: int, delay: float) -> float:
        turned = some * np.exp(2j * np.pi * subcarriers * delay / size).astype("c8")[:, None]
        values = scipy.fft.ifft(turned.reshape(blocks, -1, some.shape[1]), axis=1, norm="ortho")
        return float(np.square(np.square(np.abs(values))).mean())

    best = (_GAUSSIAN_KURTOSIS, 1, 0.0)
    for blocks in (n for n in ([count] if count else _BLOCKS) if len(cells) % n == 0):
        step = size * blocks / len(cells) / 6
        steps = min(int(reach / step) + 3, 48)
        trials = step * np.arange(-steps, steps + 1)
        for delay in (0.0, min(trials, key=lambda each: kurtosis(blocks, each))):
            for finer in step / 2 ** np.arange(1, 8):
                delay = min(delay + finer * np.array([0, -1, 1]), key=lambda x: kurtosis(blocks, x))
            # Whole shifts of a block fit almost alike, but would put the windows out of place.
            price = _SHIFT_PRICE * abs(delay) * len(cells) / (size * blocks)
            best = min(best, (kurtosis(blocks, delay) + price, blocks, delay))
    if best[0] > _SPREAD_KURTOSIS:
        return None
    response = droop / droop.mean() * np.exp(-2j * np.pi * subcarriers * best[2] / size)
    return tuple(np.split(subcarriers, best[1])), response

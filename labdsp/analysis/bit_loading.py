"""The exact BER of rectangular QAM, and the loading of subcarriers that meets a target for it."""

import heapq

import numpy as np
from scipy import special

from labdsp._types import Real
from labdsp.coding.constellation import gray_labels
from labdsp.coding.loaded_qam import MOST_BITS, LoadedQam, axes
from labdsp.errors import SettingsError

MOST_BOOST = 2.0
"""No subcarrier gets more than this times the even share of the power. One that would need more
is close to a null, where the slightest change of the channel undoes the loading."""

_SNR_GRID_DB = np.arange(-20, 50, 0.05)


def qam_ber(bits: int, snr: Real, gain: Real | float = 1.0) -> Real:
    """The BER of `loaded_qam.axes(bits)` with nearest-point decisions in Gaussian noise.

    Args:
        bits: A symbol's.
        snr: Symbol energy over N0, as the detector assumes it.
        gain: The true amplitude over the assumed one, where the channel is not known.

    >>> print(f"{qam_ber(2, np.array(10 ** 1.354)):.1e}")
    1.0e-06
    """
    per_deviation, true = (each[..., None, None] for each in np.broadcast_arrays(2 * snr, gain))
    errors = np.zeros(true.shape[:-2])
    for axis in axes(bits):
        levels, index = np.array(axis.levels), np.arange(len(axis.levels))
        labels = gray_labels(len(levels))
        wrong = np.bitwise_count(labels[:, None] ^ labels).astype(int)  # sent, decided
        # Each boundary that is crossed, away from the level sent, changes the count by one.
        outward = np.where(index[:-1] >= index[:, None], 1, -1)
        distance = outward * ((levels[1:] + levels[:-1]) / 2 - true * levels[:, None])
        crossed = special.ndtr(-distance * np.sqrt(per_deviation))
        errors += (crossed * outward * np.diff(wrong)).sum(axis=-1).mean(axis=-1)
    return errors / bits


def mean_ber(qam: LoadedQam, snr: Real) -> float:
    """The BER over all bits, from each subcarrier's SNR at unit energy."""
    errors = sum(
        bits * qam_ber(bits, (snr * qam.power)[qam.bits == bits]).sum()
        for bits in np.unique(qam.bits[qam.bits > 0]).tolist()
    )
    return float(errors / qam.symbol_bits)


def needed_snr(bits: int, ber: float) -> float:
    """The inverse of `qam_ber`."""
    with np.errstate(divide="ignore"):
        surprise = -np.log(qam_ber(bits, 10 ** (_SNR_GRID_DB / 10)))
    return float(10 ** (np.interp(-np.log(ber), surprise, _SNR_GRID_DB) / 10))


def load_bits(snr: Real, ber: float, most_bits: int = MOST_BITS) -> LoadedQam:
    """As many bits as meet `ber` on every subcarrier, each put where it costs least power.

    Args:
        snr: (subcarriers,), with unit energy on each. The loading has the same total energy, or
            less where `MOST_BOOST` binds; what the bits leave over goes into margin.
        ber: The target.
        most_bits: On one subcarrier.

    >>> load_bits(np.array([200.0, 20.0, 0.0]), 1e-3).bits.tolist()
    [6, 3, 0]
    """
    needs = np.array([0, *(needed_snr(bits, ber) for bits in range(1, most_bits + 1))])
    costs = needs / np.maximum(snr, 1e-30)[:, None]
    bits, spare = np.zeros(len(snr), np.int64), float(len(snr))
    offers = sorted((cost, index) for index, cost in enumerate(costs[:, 1].tolist()))
    while offers and offers[0][0] <= spare:
        cost, index = heapq.heappop(offers)
        if costs[index, bits[index] + 1] > MOST_BOOST:
            continue
        spare -= cost
        bits[index] += 1
        if bits[index] < most_bits:
            heapq.heappush(offers, (np.diff(costs[index])[bits[index]], index))
    if not bits.any():
        least_db = 10 * np.log10(needs[1] / MOST_BOOST)
        raise SettingsError(
            f"no subcarrier can carry a bit at a BER of {ber:g}, which needs {least_db:.1f} dB"
        )
    power = costs[np.arange(len(snr)), bits]
    return LoadedQam(bits, np.minimum(power * len(snr) / power.sum(), MOST_BOOST))

"""On-off keying with first-order PMD and amplifier noise, at one sample a bit."""

import numpy as np

from labdsp._types import Integer, Real
from labdsp.coding.trellis import branches_of
from labdsp.dsp.chi_square import ChiSquareChannel
from labdsp.errors import SettingsError


def on_off_powers(extinction_db: float) -> tuple[float, float]:
    """The powers of a zero and of a one, with a mean of 1/2."""
    ratio = 10 ** (extinction_db / 10)
    return 1 / (1 + ratio), ratio / (1 + ratio)


def pmd_taps(dgd_bits: float, power_split: float) -> Real:
    """(3,), newest bit first: two rays of the pulse cos^2(pi t / 2T), sampled midway between them.

    The share `power_split` of the power is in the late ray.

    >>> pmd_taps(1.0, 0.5).round(6).tolist()
    [0.25, 0.5, 0.25]
    """
    if not (0 <= dgd_bits <= 2 and 0 <= power_split <= 1):
        raise SettingsError(
            "three taps hold a DGD of 0 to 2 bits, with a power split of 0 to 1; "
            f"got {dgd_bits:g} and {power_split:g}"
        )
    time = np.arange(-1, 2) + np.array([[-0.5], [0.5]]) * dgd_bits
    rays = np.cos(np.pi / 2 * time.clip(-1, 1)) ** 2
    return np.array([power_split, 1 - power_split]) @ rays


def level_table(taps: Real, extinction_db: float) -> Real:
    """The `levels` of a `ChiSquareChannel` whose intensity response is `taps`."""
    zero, one = on_off_powers(extinction_db)
    bits = np.arange(1 << len(taps))[:, None] >> np.arange(len(taps))[::-1] & 1
    return (zero + (one - zero) * bits @ taps).reshape(2, -1)


def draw_samples(channel: ChiSquareChannel, bits: Integer, rng: np.random.Generator) -> Real:
    """(bits + M,): sample n ends with bit n. Zeros come before and after the bits.

    The same state of `rng` gives the same noise at any level, so that results vary smoothly.
    """
    branches = branches_of(np.pad(bits, (0, channel.memory)), channel.memory)
    field = np.sqrt(channel.levels.ravel() / channel.variance)[branches]
    in_phase = np.square(field + rng.standard_normal(len(field)))
    return channel.variance * (in_phase + rng.chisquare(channel.degrees - 1, len(field)))

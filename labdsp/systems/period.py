"""The lengths of waveform that AWGs accept."""

import math
from fractions import Fraction

GRANULARITY = 64
LEAST_SAMPLES, MOST_SAMPLES = 4800, 1 << 24


def repeats_needed(
    samples: Fraction | int, least: float = 0, granularity: int = GRANULARITY
) -> int:
    """The fewest repeats of `samples` that an AWG accepts, and that make at least `least`.

    >>> repeats_needed(1000), repeats_needed(1000, least=10_000)
    (8, 16)
    """
    step = Fraction(samples, granularity).denominator
    return step * math.ceil(max(least, LEAST_SAMPLES) / (step * samples))

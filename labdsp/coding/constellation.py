"""Gray-labelled square constellations, described by one axis."""

import math
from dataclasses import dataclass

import numpy as np

from labdsp._types import Real
from labdsp.errors import SettingsError


@dataclass(frozen=True)
class Constellation:
    """The same ascending levels on the real and the imaginary axis.

    Level i carries the Gray label ``i ^ (i >> 1)``, most significant bit first.

    >>> Constellation.qam(16).bits_per_axis
    2
    """

    levels: tuple[float, ...]

    def __post_init__(self) -> None:
        count = len(self.levels)
        if count < 2 or count & (count - 1):
            raise SettingsError(f"an axis needs 2, 4, 8, ... levels, got {count}")
        if not (np.diff(self.levels) >= 0).all():
            raise SettingsError(f"levels must ascend, got {self.levels}")

    @classmethod
    def qam(cls, order: int) -> "Constellation":
        """Square QAM of `order` points and unit mean energy."""
        count = math.isqrt(max(order, 0))
        if count**2 != order or count < 2:
            raise SettingsError(f"square QAM has 4, 16, 64, ... points, got {order}")
        levels = np.arange(1 - count, count, 2) * math.sqrt(1.5 / (order - 1))
        return cls(tuple(levels.tolist()))

    @property
    def bits_per_axis(self) -> int:
        """Half the bits of a symbol."""
        return len(self.levels).bit_length() - 1

    @property
    def by_label(self) -> Real:
        """The level that each label selects."""
        index = np.arange(len(self.levels))
        return np.array(self.levels)[np.argsort(index ^ (index >> 1))]

"""Gray-labelled square constellations, described by one axis."""

import math
from dataclasses import dataclass

import numpy as np

from labdsp._types import Integer, Real
from labdsp.errors import SettingsError


def gray_labels(levels: int) -> Integer:
    """The label of each of this many ascending levels.

    >>> gray_labels(4).tolist()
    [0, 1, 3, 2]
    """
    index = np.arange(levels)
    return index ^ (index >> 1)


@dataclass(frozen=True)
class Constellation:
    """A square constellation, with the same levels on the real and the imaginary axis.

    The levels carry Gray labels, with the most significant bit first.

    Attributes:
        levels: The 2, 4, 8, ... amplitudes of one axis, in ascending order.

    Examples:
        >>> from labdsp import codes
        >>> codes.Constellation((-3.0, -1.0, 1.0, 3.0)).by_label.tolist()
        [-3.0, -1.0, 3.0, 1.0]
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
        """Square QAM.

        Args:
            order: The number of points: 4, 16, 64, ...

        Returns:
            The constellation, with a mean symbol energy of 1.

        Examples:
            >>> Constellation.qam(16).bits_per_axis
            2
        """
        count = math.isqrt(max(order, 0))
        if count**2 != order or count < 2:
            raise SettingsError(f"square QAM has 4, 16, 64, ... points, got {order}")
        levels = np.arange(1 - count, count, 2) * math.sqrt(1.5 / (order - 1))
        return cls(tuple(levels.tolist()))

    @classmethod
    def non_uniform(cls, *outer: float) -> "Constellation":
        """A non-uniform constellation, with levels at ±1 and ±`outer` before it is scaled.

        Args:
            *outer: The outer levels over the innermost, ascending from 1. 16 points take one
                value, 64 points take three, and 256 take seven. For 16 points, 3 gives 16-QAM,
                and 1 gives 4-QAM with every second bit erased.

        Returns:
            The constellation, with a mean symbol energy of 1.

        Examples:
            >>> np.allclose(Constellation.non_uniform(3).levels, Constellation.qam(16).levels)
            True
        """
        side = np.array([1, *outer], float)
        if len(side) & (len(side) - 1):
            raise SettingsError(f"a constellation takes 1, 3, 7, ... ratios, got {len(outer)}")
        if not (np.isfinite(side).all() and (np.diff(side) >= 0).all()):
            raise SettingsError(
                "a non-uniform constellation's ratios must be at least 1 and ascend, or its "
                f"labels lose their Gray order; got {', '.join(f'{a:g}' for a in outer)}"
            )
        side /= np.sqrt(2 * np.square(side).mean())
        return cls(tuple(np.concatenate([-side[::-1], side]).tolist()))

    @property
    def bits_per_axis(self) -> int:
        """The bits on one axis, which are half of the bits of a symbol."""
        return len(self.levels).bit_length() - 1

    @property
    def by_label(self) -> Real:
        """(levels,): the level that each label 0, 1, 2, ... selects."""
        return np.array(self.levels)[np.argsort(gray_labels(len(self.levels)))]

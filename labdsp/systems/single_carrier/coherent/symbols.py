"""A user's reference symbols, as points of a square constellation."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Array, Complex, Integer, Real
from labdsp.errors import SettingsError
from labdsp.systems.single_carrier.coherent.settings import LEAST_SYMBOLS, MOST_SYMBOLS

_SAME_LEVEL = 0.01
"""Of the r.m.s. value: files round their numbers."""
_LEVEL_COUNTS = (2, 4, 8, 16, 32)


@dataclass(frozen=True, eq=False)
class Symbols:
    """One period of unit mean energy.

    Attributes:
        levels: (levels,), ascending and the same on both axes.
        indices: (polarizations, symbols, 2), the level of each real and imaginary part.
    """

    levels: Real
    indices: Integer

    @classmethod
    def of_array(cls, values: Array) -> "Symbols":
        """From square QAM of any scale, spacing and shaping; QPSK may lie on the axes too."""
        values = as_rows(values, "the symbols")
        if not LEAST_SYMBOLS <= values.shape[1] <= MOST_SYMBOLS:
            raise SettingsError(
                f"a period has {LEAST_SYMBOLS} to {MOST_SYMBOLS} symbols, got {values.shape[1]}; "
                "repeat a shorter one"
            )
        values = values / (np.sqrt(np.square(np.abs(values)).mean()) or 1.0)
        for turn in (1, np.exp(0.25j * np.pi)):
            axes = np.stack([(values * turn).real, (values * turn).imag], axis=-1)
            ordered = np.unique(axes)
            gaps = np.flatnonzero(np.diff(ordered) > _SAME_LEVEL)
            lows, highs = ordered[np.r_[0, gaps + 1]], ordered[np.r_[gaps, -1]]
            count = len(lows)
            if count in _LEVEL_COUNTS and (highs - lows).max() < _SAME_LEVEL:
                indices = np.searchsorted(highs, axes).astype(np.uint8)
                # Shaping may leave corners out, but not the points around the centre.
                inner = indices[(np.abs(indices - (count - 1) / 2) < 1).all(axis=-1)]
                if len(np.unique(inner @ np.array([count, 1]))) == 4:
                    return cls((lows + highs) / 2, indices)
        raise SettingsError(
            "the symbols are not square QAM (4 to 1024 points, one value a symbol): "
            "give the symbols themselves, not bits, labels or a pulse-shaped waveform"
        )

    @property
    def values(self) -> Complex:
        """complex64 (polarizations, symbols)."""
        return self.levels.astype(np.float32)[self.indices].view(np.complex64)[..., 0]

    @property
    def bits(self) -> int:
        """A symbol's."""
        return 2 * (len(self.levels).bit_length() - 1)


def as_rows(values: Array, what: str) -> Complex:
    """complex128 (1 or 2, count), from a complex vector or from two rows or columns of them."""
    array = np.atleast_2d(np.squeeze(values))
    if array.dtype.kind != "c":
        raise SettingsError(f"{what} must be complex, got {array.dtype.name}")
    if array.ndim != 2 or min(array.shape) not in (1, 2):
        raise SettingsError(f"{what} must be one or two polarizations, got the shape {array.shape}")
    if not np.isfinite(array).all():
        raise SettingsError(f"{what} must be finite, but there is NaN or infinity")
    return np.ascontiguousarray(array if len(array) <= 2 else array.T, np.complex128)

"""Interleavers."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Array, Integer
from labdsp.errors import SettingsError


@dataclass(frozen=True, eq=False)
class Interleaver:
    """Reorders the last axis: place i of the output takes place `permutation[i]` of the input.

    >>> Interleaver.block(2, 3).interleave(np.array([10, 11, 12, 20, 21, 22])).tolist()
    [10, 20, 11, 21, 12, 22]
    """

    permutation: Integer

    def __post_init__(self) -> None:
        if not np.array_equal(np.sort(self.permutation), np.arange(self.permutation.size)):
            raise SettingsError("an interleaver's permutation must hold 0, 1, 2, ... once each")

    @classmethod
    def block(cls, rows: int, columns: int) -> "Interleaver":
        """Written by rows and read by columns; with a frame a row, a burst is shared by all."""
        if min(rows, columns) < 1:
            raise SettingsError(f"rows and columns must be positive, got {rows} and {columns}")
        return cls(np.arange(rows * columns).reshape(rows, columns).T.ravel())

    @classmethod
    def random(cls, size: int, rng: np.random.Generator) -> "Interleaver":
        """A uniformly random order."""
        return cls(rng.permutation(size))

    @property
    def size(self) -> int:
        """How many values it reorders."""
        return len(self.permutation)

    def interleave(self, values: Array) -> Array:
        """(..., size) in the order of sending."""
        return self._checked(values).take(self.permutation, axis=-1)

    def deinterleave(self, values: Array) -> Array:
        """The inverse of `interleave`."""
        restored = np.empty_like(self._checked(values))
        restored[..., self.permutation] = values
        return restored

    def _checked(self, values: Array) -> Array:
        if values.shape[-1:] != (self.size,):
            raise SettingsError(f"the interleaver takes (..., {self.size}), got {values.shape}")
        return values

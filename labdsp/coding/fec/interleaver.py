"""Interleavers."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Array, Integer
from labdsp.errors import SettingsError


@dataclass(frozen=True, eq=False)
class Interleaver:
    """A fixed change in the order of the values along an array's last axis.

    Attributes:
        permutation: (size,). Place i of the output takes place `permutation[i]` of the input.

    Examples:
        >>> from labdsp import fec
        >>> interleaver = fec.Interleaver(np.array([2, 0, 1]))
        >>> sent = interleaver.interleave(np.array([10, 11, 12]))
        >>> sent.tolist(), interleaver.deinterleave(sent).tolist()
        ([12, 10, 11], [10, 11, 12])
    """

    permutation: Integer

    def __post_init__(self) -> None:
        if not np.array_equal(np.sort(self.permutation), np.arange(self.permutation.size)):
            raise SettingsError("an interleaver's permutation must hold 0, 1, 2, ... once each")

    @classmethod
    def block(cls, rows: int, columns: int) -> "Interleaver":
        """A block interleaver, which is written by rows and read by columns.

        With one FEC frame in each row, a burst of errors is shared between all the frames.

        Args:
            rows: The number of rows.
            columns: The length of a row.

        Returns:
            An interleaver of the size `rows * columns`.

        Examples:
            >>> Interleaver.block(2, 3).interleave(np.array([10, 11, 12, 20, 21, 22])).tolist()
            [10, 20, 11, 21, 12, 22]
        """
        if min(rows, columns) < 1:
            raise SettingsError(f"rows and columns must be positive, got {rows} and {columns}")
        return cls(np.arange(rows * columns).reshape(rows, columns).T.ravel())

    @classmethod
    def random(cls, size: int, rng: np.random.Generator) -> "Interleaver":
        """A random interleaver.

        Args:
            size: How many values it reorders.
            rng: The source of the order.

        Returns:
            An interleaver for which every order was equally likely.

        Examples:
            >>> Interleaver.random(100, np.random.default_rng(0)).size
            100
        """
        return cls(rng.permutation(size))

    @property
    def size(self) -> int:
        """How many values it reorders."""
        return len(self.permutation)

    def interleave(self, values: Array) -> Array:
        """Put values in the order of sending.

        Args:
            values: (..., size), of any type.

        Returns:
            A new array of the same shape and type.
        """
        return self._checked(values).take(self.permutation, axis=-1)

    def deinterleave(self, values: Array) -> Array:
        """Undo `interleave`.

        Args:
            values: (..., size), of any type, in the order of sending.

        Returns:
            A new array of the same shape and type, in the original order.
        """
        restored = np.empty_like(self._checked(values))
        restored[..., self.permutation] = values
        return restored

    def _checked(self, values: Array) -> Array:
        if values.shape[-1:] != (self.size,):
            raise SettingsError(f"the interleaver takes (..., {self.size}), got {values.shape}")
        return values

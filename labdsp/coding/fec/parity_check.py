"""Sparse parity-check matrices: their rank, their girth and their systematic encoders."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Integer
from labdsp.coding.fec import gf2
from labdsp.errors import SettingsError


@dataclass(frozen=True, eq=False)
class ParityCheck:
    """A sparse binary parity-check matrix. Build one with `of_rows` or `of_ones`.

    Its rows, the checks, need not be independent.

    Attributes:
        n: The number of columns, one for each bit of a frame.
        starts: int32 (checks + 1,). Check c covers the bits `columns[starts[c]:starts[c + 1]]`.
        columns: int32 (ones,): the column of each one, ascending within a check.

    Examples:
        >>> from labdsp import fec
        >>> hamming = fec.ParityCheck.of_rows([[0, 1, 3, 4], [0, 2, 3, 5], [1, 2, 3, 6]], n=7)
        >>> hamming.rank, hamming.girth
        (3, 4)
    """

    n: int
    starts: Integer
    columns: Integer

    def __post_init__(self) -> None:
        ones = len(self.columns)
        if not ones:
            raise SettingsError("the parity-check matrix has no ones")
        if self.starts[0] or self.starts[-1] != ones or (np.diff(self.starts) < 0).any():
            raise SettingsError("the parity-check matrix's row starts do not match its ones")
        outside = self.columns[(self.columns < 0) | (self.columns >= self.n)]
        if len(outside):
            raise SettingsError(f"a check covers bit {outside[0]}, outside 0 to {self.n - 1}")
        unordered = np.flatnonzero(np.diff(self.rows * self.n + self.columns) <= 0) + 1
        if len(unordered):
            check, bit = self.rows[unordered[0]], self.columns[unordered[0]]
            raise SettingsError(f"check {check} lists bit {bit} twice or out of order")

    @classmethod
    def of_ones(cls, rows: Integer, columns: Integer, shape: tuple[int, int]) -> "ParityCheck":
        """Build a matrix from the places of its ones, in any order.

        Args:
            rows: The row of each one, counted from 0.
            columns: The column of each one. It is broadcast against `rows`.
            shape: The numbers of checks and of bits.

        Returns:
            The matrix.

        Examples:
            >>> dense = np.array([[1, 1, 0], [0, 1, 1]])
            >>> ParityCheck.of_ones(*dense.nonzero(), dense.shape).to_rows()
            [[0, 1], [1, 2]]
        """
        rows, columns = (each.ravel() for each in np.broadcast_arrays(rows, columns))
        order = np.lexsort((columns, rows))
        starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
        return cls(shape[1], starts.astype(np.int32), columns[order].astype(np.int32))

    @classmethod
    def of_rows(cls, rows: Iterable[Sequence[int]], n: int) -> "ParityCheck":
        """Build a matrix from the bits that each check covers.

        Args:
            rows: For each check, its bits, counted from 0.
            n: Bits in a frame.

        Returns:
            The matrix.

        Examples:
            >>> ParityCheck.of_rows([[0, 1], [1, 2]], n=3).to_dense().tolist()
            [[1, 1, 0], [0, 1, 1]]
        """
        listed = list(rows)
        checks = np.repeat(np.arange(len(listed)), [len(row) for row in listed])
        bits = np.array([bit for row in listed for bit in row], np.int64)
        return cls.of_ones(checks, bits, (len(listed), n))

    @property
    def checks(self) -> int:
        """The number of rows."""
        return len(self.starts) - 1

    @property
    def rows(self) -> Integer:
        """(ones,): the row of each one in `columns`."""
        return np.repeat(np.arange(self.checks), np.diff(self.starts))

    def to_rows(self) -> list[list[int]]:
        """Return a list of the bits that each check covers, as `of_rows` takes it."""
        return [row.tolist() for row in np.split(self.columns, self.starts[1:-1])]

    def to_dense(self) -> Integer:
        """Return the whole matrix, as uint8 (checks, n)."""
        dense = np.zeros((self.checks, self.n), np.uint8)
        dense[self.rows, self.columns] = 1
        return dense

    def transposed(self) -> "ParityCheck":
        """Return the matrix with its bits and checks exchanged."""
        return self.of_ones(self.columns, self.rows, (self.n, self.checks))

    @property
    def rank(self) -> int:
        """The rank over GF(2). The code has n - rank message bits."""
        return self.n - len(self.message_positions)

    @functools.cached_property
    def girth(self) -> int | None:
        """The length of the shortest cycle in the Tanner graph; None if it has none."""
        flipped = self.transposed()
        starts = np.concatenate([self.starts, flipped.starts[1:] + self.starts[-1]])
        neighbours = np.concatenate([self.columns + self.checks, flipped.columns])
        return _girth(starts, neighbours, self.checks) or None

    @functools.cached_property
    def message_positions(self) -> Integer:
        """(n - rank,): the message bits, when the last independent columns are the parity bits."""
        if self._is_triangular:
            return np.arange(self.n - self.checks)
        return np.setdiff1d(np.arange(self.n), self._reduced[1])

    def complete(self, messages: Integer) -> Integer:
        """Add the parity bits to messages. `Ldpc.encode` does the same, and checks its input.

        Args:
            messages: (frames, n - rank), each 0 or 1.

        Returns:
            uint8 (frames, n), the codewords, which hold the messages at `message_positions`.

        Examples:
            >>> ParityCheck.of_rows([[0, 1, 2]], n=3).complete(np.array([[1, 0]])).tolist()
            [[1, 0, 1]]
        """
        words = np.zeros((len(messages), self.n), np.uint8)
        words[:, self.message_positions] = messages
        if self._is_triangular:
            _accumulate(words, self.starts, self.columns)
        else:
            rows, pivots = self._reduced
            words[:, pivots] = gf2.inner_products(gf2.pack(words), rows)
        return words

    @functools.cached_property
    def _is_triangular(self) -> bool:
        """Whether each check ends in the next parity bit, as a repeat-accumulate code's do."""
        last, parity = self.columns[self.starts[1:] - 1], np.arange(self.n - self.checks, self.n)
        return bool(np.diff(self.starts).all() and np.array_equal(last, parity))

    @functools.cached_property
    def _reduced(self) -> tuple[Integer, Integer]:
        """Packed independent rows, and the one parity bit that each of them covers."""
        rows = np.zeros((self.checks, -(-self.n // 64)), np.int64)
        np.bitwise_or.at(rows, (self.rows, self.columns >> 6), np.int64(1) << (self.columns & 63))
        pivots = gf2.reduce_rows(rows, self.n)
        return rows[: len(pivots)], pivots


@kernel
def _accumulate(words: Integer, starts: Integer, columns: Integer) -> None:
    for frame in range(len(words)):
        for check in range(len(starts) - 1):
            last, parity = starts[check + 1] - 1, 0
            for edge in range(starts[check], last):
                parity ^= words[frame, columns[edge]]
            words[frame, columns[last]] = parity


@kernel
def _girth(starts: Integer, neighbours: Integer, roots: int) -> int:
    """Search breadth first from each root, no deeper than could beat the best cycle; 0 for none."""
    nodes = len(starts) - 1
    seen_from = np.full(nodes, -1, np.int64)
    depth, queue = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    best = nodes + 2
    for root in range(roots):
        seen_from[root], depth[root], queue[0] = root, 0, root
        head, tail = 0, 1
        while head < tail and 2 * depth[queue[head]] + 2 < best:
            node = queue[head]
            head += 1
            for edge in range(starts[node], starts[node + 1]):
                other = neighbours[edge]
                if seen_from[other] != root:
                    seen_from[other], depth[other], queue[tail] = root, depth[node] + 1, other
                    tail += 1
                elif depth[other] > depth[node]:
                    best = 2 * depth[other]
    return best if best <= nodes else 0

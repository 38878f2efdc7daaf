"""Constellations of any shape, as labelled points."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._settings import suggest
from labdsp._simd import LANES
from labdsp._types import Array, Complex, Integer, Real
from labdsp.coding.constellation import gray_labels
from labdsp.errors import SettingsError

TABLE_SIZE = 128
"""`Points.table` has this many steps along each axis."""
MOST_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Points:
    """A constellation of unit mean energy.

    Attributes:
        name: Such as "16qam".
        values: (points,). A point's index is its label, most significant bit first.
    """

    name: str
    values: Complex

    @property
    def bits(self) -> int:
        """Bits in a symbol."""
        return len(self.values).bit_length() - 1

    @property
    def is_real(self) -> bool:
        """Whether it is PAM: all points lie on the I axis."""
        return bool(np.abs(self.values.imag).max() < 1e-3)

    @functools.cached_property
    def spacing(self) -> float:
        """The least distance between two points."""
        return float(np.abs(self.values[self.neighbours(2)[:, 1]] - self.values).min())

    @functools.cached_property
    def reach(self) -> float:
        """`table` covers this far from zero along each axis."""
        return float(np.abs(self.values).max() + self.spacing)

    @functools.cached_property
    def table(self) -> Integer:
        """(TABLE_SIZE, TABLE_SIZE): the label of the point nearest to each square of the plane."""
        axis = (np.arange(TABLE_SIZE) + 0.5) * (2 * self.reach / TABLE_SIZE) - self.reach
        return self.nearest(axis[:, None] + 1j * axis)

    @functools.cached_property
    def symmetry(self) -> int:
        """Into how many equal turns a circle divides that each leave the points in place."""
        for order in (16, 8, 4, 2):
            turned = self.values * np.exp(2j * np.pi / order)
            if np.abs(self.values[self.nearest(turned)] - turned).max() < 0.02 * self.spacing:
                return order
        return 1

    def look_up(self, symbols: Complex) -> Integer:
        """As `nearest`, but quickly from `table`, so a symbol by a boundary may land beyond it."""
        row, column = (
            np.clip((axis + self.reach) * (TABLE_SIZE / 2 / self.reach), 0, TABLE_SIZE - 1)
            for axis in (symbols.real, symbols.imag)
        )
        return self.table.take(row.astype(np.intp) * TABLE_SIZE + column.astype(np.intp))

    def neighbours(self, count: int) -> Integer:
        """(points, up to `count`): the labels nearest to each point, its own first."""
        return np.argsort(np.abs(self.values[:, None] - self.values), kind="stable")[:, :count]

    def nearest(self, symbols: Complex) -> Integer:
        """The label of the point nearest to each of `symbols`, as int16.

        >>> named_points("4qam").nearest(np.array([-2 - 1j, 0.1 + 3j])).tolist()
        [0, 3]
        """
        plane = np.stack([self.values.real, self.values.imag]).astype(np.float32)
        flat = np.ascontiguousarray(symbols, np.complex64).reshape(-1, 1).view(np.float32)
        parts = np.array_split(flat, 1 + len(flat) * len(self.values) // (1 << 20))
        half_energy = np.square(plane).sum(axis=0) / 2
        labels = [(part @ plane - half_energy).argmax(axis=1) for part in parts]
        return np.concatenate(labels).astype(np.int16).reshape(np.shape(symbols))

    def decide(self, symbols: Complex, gain: float = 1.0) -> Complex:
        """complex64 (symbols,): the point that `table` gives for each, which is fast but rough."""
        decided = np.empty(len(symbols), np.complex64)
        _decide(symbols, self.table, gain * self.reach, self.values.astype(np.complex64), decided)
        return decided

    def demap(self, symbols: Complex, noise: float, priors: Real) -> tuple[Integer, Real]:
        """The nearest labels (symbols,), and the LLRs (bits, symbols), which clip near ±85.

        Args:
            symbols: (symbols,), at the gain of the points.
            noise: Twice the variance of the Gaussian noise along one axis.
            priors: (points,), how often each is sent.
        """
        axes = np.zeros((2, simd.padded(len(symbols))), np.float32)
        axes[0, : len(symbols)], axes[1, : len(symbols)] = symbols.real, symbols.imag
        table = np.array([self.values.real, self.values.imag, np.log(priors + 1e-30)], np.float32)
        found = np.empty((self.bits + 1, axes.shape[1]), np.float32)
        _demap(axes, table, np.float32(1 / noise), found)
        return found[0, : len(symbols)].astype(np.int32), found[1:, : len(symbols)]

    def ber(self, noise: float, priors: Real) -> float:
        """The BER of nearest-point decisions, by the union bound over adjacent points.

        It is exact for QPSK, and tight below about 1e-2 otherwise. Arguments are as for `demap`.
        """
        near = self.neighbours(9)[:, 1:]
        steps = self.values[near] - self.values[:, None]
        # Two points are adjacent if no third lies in the circle that has them as its diameter.
        inside = (steps[:, None] * (steps[:, None] - steps[..., None]).conj()).real < 1e-6
        wrong = np.bitwise_count(near ^ np.arange(len(near))[:, None]) * (inside.sum(axis=2) == 1)
        tails = special.ndtr(-np.abs(steps) / np.sqrt(2 * noise))
        return float(priors @ (wrong * tails).sum(axis=1) / self.bits)


@kernel
def _demap(axes: Real, table: Real, precision: np.float32, found: Real) -> None:
    bits, count = len(found) - 1, axes.shape[1]
    sums = np.empty(2 * bits * LANES, np.float32)
    for n in range(0, count, LANES):
        x, y = simd.load(axes, n), simd.load(axes, count + n)
        least, label, top = simd.splat(1e30), simd.splat(0), simd.splat(-1e30)
        for m in range(table.shape[1]):
            i, q = x - table[0, m], y - table[1, m]
            distance = i * i + q * q
            label = simd.where_less(distance, least, simd.splat(m), label)
            least = simd.minimum(least, distance)
            top = simd.maximum(top, table[2, m] - distance * precision)
        for at in range(0, len(sums), LANES):
            simd.store(sums, at, simd.splat(0))
        for m in range(table.shape[1]):
            i, q = x - table[0, m], y - table[1, m]
            weight = simd.exp(table[2, m] - (i * i + q * q) * precision - top)
            for bit in range(bits):
                at = (2 * bit + (m >> (bits - 1 - bit) & 1)) * LANES
                simd.store(sums, at, simd.load(sums, at) + weight)
        simd.store(found, n, label)
        for bit in range(bits):
            zero, one = simd.load(sums, 2 * bit * LANES), simd.load(sums, (2 * bit + 1) * LANES)
            simd.store(found, (bit + 1) * count + n, simd.log(one) - simd.log(zero))


@inline
def look_up(table: Integer, reach: float, symbol: complex) -> int:
    """Inside a kernel: the nearest point's label, or next to a boundary its neighbour's."""
    scale = TABLE_SIZE / (2 * reach)
    row = int(min(max((symbol.real + reach) * scale, 0.0), TABLE_SIZE - 1.0))
    column = int(min(max((symbol.imag + reach) * scale, 0.0), TABLE_SIZE - 1.0))
    return table[row, column]


@kernel
def _decide(
    symbols: Complex, table: Integer, reach: float, values: Complex, found: Complex
) -> None:
    for n in range(len(symbols)):
        found[n] = values[look_up(table, reach, symbols[n])]


def _levels(count: int) -> Real:
    return np.arange(1.0 - count, count, 2)[np.argsort(gray_labels(count))]


def _rectangle(order: int) -> Complex:
    rows = 1 << (order.bit_length() - 1) // 2
    return np.add.outer(_levels(order // rows), 1j * _levels(rows)).ravel()


def _cross(order: int) -> Complex:
    """The rectangle with its outer columns moved above and below, which keeps most Gray pairs."""
    points = _rectangle(order)
    i, q = np.abs(points.real), np.abs(points.imag)
    unit = (q.max() + 1) / 2
    moved = np.where(
        q > unit, i - 2 * unit + 1j * (4 * unit - q), 4 * unit - i + 1j * (q + 2 * unit)
    )
    moved = moved.real * np.sign(points.real) + 1j * moved.imag * np.sign(points.imag)
    return np.where(i > 3 * unit, moved, points)


def _ring(order: int, even: float = 1.0, odd: float = 1.0) -> Complex:
    steps = np.argsort(gray_labels(order))
    return np.where(steps % 2, odd, even) * np.exp(2j * np.pi * steps / order)


_SHAPES: dict[str, Callable[[], Array]] = {
    "bpsk": lambda: _rectangle(2),
    **{f"{n}qam": functools.partial(_rectangle, n) for n in (4, 8, 16, 64, 256, 1024)},
    **{f"{n}qam": functools.partial(_cross, n) for n in (32, 128, 512)},
    **{f"{n}qam-rectangular": functools.partial(_rectangle, n) for n in (32, 128, 512)},
    "8qam-star": lambda: _ring(8, 1 + 3**0.5, 2**0.5),
    "8qam-square": lambda: _ring(8, 1, 2**0.5),
    **{f"{n}psk": functools.partial(_ring, n) for n in (8, 16)},
    **{f"{n}pam": functools.partial(_levels, n) for n in (4, 8)},
}
POINTS_NAMES = tuple(_SHAPES)
_ALIASES = {"qpsk": "4qam", "4psk": "4qam", "2psk": "bpsk", "2pam": "bpsk", "2qam": "bpsk"}
_ALIASES |= {"ook": "bpsk", "pam2": "bpsk", "pam4": "4pam", "pam8": "8pam"}


@functools.cache
def named_points(name: str) -> Points:
    """One of `POINTS_NAMES`. Labels are Gray's, or as near to that as the shape allows.

    >>> named_points("32-QAM").bits
    5
    """
    plain = name.lower().replace("-qam", "qam").replace("-psk", "psk").replace("-pam", "pam")
    plain = _ALIASES.get(plain, plain)
    if plain not in _SHAPES:
        raise SettingsError(f"unknown constellation {name!r}, {suggest(name, _SHAPES)}")
    values = np.asarray(_SHAPES[plain](), np.complex128)
    return Points(plain, values / np.sqrt(np.square(np.abs(values)).mean()))


def given_points(values: ArrayLike, labels: ArrayLike | None = None) -> Points:
    """A user's constellation, centred and scaled. Without `labels`, each point's is its index.

    >>> given_points([0, 1, 2, 3], [0, 1, 3, 2]).values.real.argsort().tolist()
    [0, 1, 3, 2]
    """
    points = np.asarray(values, np.complex128).ravel()
    count = len(points)
    if count & (count - 1) or not 2 <= len(np.unique(points)) == count <= MOST_POINTS:
        raise SettingsError(
            f"a constellation has 2, 4, 8 ... {MOST_POINTS} different points, got {count}, "
            f"of which {len(np.unique(points))} differ"
        )
    order = np.arange(count) if labels is None else np.asarray(labels).ravel()
    if not np.isfinite(points).all() or sorted(order.tolist()) != list(range(count)):
        raise SettingsError(f"{count} finite points need each label from 0 to {count - 1} once")
    points = points[order.argsort()] - points.mean()
    return Points(f"{count} given points", points / points.std())

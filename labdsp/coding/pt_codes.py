"""Polarization-time codes, each described by one real generator matrix.

A codeword X is 2x2: rows are polarizations and columns are two successive symbols. The generator
takes (Re s1, Im s1, Re s2, ...) to (Re X11, Im X11, Re X12, Im X12, Re X21, ..., Im X22).

A *word* is a codeword's bits as one integer: the label of Re s1 comes first (most significant).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labdsp._jit import kernel
from labdsp._settings import suggest
from labdsp._types import Complex, Integer, Real
from labdsp.coding.constellation import Constellation
from labdsp.errors import SettingsError

MAX_BITS = 24
"""Detectors carry words in float32, which is exact up to here."""


@dataclass(frozen=True, eq=False)
class Code:
    """A polarization-time code that is linear over the real numbers.

    A codeword X is a 2x2 matrix. Its rows are the polarizations, and its columns are two successive
    symbols. A *word* is a codeword's bits as one integer, of at most 24 bits. The label of Re s1 is
    in its most significant bits.

    Attributes:
        generator: (8, axes), real, with two axes for each complex symbol. It takes (Re s1, Im s1,
            Re s2, ...) to (Re X11, Im X11, Re X12, Im X12, Re X21, ..., Im X22).
        constellation: The constellation of every symbol.

    Examples:
        >>> from labdsp import codes
        >>> code = codes.Code(np.eye(8), codes.Constellation.qam(16))
        >>> code.axes, code.bits
        (8, 16)
    """

    generator: Real
    constellation: Constellation

    def __post_init__(self) -> None:
        if self.generator.shape not in [(8, axes) for axes in (2, 4, 6, 8)]:
            raise SettingsError(f"a generator is 8 by 2, 4, 6 or 8, got {self.generator.shape}")
        if not np.isfinite(self.generator).all():
            raise SettingsError("the generator holds NaN or infinity")
        if np.linalg.matrix_rank(self.generator) < self.axes:
            raise SettingsError("the generator's columns are not independent")
        if self.bits > MAX_BITS:
            raise SettingsError(f"a codeword holds at most {MAX_BITS} bits, got {self.bits}")

    @property
    def axes(self) -> int:
        """The real symbols in a codeword: two for each complex symbol."""
        return int(self.generator.shape[1])

    @property
    def bits(self) -> int:
        """Bits in a codeword."""
        return self.axes * self.constellation.bits_per_axis

    @functools.cached_property
    def basis(self) -> Complex:
        """(axes, 2, 2): the codeword of a unit value on each axis."""
        return (self.generator[0::2] + 1j * self.generator[1::2]).T.reshape(-1, 2, 2)

    def coordinates(self, words: Integer) -> Real:
        """The real symbols that words select, before the generator is applied.

        Args:
            words: (...), integers from 0 to 2**bits - 1.

        Returns:
            (..., axes), Re s1, Im s1, Re s2, ...

        Examples:
            >>> np.sign(named_code("alamouti", 4).coordinates(np.array(0b1101))).tolist()
            [1.0, 1.0, -1.0, 1.0]
        """
        width = self.constellation.bits_per_axis
        shifts = width * np.arange(self.axes - 1, -1, -1)
        return self.constellation.by_label[(words[..., None] >> shifts) & ((1 << width) - 1)]

    def encode(self, words: Integer) -> Complex:
        """Map words to the symbols that the two polarizations send.

        Args:
            words: (rows, codewords), integers from 0 to 2**bits - 1. A row may be a subcarrier.

        Returns:
            complex64 (rows, 2 polarizations, 2 * codewords), with time along the last axis.

        Examples:
            >>> x = named_code("alamouti", 4).encode(np.array([[0b1101]]))
            >>> (x[0] * np.sqrt(2)).round().astype(complex).tolist()
            [[(1+1j), (1+1j)], [(-1+1j), (1-1j)]]
        """
        if words.ndim != 2 or (words.size and not 0 <= words.min() <= words.max() < 1 << self.bits):
            raise SettingsError(f"words must be (rows, codewords) of {self.bits}-bit integers")
        symbols = np.empty((len(words), 2, 2 * words.shape[1]), np.complex64)
        _encode(np.ascontiguousarray(words, np.int32), self._halves, self.bits // 2, symbols)
        return symbols

    @functools.cached_property
    def _halves(self) -> Complex:
        """(2, half words, 2, 2): the parts of a codeword due to each half of its word."""
        half = self.axes // 2
        values = self.coordinates(np.arange(1 << self.bits // 2))[:, half:]
        basis = self.basis.reshape(2, half, 2, 2)
        return np.ascontiguousarray(np.einsum("wa,hapt->hwpt", values, basis), np.complex64)


@kernel
def _encode(words: Integer, halves: Complex, shift: int, symbols: Complex) -> None:
    for row in range(words.shape[0]):
        for index in range(words.shape[1]):
            high, low = words[row, index] >> shift, words[row, index] & ((1 << shift) - 1)
            for polarization in range(2):
                for slot in range(2):
                    symbols[row, polarization, 2 * index + slot] = (
                        halves[0, high, polarization, slot] + halves[1, low, polarization, slot]
                    )


def _uncoded(s: Complex) -> Complex:
    return np.array([[s[0], s[2]], [s[1], s[3]]])


def _alamouti(s: Complex) -> Complex:
    return np.array([[s[0], -s[1].conjugate()], [s[1], s[0].conjugate()]])


def _silver(s: Complex) -> Complex:
    z = np.array([[1 + 1j, -1 + 2j], [1 + 2j, 1 - 1j]]) @ s[2:] / np.sqrt(7)
    return np.asarray((_alamouti(s) + np.diag([1, -1]) @ _alamouti(z)) / np.sqrt(2))


def _golden(s: Complex) -> Complex:
    theta, conjugate = (1 + np.sqrt(5)) / 2, (1 - np.sqrt(5)) / 2
    alpha, alpha_bar = 1 + 1j - 1j * theta, 1 + 1j - 1j * conjugate
    codeword = [
        [alpha * (s[0] + theta * s[1]), alpha * (s[2] + theta * s[3])],
        [1j * alpha_bar * (s[2] + conjugate * s[3]), alpha_bar * (s[0] + conjugate * s[1])],
    ]
    return np.asarray(np.array(codeword) / np.sqrt(5))


def _square(s: Complex) -> Complex:
    c, d = np.cos(np.pi / 8), np.sin(np.pi / 8)
    return _rotated(s, [[c, 0, 0, d], [0, c, d, 0], [0, -d, c, 0], [-d, 0, 0, c]])


def _tetra(s: Complex) -> Complex:
    a = np.sqrt((1 + 3**-0.5) / 2)
    b = np.sqrt((1 - a**2) / 2)
    return _rotated(s, [[a, 0, -b, b], [0, a, b, b], [b, -b, a, 0], [-b, -b, 0, a]])


def _rotated(s: Complex, rotation: list[list[float]]) -> Complex:
    """Each time slot's (XI, XQ, YI, YQ) is turned alone."""
    slots = s.view(np.float64).reshape(2, 4) @ np.transpose(rotation)
    return np.asarray(slots.view(np.complex128).T)


_DEFINITIONS: dict[str, tuple[int, Callable[[Complex], Complex]]] = {
    "uncoded": (4, _uncoded),
    "silver": (4, _silver),
    "golden": (4, _golden),
    "alamouti": (2, _alamouti),
    "square": (4, _square),
    "tetra": (4, _tetra),
}
BUILT_IN_CODES = tuple(_DEFINITIONS)
CODE_NAMES = BUILT_IN_CODES[:4]
"""The codes of the published loop experiment, which are sent by default."""


def named_code(name: str, qam: int | None = None) -> Code:
    """One of the built-in polarization-time codes, on square QAM.

    Args:
        name: "uncoded" (plain polarization multiplexing), "silver", "golden" or "alamouti"; or
            "square" or "tetra", which rotate the four real axes within each symbol.
        qam: The number of points. The default gives 8 bits in a codeword: it is 16 for Alamouti's
            code, which holds two symbols, and 4 for the others, which hold four.

    Returns:
        The code. Each entry of its codewords has a mean energy of 1.

    Examples:
        >>> from labdsp import codes
        >>> codes.named_code("alamouti").bits, codes.named_code("golden", 16).bits
        (8, 16)

    References:
        These were not checked against the journals.

        - S. M. Alamouti, IEEE J. Sel. Areas Commun. 16(8), 1451 (1998).
        - J.-C. Belfiore, G. Rekaya and E. Viterbo, IEEE Trans. Inf. Theory 51(4), 1432 (2005),
          for the Golden code.
        - E. Awwad, Y. Jaouën and G. Rekaya-Ben Othman, Optics Express 21(19), 22773 (2013), for
          these codes and the Silver code against PDL.
    """
    if name not in _DEFINITIONS:
        raise SettingsError(f"unknown scheme {name!r}, {suggest(name, BUILT_IN_CODES)}")
    symbols, codeword = _DEFINITIONS[name]
    units = np.eye(2 * symbols).view(np.complex128)
    generator = np.array([codeword(unit).ravel() for unit in units]).view(np.float64).T
    return Code(generator, Constellation.qam(qam or 2 ** (8 // symbols)))

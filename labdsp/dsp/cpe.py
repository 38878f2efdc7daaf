"""Carrier phase estimation (CPE) on a single carrier's symbols."""

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex
from labdsp.coding.points import Points

_REACHES = (4, 8, 16, 32, 64, 128, 256, 1024)
"""The phase is averaged over one of these many symbols either side, whichever does best."""
_TRIAL_SYMBOLS = 1 << 13
_SEARCH_PHASES, _SEARCH_SYMBOLS = 32, 32


def phase_factors(outputs: Complex, wanted: Complex) -> Complex:
    """(rows, symbols): the factors that undo the phase of `outputs` against `wanted`.

    `wanted` is zero where it is not known. A symbol has no say in its own factor, which would
    hide part of its noise.

    Args:
        outputs: complex64 (rows, symbols), from the equaliser.
        wanted: (rows, symbols), the sent or decided symbols.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> turned = x.known * np.exp(0.5j)
        >>> bool(np.allclose(turned * sc.phase_factors(turned, x.known), x.known, atol=1e-3))
        True
    """
    return averaged_factors(np.ascontiguousarray(wanted * outputs.conj(), np.complex64))


def averaged_factors(products: Complex) -> Complex:
    """As `phase_factors`, from complex64 (rows, symbols): `wanted` times the conjugate outputs."""
    start = int((products[0] != 0).argmax())
    trial = np.ascontiguousarray(products[:, start : start + _TRIAL_SYMBOLS])
    reach = max(_REACHES, key=lambda each: float(np.vdot(_averaged(trial, each), trial).real))
    return _averaged(products, reach)


@kernel
def _averaged(products: Complex, reach: int) -> Complex:
    factors = np.empty_like(products)
    for row in range(len(products)):
        values, total, last = products[row], 0j, 1 + 0j
        for n in range(min(reach, len(values))):
            total += values[n]
        for n in range(len(values)):
            if n + reach < len(values):
                total += values[n + reach]
            others = total - values[n]
            power = others.real**2 + others.imag**2
            if power > 1e-12:
                last = others * (1 / np.sqrt(power))
            factors[row, n] = last
            if n >= reach:
                total -= values[n - reach]
    return factors


def symmetry(points: Points) -> int:
    """The least power of the points whose mean is not zero: 2 for PAM, 4 for QAM, 8 for 8-PSK."""
    powers = 2 ** np.arange(1, 6)
    raised = points.values ** powers[:, None]
    return int(powers[(np.abs(raised.mean(axis=1)) > 0.05 * np.abs(raised).mean(axis=1)).argmax()])


def blind_phase_search(outputs: Complex, points: Points) -> Complex:
    """(symbols,): the factors that bring (symbols,) nearest to `points`, up to their symmetry.

    After T. Pfau, S. Hoffmann and R. Noé, J. Lightwave Technol. 27, 989 (2009).

    Args:
        outputs: complex64 (symbols,), at the scale of `points`.
        points: The constellation, such as a pattern's `points`.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> turned = x.known[0] * np.complex64(np.exp(0.3j))
        >>> factors = sc.blind_phase_search(turned, x.patterns[0].points)
        >>> round(float(np.angle(factors[100] ** 4)) / 4, 1)
        -0.3
    """
    order = symmetry(points)
    angles = 2 * np.pi / order * np.arange(_SEARCH_PHASES) / _SEARCH_PHASES
    turned = outputs * np.exp(1j * angles[:, None]).astype(np.complex64)
    distance = np.square(np.abs(turned - points.values[points.nearest(turned)]))
    edges = np.arange(0, len(outputs), _SEARCH_SYMBOLS)
    sums = np.pad(np.add.reduceat(distance, edges, axis=1), ((0, 0), (1, 1)))
    best = angles[(sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]).argmin(axis=0)]
    track = np.unwrap(best, period=2 * np.pi / order)
    phase_rad = np.interp(np.arange(len(outputs)), edges + _SEARCH_SYMBOLS / 2, track)
    return np.asarray(np.exp(1j * phase_rad), np.complex64)

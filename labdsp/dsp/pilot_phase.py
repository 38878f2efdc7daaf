"""The carrier's phase from scattered known symbols, and its refinement by decisions."""

import numpy as np

from labdsp._jit import inline, kernel
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.phase import phasor

_MEMORIES = 2.0 ** np.arange(-1, 11)
"""How many known symbols on each side the estimate may rest on; the best is taken."""
_TRIAL_PILOTS, _TRIAL_SYMBOLS = 2048, 1 << 15
_REACHES = (8, 16, 32, 64, 128, 256)


def pilot_factors(products: Complex, at: Integer, leaves_out: bool = False) -> Complex:
    """(known,): the factors that undo a phase which walks at random between known symbols.

    This is the forward-backward recursion on Tikhonov densities of G. Colavolpe, A. Barbieri and
    G. Caire, IEEE J. Sel. Areas Commun. 23, 1748 (2005). Its one parameter, the linewidth against
    the noise, is that with which each known symbol is best predicted from the others.

    Args:
        products: (known,), each known symbol times the conjugate of what was received.
        at: (known,), their ascending places in the record.
        leaves_out: Whether a symbol has no say in its own factor.

    Example:
        >>> rng, at = np.random.default_rng(0), np.arange(0, 64_000, 32)
        >>> walk = rng.normal(0, 0.02, 2000).cumsum()
        >>> noisy = np.exp(1j * walk) + rng.normal(0, 0.2, 4000).view(complex)
        >>> round(float((np.angle(pilot_factors(noisy, at) * np.exp(-1j * walk))).std()), 2)
        0.05
    """
    products = np.ascontiguousarray(products / (np.abs(products).mean() or 1), np.complex64)
    gaps = np.diff(at, prepend=at[0], append=at[-1]) * (len(at) / max(at[-1] - at[0], 1))
    gaps, trial = gaps.astype(np.float32), products[:_TRIAL_PILOTS]
    memory = max(_MEMORIES, key=lambda x: np.vdot(_smoothed(trial, gaps, x**-2, 0.0), trial).real)
    return _smoothed(products, gaps, memory**-2, float(not leaves_out))


@inline
def _diffused(belief: complex, spread: float) -> complex:
    return belief / (1 + spread * np.sqrt(belief.real**2 + belief.imag**2))


@kernel
def _smoothed(products: Complex, gaps: Real, diffusion: float, own: float) -> Complex:
    factors, belief = np.empty_like(products), 0j
    for n in range(len(products)):
        factors[n] = belief = _diffused(belief, diffusion * gaps[n])
        belief += products[n]
    belief = 0j
    for n in range(len(products) - 1, -1, -1):
        belief = _diffused(belief, diffusion * gaps[n + 1])
        total = factors[n] + belief + own * products[n]
        factors[n] = total * (1 / np.sqrt(total.real**2 + total.imag**2 + 1e-30))
        belief += products[n]
    return factors


def interpolated(factors: Complex, at: Integer, count: int) -> Complex:
    """(count,): `factors` at every symbol, with the phase drawn straight between their places."""
    return phasor(np.interp(np.arange(count), at, np.unwrap(np.angle(factors).astype(float))))


def residual_factors(products: Complex) -> Complex:
    """(symbols,): the small further turns that decisions show, after the phase has been removed.

    Each symbol's turn is predicted from its neighbours', with the reach and the weight that
    predict best. Where most decisions are wrong they predict nothing, and the turn is zero. So
    they cannot make the phase slip.

    Args:
        products: (symbols,), each decision times the conjugate of its symbol.
    """
    turns = products.imag / np.float32(products.real.mean())
    trial = turns[:_TRIAL_SYMBOLS]
    fits = []
    for reach in _REACHES:
        near = _of_neighbours(trial, reach)
        weight = max(float(near @ trial), 0) / (float(near @ near) + 1e-30)
        fits.append((weight * float(near @ trial), reach, weight))
    _, reach, weight = max(fits)
    return phasor(weight * _of_neighbours(turns, reach))


@kernel
def _of_neighbours(values: Real, reach: int) -> Real:
    """The sum of the others around each value, with weights that fall by e over `reach`."""
    sums, decay, before, after = np.zeros_like(values), np.exp(-1 / reach), 0.0, 0.0
    for n in range(len(values)):
        back = len(values) - 1 - n
        sums[n] += before
        sums[back] += after
        before, after = decay * before + values[n], decay * after + values[back]
    return sums

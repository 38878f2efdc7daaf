"""Errors between I and Q: the skew of the receiver's lanes, and the transmitter's whole image."""

import numpy as np

from labdsp._types import Complex, Mask, Real
from labdsp.dsp.response import least_squares, windows
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.single_carrier.sampling import Acquired, sampled_like
from labdsp.systems.single_carrier.coherent.equalise import Trained

_PULSE_REACH = 24
_NUDGE = 0.02
"""Symbols of skew over which a slope is taken."""
_SIGNIFICANT, _LEAST_SKEW = 5.0, 0.002
_IMAGE_TAPS, _TAIL_TAPS = 21, 40
_FITTED_SYMBOLS = 1 << 14


def skewed(sent: Complex, skew: float, roll_off: float, whole: int | None = None) -> Complex:
    """(symbols,) as a modulator sends them whose Q is `skew` symbols late.

    Q alone takes the `whole` symbols of it, and the rest is shared, so that both axes stay as near
    to the sampling instants as they can.
    """
    whole = round(skew) if whole is None else whole
    if not skew:
        return sent
    half, reach = (skew - whole) / 2, _PULSE_REACH + abs(whole)
    times = np.arange(-reach, reach + 1) - np.array([[-half], [whole + half]])
    edge = np.pi / 4 * (np.sinc(roll_off * times + 0.5) + np.sinc(roll_off * times - 0.5))
    pulses = (np.sinc(times) * edge).astype(np.float32)  # the raised cosine
    i, q = (np.convolve(*each, "same") for each in zip((sent.real, sent.imag), pulses, strict=True))
    return np.asarray(i + 1j * q, np.complex64)


def measure_skews(
    record: Record, acquired: Acquired, trained: Trained, sent: Complex, skews: Real
) -> tuple[Real, Real]:
    """The skew that is left in each pair of lanes, and each modulator's, both in symbols.

    Each leaves its own trace in the training's error: a lane's image turns against the carrier,
    and a modulator's turns with it. Both are fitted at once. What is not significant is zero.

    Args:
        record: The lanes.
        acquired: Made from them.
        trained: Fitted to `sent`, as `skewed` by `skews`.
        sent: (streams, symbols), zero where not known.
        skews: (streams,).
    """
    stretch, lanes, roll_off = trained.stretch, len(acquired.signal), record.roll_off
    target = np.array([skewed(*each, roll_off) for each in zip(sent, skews, strict=True)])
    slopes = np.zeros((lanes + len(sent), *sent.shape), np.complex64)
    if not (record.is_real or record.is_symbol_spaced):
        samples = min(2 * stretch.stop + trained.taps.shape[2], acquired.signal.shape[1])
        nudged = sampled_like(record.deskewed(_NUDGE / record.symbol_rate_hz), acquired, samples)
        change = (nudged - acquired.signal[:, :samples]) / np.float32(_NUDGE)
        for lane, alone in enumerate(np.eye(lanes, dtype=np.float32)[:, :, None]):
            slopes[lane] = (
                -trained.filter(change * alone, stretch.start, sent.shape[1]) * trained.phasors
            )
    for row, skew in enumerate(skews):
        if sent[row].imag.any():
            nudged = skewed(sent[row], skew + _NUDGE, roll_off, round(skew))
            slopes[lanes + row, row] = (nudged - target[row]) / _NUDGE

    kept = (sent != 0) & (np.arange(sent.shape[1]) % (sent.shape[1] - _PULSE_REACH) >= _PULSE_REACH)
    terms = np.ascontiguousarray(slopes[:, kept]).view(np.float32).astype(float)
    error = (trained.outputs - target)[kept].astype(complex).view(float)
    gram = terms @ terms.T
    # With no CFO and no mixing the two look alike, and the lanes are then given the blame.
    gram += np.diag(np.where(np.arange(len(gram)) < lanes, 1e-5, 3e-3) * len(error))
    found = np.linalg.solve(gram, terms @ error)
    deviation = np.sqrt(np.linalg.inv(gram).diagonal() * np.var(error - found @ terms))
    found[lanes:] += skews
    found *= np.abs(found) > np.maximum(_SIGNIFICANT * deviation, _LEAST_SKEW)
    return found[:lanes], found[lanes:]


def widely_linear_filter(
    outputs: Complex, sent: Complex, known: Mask, skew: float = 0.0, conjugates: bool = True
) -> tuple[Complex, float]:
    """Undo a transmitter's IQ imbalance, skew and carrier leak, after CPE.

    The filter acts on the outputs, their conjugates and a constant, and is fitted by least squares.

    Args:
        outputs: (symbols,), of one polarization.
        sent: (symbols,).
        known: (symbols,), those of `sent` that the fit may use.
        skew: The modulator's in symbols, which the filter must reach across.
        conjugates: Without them, it is the best filter that a linear receiver has.

    Returns:
        The filtered symbols, and the share of their noise that the fit has not hidden.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> sent = x.known[0]
        >>> filtered, _ = sc.widely_linear_filter(sent + 0.1 * sent.conj(), sent, sent != 0)
        >>> bool(np.abs(filtered - sent).mean() < 0.01)
        True
    """
    # A delay by a part of a symbol has long tails.
    taps = _IMAGE_TAPS + 2 * abs(round(skew)) + 2 * round(_TAIL_TAPS * abs(skew - round(skew)))

    def terms(start: int, count: int) -> Complex:
        near = windows(outputs[None], taps, start, count)
        return (
            np.hstack([near, near.conj(), np.ones((count, 1), np.complex64)])
            if conjugates
            else near
        )

    used = np.flatnonzero(known)[:_FITTED_SYMBOLS]
    fitted = terms(used[0], used[-1] + 1 - used[0])[used - used[0]]
    weights = least_squares(fitted, sent[None, used], 1e-5)[:, 0]
    kernels = weights[: 2 * taps].reshape(-1, taps)
    filtered = sum(
        np.convolve(x, w[::-1], "same")
        for x, w in zip((outputs, outputs.conj()), kernels, strict=False)
    )
    hidden = len(weights) / np.count_nonzero(known)
    return np.asarray(filtered + weights[2 * taps :].sum(), np.complex64), 1 - hidden

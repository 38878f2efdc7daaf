"""LMMSE detection of polarization-time codes, alone or with successive cancellation.

Both work on the real model y = A s + n of a codeword, and treat the interference that is left as
Gaussian noise. Cancellation splits the symbols into two layers: the first half, and the second.
With the Silver code the rates of the two layers then add up to the capacity of any channel.

References:
    M. Shehadeh and F. R. Kschischang, arXiv:2208.04467 (2022), reach the capacity under PDL with
    a precoder, LMMSE detection and successive cancellation.
"""

from typing import Literal, NamedTuple

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer, Real
from labdsp.coding.constellation import Constellation
from labdsp.coding.detection import (
    Detection,
    check_shapes,
    detect,
    detect_nearby,
    detect_soft,
    spread_codewords,
)
from labdsp.coding.pt_codes import Code

Detector = Literal["ml", "lmmse", "sic"]
"""Maximum likelihood, LMMSE, or LMMSE with successive interference cancellation."""
_NOISE = 0.5
"""The variance on each real axis, of complex noise of unit variance."""


class Filters(NamedTuple):
    """Unbiased estimators of a code's real symbols, for each channel.

    Attributes:
        weights: (channels, axes, 4 * outputs), on each output's two samples.
        variance: (channels, axes), of the noise and the interference that is not cancelled.
        coupling: (channels, axes / 2, axes / 2), the first layer's part in the second's estimates,
            which is to be cancelled. Without cancellation it is zero.
    """

    weights: Real
    variance: Real
    coupling: Real


class Layers(NamedTuple):
    """Codewords whose second layer waits for the first to be decoded.

    Attributes:
        first_llr: (copies, words, bits / 2), the first layer's LLRs.
        estimates: (copies, words, axes / 2), of the second layer, with the first still in them.
        variance: Likewise, as in `Filters`.
        coupling: (copies, words, axes / 2, axes / 2), as in `Filters`.
    """

    first_llr: Real
    estimates: Real
    variance: Real
    coupling: Real


def lmmse_filters(code: Code, channel: Complex, cancel: bool) -> Filters:
    """For channels (channels, outputs, 2) in white noise of unit variance."""
    images = np.einsum("krp,apt->kart", channel, code.basis).reshape(len(channel), code.axes, -1)
    images = np.ascontiguousarray(images, np.complex128).view(np.float64)
    energy, half = symbol_energy(code.constellation), code.axes // 2
    weights, variance = _unbiased(images, energy)
    coupling = np.zeros((len(channel), half, half))
    if cancel:
        weights[:, half:], variance[:, half:] = _unbiased(images[:, half:], energy)
        coupling = weights[:, half:] @ images[:, :half].swapaxes(1, 2)
    return Filters(weights, variance, coupling)


def symbol_energy(constellation: Constellation) -> float:
    """The mean energy on one real axis."""
    return float(np.square(constellation.levels).mean())


def _unbiased(images: Real, energy: float) -> tuple[Real, Real]:
    ridge = _NOISE / energy
    inverse = np.linalg.inv(images @ images.swapaxes(1, 2) + ridge * np.eye(images.shape[1]))
    error = ridge * np.einsum("kaa->ka", inverse)
    gain = np.maximum(1 - error, 1e-12)
    return inverse @ images / gain[..., None], energy * error / gain


def estimate_symbols(filters: Filters, received: Complex) -> Real:
    """float32 (channels, axes, codewords in whole vectors), before any cancellation."""
    width = simd.padded(received.shape[2] // 2, LANES)
    estimates = np.empty((*filters.variance.shape, width), np.float32)
    samples = np.ascontiguousarray(received, np.complex64).view(np.float32)
    _estimate(samples, filters.weights.astype(np.float32), estimates)
    return estimates


def detect_linear(code: Code, received: Complex, channel: Complex, *, cancel: bool) -> Detection:
    """As `detect_soft`, by LMMSE. The time hardly depends on the constellation or the channel.

    Args:
        code: What was sent.
        received: (channels, outputs, 2 * codewords), with white noise of unit variance.
        channel: (channels, outputs, 2).
        cancel: Whether the first layer is subtracted before the second is detected. What is
            subtracted is the mean of each symbol given its estimate, and the doubt about it counts
            as noise.
    """
    check_shapes(received, channel)
    filters, count = lmmse_filters(code, channel, cancel), received.shape[2] // 2
    estimates = estimate_symbols(filters, received)
    variance = np.repeat(filters.variance[..., None], LANES, axis=2)
    words, llr = _demapped(code.constellation, estimates, variance, filters.coupling)
    return Detection(words[:, :count].astype(np.int32), llr[:, :, :count])


def detect_by(detector: Detector, code: Code, received: Complex, channel: Complex) -> Detection:
    """Words and LLRs by the named detector."""
    if detector == "ml":
        return detect_soft(code, received, channel, "pruned")
    return detect_linear(code, received, channel, cancel=detector == "sic")


def decide_by(detector: Detector, code: Code, received: Complex, channel: Complex) -> Integer:
    """Words from which to track the phase and the channel, at about the named detector's cost.

    A linear detector's own wrong words lie so far from the record that they would spoil both.
    """
    return (detect if detector == "ml" else detect_nearby)(code, received, channel)


def second_layer_llr(constellation: Constellation, layers: Layers, first_bits: Integer) -> Real:
    """(copies, words * bits / 2), once the first layer's (copies, words, bits / 2) are known."""
    width = constellation.bits_per_axis
    labels = first_bits.reshape(*layers.estimates.shape, width) @ (1 << np.arange(width)[::-1])
    first = constellation.by_label.astype(np.float32)[labels]
    values = (layers.estimates - np.einsum("cwab,cwb->cwa", layers.coupling, first)).ravel()
    spare = -len(values) % LANES
    estimates, variance = (
        np.pad(x, (0, spare), "edge")[None, None] for x in (values, layers.variance.ravel())
    )
    llr = _demapped(constellation, estimates, variance, np.zeros((1, 0, 0)))[1]
    return llr[0, :, : len(values)].T.reshape(len(first_bits), -1)


def _demapped(
    constellation: Constellation, estimates: Real, variance: Real, coupling: Real
) -> tuple[Real, Real]:
    """Words (channels, codewords) and LLRs (channels, bits, codewords), both float32.

    Args:
        constellation: That of every axis.
        estimates: From `estimate_symbols`.
        variance: Like `estimates`, or only one vector long where all codewords share it.
        coupling: (channels, n, n): how the first n axes are cancelled from the last n.
    """
    channels, axes, width = estimates.shape
    words = np.zeros((channels, width), np.float32)
    llr = np.empty((channels, axes * constellation.bits_per_axis, width), np.float32)
    parts = (constellation.by_label, variance, coupling if coupling.any() else coupling[:, :0, :0])
    levels, variance, coupling = (np.ascontiguousarray(x, np.float32) for x in parts)
    _demap(estimates, levels, variance, coupling, words, llr)
    return words, llr


@kernel
def _estimate(samples: Real, weights: Real, estimates: Real) -> None:
    (axes, parts), width = weights.shape[1:], estimates.shape[2]
    planar = np.zeros((parts, width), np.float32)
    for c in range(len(samples)):
        for r in range(samples.shape[1]):
            spread_codewords(samples[c, r], planar[4 * r :])
        for a in range(axes):
            for n in range(0, width, LANES):
                value = simd.splat(0)
                for i in range(parts):
                    value += simd.load(planar, i * width + n) * weights[c, a, i]
                simd.store(estimates, (c * axes + a) * width + n, value)


@kernel
def _demap(
    estimates: Real, levels: Real, variance: Real, coupling: Real, words: Real, llr: Real
) -> None:
    channels, axes, width = estimates.shape
    layer, count = coupling.shape[1], len(levels)
    metrics, odds = np.empty((count, LANES), np.float32), np.empty((count, LANES), np.float32)
    means, doubts = np.empty((axes, LANES), np.float32), np.empty((axes, LANES), np.float32)
    bits, shared = llr.shape[1] // axes, variance.shape[2]
    for c in range(channels):
        for n in range(0, width, LANES):
            word = simd.splat(0)
            for a in range(axes):
                value = simd.load(estimates, (c * axes + a) * width + n)
                spread = simd.load(variance, (c * axes + a) * shared + n % shared)
                for b in range(layer if a >= axes - layer else 0):
                    leak = coupling[c, a - axes + layer, b]
                    value -= simd.load(means, b * LANES) * leak
                    spread += simd.load(doubts, b * LANES) * (leak * leak)
                scale, best, label = -0.5 / spread, simd.splat(-3e38), simd.splat(0)
                for k in range(count):
                    metric = (value - levels[k]) * (value - levels[k]) * scale
                    simd.store(metrics, k * LANES, metric)
                    label = simd.where_less(best, metric, k, label)
                    best = simd.maximum(best, metric)
                word = word * count + label
                total, first, second = simd.splat(0), simd.splat(0), simd.splat(0)
                for k in range(count):
                    chance = simd.exp(simd.load(metrics, k * LANES) - best)
                    simd.store(odds, k * LANES, chance)
                    total += chance
                    first += chance * levels[k]
                    second += chance * (levels[k] * levels[k])
                mean = first / total
                simd.store(means, a * LANES, mean)
                simd.store(doubts, a * LANES, simd.maximum(second / total - mean * mean, 0))
                for bit in range(bits):
                    zero, one = simd.splat(0), simd.splat(0)
                    best_zero, best_one = simd.splat(-3e38), simd.splat(-3e38)
                    for k in range(count):
                        if k >> (bits - 1 - bit) & 1:
                            one += simd.load(odds, k * LANES)
                            best_one = simd.maximum(best_one, simd.load(metrics, k * LANES))
                        else:
                            zero += simd.load(odds, k * LANES)
                            best_zero = simd.maximum(best_zero, simd.load(metrics, k * LANES))
                    # Where a sum would underflow, its largest term stands for it.
                    rough = best_one - best_zero
                    exact = simd.log(simd.maximum(one, 1e-20) / simd.maximum(zero, 1e-20))
                    ratio = simd.where_less(simd.absolute(rough), 30, exact, rough)
                    simd.store(llr, ((c * axes + a) * bits + bit) * width + n, ratio)
            simd.store(words, c * width + n, word)

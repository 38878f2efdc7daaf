"""Exact maximum-likelihood detection of polarization-time codes."""

import functools
from typing import Literal, NamedTuple

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import BLOCK, LANES
from labdsp._types import Complex, Integer, Real
from labdsp.coding._pruning import accept_proven, centre_windows
from labdsp.coding._search import EXACT, HARD, MAX_LOG, search
from labdsp.coding._search_plan import search_plan
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import Code
from labdsp.errors import SettingsError

_WORTH_PRUNING = 200
"""Terms in a codeword's whole search."""


class Detection(NamedTuple):
    """Decisions and their reliabilities.

    Attributes:
        words: int32 (channels, codewords), the most likely words.
        llr: float32 (channels, bits, codewords), ln(P(1)/P(0)) of each bit.
    """

    words: Integer
    llr: Real


def detect(code: Code, received: Complex, channel: Complex) -> Integer:
    """The words that minimise ||Y - HX||^2.

    Args:
        code: What was sent.
        received: (channels, outputs, 2 * codewords), with white noise. Codewords that share a
            channel are searched side by side, so give each channel many.
        channel: (channels, outputs, 2).

    Returns:
        int32 (channels, codewords).
    """
    return _run(code, received, channel, HARD, prune=True).words


def detect_nearby(code: Code, received: Complex, channel: Complex) -> Integer:
    """As `detect`, but only among the two levels on each axis nearest to the LMMSE estimate.

    It takes the time of 4-QAM at any SNR. A wrong word still lies near to what was received,
    which a linear detector's need not. The noise must have unit variance.
    """
    return _run(code, received, channel, HARD, prune=True, is_bounded=True).words


def detect_soft(
    code: Code,
    received: Complex,
    channel: Complex,
    method: Literal["exact", "max-log", "pruned"] = "exact",
) -> Detection:
    """As `detect`, with each bit's log-likelihood ratio for noise of unit variance.

    The words are the same for every `method`. "pruned" is much faster for large constellations:
    it leaves unlikely words out of the sums, so its large LLRs are approximate.
    """
    if method not in ("exact", "max-log", "pruned"):
        raise SettingsError(f"method must be 'exact', 'max-log' or 'pruned', got {method!r}")
    mode = MAX_LOG if method == "max-log" else EXACT
    return _run(code, received, channel, mode, prune=method == "pruned")


def check_shapes(received: Complex, channel: Complex) -> None:
    """Refuse arrays that are not as `detect` takes them."""
    if received.ndim != 3 or received.shape[2] % 2 or channel.shape != (*received.shape[:2], 2):
        raise SettingsError(
            "wanted received (channels, outputs, 2 * codewords) and channel "
            f"(channels, outputs, 2), got {received.shape} and {channel.shape}"
        )


def _run(
    code: Code,
    received: Complex,
    channel: Complex,
    mode: int,
    prune: bool,
    is_bounded: bool = False,
) -> Detection:
    check_shapes(received, channel)
    channels, count = len(received), received.shape[2] // 2
    width = simd.padded(count, BLOCK)
    matched = simd.empty(channels, code.axes, width)
    gram = np.empty((channels, code.axes, code.axes), np.float32)
    _match(
        np.ascontiguousarray(received, np.complex64).view(np.float32),
        np.ascontiguousarray(channel, np.complex64),
        np.ascontiguousarray(code.basis, np.complex64),
        matched,
        gram,
    )
    problem = (code, matched, gram, np.full(channels, count), mode)
    is_pruned = prune and _is_worth_pruning(code)
    words, llr = _pruned_search(*problem, is_bounded) if is_pruned else _whole_search(*problem)
    return Detection(words[:, :count].astype(np.int32), llr[:, :, :count])


@functools.lru_cache(maxsize=32)
def _is_worth_pruning(code: Code) -> bool:
    steps = np.diff(code.constellation.levels)
    terms = sum(part.edges[0] * (part.edges[-1] - part.edges[0]) for part in search_plan(code))
    return 1 < len(steps) < 8 and np.ptp(steps) < 1e-9 and terms > _WORTH_PRUNING


def _whole_search(
    code: Code, matched: Real, gram: Real, counts: Integer, mode: int
) -> tuple[Real, Real]:
    """Words and LLRs for the first `counts` codewords of each channel."""
    channels, _, width = matched.shape
    words = np.zeros((channels, width), np.float32)
    llr = simd.empty(channels, 0 if mode == HARD else code.bits, width)
    for part in search_plan(code):
        search(matched, gram, counts, *part, mode, words, llr)
    return words, llr


def _pruned_search(
    code: Code, matched: Real, gram: Real, counts: Integer, mode: int, is_bounded: bool
) -> tuple[Real, Real]:
    """Search two levels an axis, then four, then all, each time only what is still in doubt."""
    levels, (channels, axes, width) = code.constellation.levels, matched.shape
    spacing = levels[1] - levels[0]
    ridge = 1e-9 * np.einsum("caa->c", gram)[:, None, None] + 1e-20
    ridge += is_bounded * 0.5 / np.square(levels).mean()
    inverse = np.linalg.inv(gram.astype(np.float64) + ridge * np.eye(axes))
    pending = np.tile(np.arange(width, dtype=np.int32), (channels, 1))
    words = np.zeros((channels, width), np.float32)
    llr = simd.empty(channels, 0 if mode == HARD else code.bits, width)
    windows = (2,) if is_bounded else (2, 4, 8)
    for window in (size for size in windows if size <= len(levels) and counts.any()):
        problem = (gram, inverse, pending, counts, len(levels), window, spacing)
        forced, lowest, shifted = simd.empty(3, channels, axes, simd.padded(counts.max(), BLOCK))
        centre_windows(matched, *problem, forced, lowest, shifted)
        near = Constellation(tuple(((np.arange(window) - (window - 1) / 2) * spacing).tolist()))
        found, found_llr = _whole_search(Code(code.generator, near), shifted, gram, counts, mode)
        accept_proven(*problem, forced, lowest, found, found_llr, words, llr)
    return words, llr


@kernel
def _match(received: Real, channel: Complex, basis: Complex, matched: Real, gram: Real) -> None:
    """Reduce ||Y - HX||^2 to s' gram s + s' matched, for real symbols s."""
    outputs, (axes, width) = received.shape[1], matched.shape[1:]
    response = np.empty((axes, 4 * outputs), np.float32)
    planar = simd.rows(4 * outputs, width)
    planar[:] = 0
    for c in range(len(received)):
        for a in range(axes):
            for r in range(outputs):
                for t in range(2):
                    value = channel[c, r, 0] * basis[a, 0, t] + channel[c, r, 1] * basis[a, 1, t]
                    response[a, 4 * r + 2 * t] = value.real
                    response[a, 4 * r + 2 * t + 1] = value.imag
        for r in range(outputs):
            spread_codewords(received[c, r], planar[4 * r :])
        for a in range(axes):
            for b in range(axes):
                product = np.float32(0)
                for i in range(4 * outputs):
                    product += response[a, i] * response[b, i]
                gram[c, a, b] = product
            for n in range(0, width, 2 * LANES):
                first, second = simd.splat(0), simd.splat(0)
                for i in range(4 * outputs):
                    first += simd.load(planar, i * width + n) * response[a, i]
                    second += simd.load(planar, i * width + n + LANES) * response[a, i]
                simd.store(matched, (c * axes + a) * width + n, first * -2)
                simd.store(matched, (c * axes + a) * width + n + LANES, second * -2)


@kernel
def spread_codewords(samples: Real, planar: Real) -> None:
    """Inside a kernel: deal each codeword's four floats out to the first four rows of `planar`."""
    count, width = len(samples) // 4, planar.shape[1]
    for n in range(0, count - LANES + 1, LANES):
        a, b = simd.deinterleave(simd.load(samples, 4 * n), simd.load(samples, 4 * n + LANES))
        c, d = simd.deinterleave(
            simd.load(samples, 4 * n + 2 * LANES), simd.load(samples, 4 * n + 3 * LANES)
        )
        for part, (first, second) in enumerate((simd.deinterleave(a, c), simd.deinterleave(b, d))):
            simd.store(planar, part * width + n, first)
            simd.store(planar, (part + 2) * width + n, second)
    for n in range(count - count % LANES, count):
        for i in range(4):
            planar[i, n] = samples[4 * n + i]

"""Exact maximum-likelihood detection of polarization-time codes."""

from typing import Any, Literal, NamedTuple

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer, Real
from labdsp.coding._pruning import LLR_LIMIT, accept_proven, centre_windows
from labdsp.coding._search_plan import search_plan
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import Code
from labdsp.errors import SettingsError

_WORTH_PRUNING = 200
"""Terms in a codeword's whole search."""
_HARD, _MAX_LOG, _EXACT = range(3)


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
            channel are searched 16 at a time, so give each channel many.
        channel: (channels, outputs, 2).

    Returns:
        int32 (channels, codewords).
    """
    return _run(code, received, channel, _HARD, prune=True).words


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
    mode = _MAX_LOG if method == "max-log" else _EXACT
    return _run(code, received, channel, mode, prune=method == "pruned")


def _run(code: Code, received: Complex, channel: Complex, mode: int, prune: bool) -> Detection:
    if received.ndim != 3 or received.shape[2] % 2 or channel.shape != (*received.shape[:2], 2):
        raise SettingsError(
            "wanted received (channels, outputs, 2 * codewords) and channel "
            f"(channels, outputs, 2), got {received.shape} and {channel.shape}"
        )
    channels, count = len(received), received.shape[2] // 2
    width = simd.padded(count)
    matched = np.empty((channels, code.axes, width), np.float32)
    gram = np.empty((channels, code.axes, code.axes), np.float32)
    _match(
        np.ascontiguousarray(received, np.complex64).view(np.float32),
        np.ascontiguousarray(channel, np.complex64),
        np.ascontiguousarray(code.basis, np.complex64),
        matched,
        gram,
    )
    search = _pruned_search if prune and _is_worth_pruning(code) else _whole_search
    words, llr = search(code, matched, gram, np.full(channels, count), mode)
    return Detection(words[:, :count].astype(np.int32), llr[:, :, :count])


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
    llr = np.empty((channels, 0 if mode == _HARD else code.bits, width), np.float32)
    for part in search_plan(code):
        _search(matched, gram, counts, *part, mode, words, llr)
    return words, llr


def _pruned_search(
    code: Code, matched: Real, gram: Real, counts: Integer, mode: int
) -> tuple[Real, Real]:
    """Search two levels an axis, then four, then all, each time only what is still in doubt."""
    levels, (channels, axes, width) = code.constellation.levels, matched.shape
    spacing = levels[1] - levels[0]
    ridge = 1e-9 * np.einsum("caa->c", gram)[:, None, None] + 1e-20
    inverse = np.linalg.inv(gram.astype(np.float64) + ridge * np.eye(axes))
    pending = np.tile(np.arange(width, dtype=np.int32), (channels, 1))
    words = np.zeros((channels, width), np.float32)
    llr = np.empty((channels, 0 if mode == _HARD else code.bits, width), np.float32)
    for window in (size for size in (2, 4, 8) if size <= len(levels) and counts.any()):
        problem = (gram, inverse, pending, counts, len(levels), window, spacing)
        forced, lowest, shifted = np.empty((3, channels, axes, simd.padded(counts.max())), "f4")
        centre_windows(matched, *problem, forced, lowest, shifted)
        near = Constellation(tuple(((np.arange(window) - (window - 1) / 2) * spacing).tolist()))
        found, found_llr = _whole_search(Code(code.generator, near), shifted, gram, counts, mode)
        accept_proven(*problem, forced, lowest, found, found_llr, words, llr)
    return words, llr


@kernel
def _match(received: Real, channel: Complex, basis: Complex, matched: Real, gram: Real) -> None:
    """Reduce ||Y - HX||^2 to s' gram s + s' matched, for real symbols s."""
    outputs, count = received.shape[1], received.shape[2] // 4
    axes, width = matched.shape[1:]
    response = np.empty((axes, 4 * outputs), np.float32)
    planar = np.zeros((4 * outputs, width), np.float32)
    for c in range(len(received)):
        for a in range(axes):
            for r in range(outputs):
                for t in range(2):
                    value = channel[c, r, 0] * basis[a, 0, t] + channel[c, r, 1] * basis[a, 1, t]
                    response[a, 4 * r + 2 * t] = value.real
                    response[a, 4 * r + 2 * t + 1] = value.imag
        for r in range(outputs):
            for n in range(count):
                for i in range(4):
                    planar[4 * r + i, n] = received[c, r, 4 * n + i]
        for a in range(axes):
            for b in range(axes):
                product = np.float32(0)
                for i in range(4 * outputs):
                    product += response[a, i] * response[b, i]
                gram[c, a, b] = product
            for n in range(0, width, LANES):
                dot = simd.splat(0)
                for i in range(4 * outputs):
                    dot += simd.load(planar, i * width + n) * response[a, i]
                simd.store(matched, (c * axes + a) * width + n, dot * -2)


@kernel
def _quadratic_terms(gram: Real, points: Real, own: Real, cross: Real) -> None:
    """Each hypothesis's own share of s' gram s, and that of each outer and inner pair."""
    outer, axes = len(cross), len(gram)
    weighted = np.empty(axes, np.float32)
    for h in range(len(points)):
        own[h] = 0
        for a in range(axes):
            weighted[a] = 0
            for b in range(axes):
                weighted[a] += gram[a, b] * points[h, b]
            own[h] += weighted[a] * points[h, a]
        if h < outer:
            for i in range(outer, len(points)):
                product = np.float32(0)
                for a in range(axes):
                    product += weighted[a] * points[i, a]
                cross[h, i - outer] = 2 * product


@kernel
def _vectors(count: int) -> Real:
    """(count, LANES), none of which straddles two cache lines."""
    floats = np.empty((count + 1) * LANES, np.float32)
    first = -(np.int64(floats.ctypes.data) // 4) % LANES
    return floats[first : first + count * LANES].reshape(count, LANES)


@inline
def _nearer(metric: Real, cross: Real, shares: Real, o: int, i: int, outer: int) -> tuple[Any, Any]:
    """The metric and the share of the nearer of inner hypotheses i and i + 1, given outer o."""
    row, column = np.uint64(o), np.uint64(i - outer)  # unsigned: no test for negative indices
    one = np.uint64(1)
    first = simd.load(metric, i * LANES) + cross[row, column]
    second = simd.load(metric, (i + 1) * LANES) + cross[row, column + one]
    share = simd.where_less(second, first, shares[np.uint64(i + 1)], shares[np.uint64(i)])
    return simd.minimum(second, first), share


@kernel
def _search(
    matched: Real,
    gram: Real,
    counts: Integer,
    points: Real,
    shares: Real,
    edges: Integer,
    bits: Integer,
    members: Integer,
    mode: int,
    words: Real,
    llr: Real,
) -> None:
    """Search one `Part`: add its share to `words` and fill its bits of `llr`."""
    axes, width = matched.shape[1:]
    outer, groups, hypotheses = edges[0], len(edges) - 1, len(points)
    own = np.empty(hypotheses, np.float32)
    cross = np.empty((outer, hypotheses - outer), np.float32)
    metric = _vectors(hypotheses)
    nearest = _vectors(outer * groups)
    marginal = _vectors(hypotheses)
    scratch = _vectors(hypotheses + groups)
    for c in range(len(matched)):
        if counts[c]:
            _quadratic_terms(gram[c], points, own, cross)
        for n in range(0, counts[c], LANES):
            for h in range(hypotheses):
                value = simd.splat(own[h])
                for a in range(axes):
                    value += simd.load(matched, (c * axes + a) * width + n) * points[h, a]
                simd.store(metric, h * LANES, value)
            best, word = simd.splat(np.inf), simd.splat(0)
            for o in range(outer):
                distance, candidate = simd.load(metric, o * LANES), simd.splat(shares[o])
                for g in range(groups):
                    # Groups have an even size, and pairs halve the chain of dependent comparisons.
                    least, share = _nearer(metric, cross, shares, o, edges[g], outer)
                    for i in range(edges[g] + 2, edges[g + 1], 2):
                        value, its_share = _nearer(metric, cross, shares, o, i, outer)
                        share = simd.where_less(value, least, its_share, share)
                        least = simd.minimum(value, least)
                    simd.store(nearest, (o * groups + g) * LANES, least)
                    distance += least
                    candidate += share
                simd.store(marginal, o * LANES, distance)
                word = simd.where_less(distance, best, candidate, word)
                best = simd.minimum(distance, best)
            simd.store(words, c * width + n, simd.load(words, c * width + n) + word)
            if mode == _HARD:
                continue
            for o in range(outer):
                simd.store(marginal, o * LANES, simd.load(marginal, o * LANES) - best)
            first = c * llr.shape[1] * width + n
            if mode == _EXACT:
                _probabilities(metric, cross, nearest, edges, scratch, marginal)
                _exact_ratios(marginal, bits, members, llr, first)
            else:
                _distances(metric, cross, nearest, edges, marginal)
                _max_log_ratios(marginal, bits, members, llr, first)


@kernel
def _distances(metric: Real, cross: Real, nearest: Real, edges: Integer, marginal: Real) -> None:
    """Extend the outer hypotheses' least distances in `marginal` to the inner ones."""
    outer, groups = edges[0], len(edges) - 1
    for g in range(groups):
        for i in range(edges[g], edges[g + 1]):
            least = simd.splat(np.inf)
            for o in range(outer):
                rest = simd.load(marginal, o * LANES) - simd.load(nearest, (o * groups + g) * LANES)
                least = simd.minimum(rest + cross[o, i - outer], least)
            simd.store(marginal, i * LANES, least + simd.load(metric, i * LANES))


@kernel
def _probabilities(
    metric: Real, cross: Real, nearest: Real, edges: Integer, scratch: Real, marginal: Real
) -> None:
    """Turn the outer hypotheses' least distances in `marginal` into every one's probability."""
    outer, groups, hypotheses = edges[0], len(edges) - 1, len(metric)
    for i in range(outer, hypotheses):
        simd.store(marginal, i * LANES, simd.splat(0))
    for o in range(outer):
        excess = simd.load(marginal, o * LANES)
        peak = simd.exp(0 - excess)
        scale = simd.where_less(0, peak, 1 / peak, 0)
        product = simd.splat(1)
        for g in range(groups):
            base = simd.load(nearest, (o * groups + g) * LANES) - excess
            mass = simd.splat(0)
            for i in range(edges[g], edges[g + 1]):
                term = simd.exp(base - (simd.load(metric, i * LANES) + cross[o, i - outer]))
                simd.store(scratch, i * LANES, term)
                mass += term
            ratio = simd.maximum(mass * scale, 1)
            simd.store(scratch, (hypotheses + g) * LANES, ratio)
            product *= ratio
        simd.store(marginal, o * LANES, peak * product)
        for g in range(groups):
            others = product / simd.load(scratch, (hypotheses + g) * LANES)
            for i in range(edges[g], edges[g + 1]):
                term = simd.load(scratch, i * LANES) * others
                simd.store(marginal, i * LANES, simd.load(marginal, i * LANES) + term)


@kernel
def _exact_ratios(marginal: Real, bits: Integer, members: Integer, llr: Real, first: int) -> None:
    for b in range(len(bits)):
        half = (bits[b, 2] - bits[b, 1]) // 2
        zero, one = simd.splat(0), simd.splat(0)
        for m in range(bits[b, 1], bits[b, 1] + half):
            zero += simd.load(marginal, members[m] * LANES)
            one += simd.load(marginal, members[m + half] * LANES)
        ratio = simd.minimum(simd.maximum(simd.log(one) - simd.log(zero), -LLR_LIMIT), LLR_LIMIT)
        simd.store(llr, first + bits[b, 0] * llr.shape[2], ratio)


@kernel
def _max_log_ratios(marginal: Real, bits: Integer, members: Integer, llr: Real, first: int) -> None:
    for b in range(len(bits)):
        half = (bits[b, 2] - bits[b, 1]) // 2
        zero, one = simd.splat(np.inf), simd.splat(np.inf)
        for m in range(bits[b, 1], bits[b, 1] + half):
            zero = simd.minimum(simd.load(marginal, members[m] * LANES), zero)
            one = simd.minimum(simd.load(marginal, members[m + half] * LANES), one)
        simd.store(llr, first + bits[b, 0] * llr.shape[2], zero - one)

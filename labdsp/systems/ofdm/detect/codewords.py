"""Noise whitening and the detection of a grid's codewords."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.measured_channel import spread_over
from labdsp.coding.detection import Detection
from labdsp.coding.linear_detection import decide_by, detect_by
from labdsp.coding.pt_codes import Code
from labdsp.dsp.grids import apply_into, apply_matrices
from labdsp.dsp.whitening import product, whitening_matrices
from labdsp.systems.ofdm.channel.estimate import ChannelEstimate
from labdsp.systems.ofdm.frame import Frame, Scheme

Decoded = Mapping[str, tuple[Detection, Complex]]
"""By scheme, the soft decisions on every pair of symbols, and the whitened channel."""


@dataclass(frozen=True, eq=False)
class Observation:
    """One scheme's subcarriers, with white noise of unit variance.

    A lower sideband of a Hermitian signal is conjugated, so every row sees the words as sent.

    Attributes:
        received: complex64 (rows, outputs, symbols).
        channel: (rows, outputs, 2). Combined sidebands have four outputs; separate ones have
            two, and the lower sideband's rows follow the upper's.
    """

    received: Complex
    channel: Complex


Seen = Mapping[str, Observation]
"""By scheme."""


def whiten(
    grid: Complex, frame: Frame, scheme: Scheme, channel: ChannelEstimate, combine: bool = False
) -> Observation:
    """Pick a scheme's subcarriers from a grid, and whiten their noise.

    Args:
        grid: complex64 (FFT bins, outputs, symbols), from `to_grid`.
        frame: The frame that was sent, from `frame_and_payload`.
        scheme: One of `frame.schemes`.
        channel: The channel and the noise, from `estimate_channel`.
        combine: Whether the two sidebands of a Hermitian signal are decoded together.

    Returns:
        `received`, complex64 (rows, outputs, symbols) with noise of unit variance, and its
        `channel` (rows, outputs, 2). A row is a subcarrier, or two that were combined.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> seen = stages.whiten(x.grid, x.frame, x.frame.schemes["silver"], x.channel)
        >>> seen.channel.shape
        (48, 2, 2)
    """
    bins, count = frame.both_sidebands(scheme.subcarriers), len(scheme.subcarriers)
    whitener = whitening_matrices(channel.noise[frame.rows(bins)])
    parts = [apply_matrices(whitener, grid, bins), whitener @ channel.matrices[frame.rows(bins)]]
    for part in parts:
        np.conjugate(part[count:], out=part[count:])
    if combine and len(bins) > count:
        parts = [np.concatenate([part[:count], part[count:]], axis=1) for part in parts]
    return Observation(*parts)


def decode(grid: Complex, frame: Frame, channel: ChannelEstimate, combine: bool = False) -> Decoded:
    """Whiten and decode every scheme.

    Args:
        grid: complex64 (FFT bins, outputs, symbols), from `to_grid`.
        frame: The frame that was sent, from `frame_and_payload`.
        channel: The channel and the noise, from `estimate_channel`.
        combine: Whether the two sidebands of a Hermitian signal are decoded together.

    Returns:
        For each scheme's name, the detection and the whitened channel. A detection has the
        decided `words` (rows, codewords), and the `llr` (rows, bits, codewords), which
        is ln(P(1)/P(0)). The rows are those of `whiten`.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> detection, whitened = stages.decode(x.grid, x.frame, x.channel)["silver"]
        >>> detection.llr.shape[:2]  # rows, bits
        (48, 8)
    """
    return decode_seen(observe(grid, frame, channel, combine), frame, channel)


def observe(grid: Complex, frame: Frame, channel: ChannelEstimate, combine: bool) -> Seen:
    """`whiten` for every scheme."""
    return {
        name: whiten(grid, frame, each, channel, combine) for name, each in frame.schemes.items()
    }


def decode_seen(seen: Seen, frame: Frame, channel: ChannelEstimate) -> Decoded:
    """As `decode`, after `observe`."""
    decoded = {}
    for name, own in seen.items():
        scheme = frame.schemes[name]
        if channel.whiteners is None:
            decoded[name] = (
                detect_by(scheme.detector, scheme.code, own.received, own.channel),
                own.channel,
            )
        else:
            decoded[name] = _in_blocks(own, frame, scheme, channel)
    return decoded


def _in_blocks(
    seen: Observation, frame: Frame, scheme: Scheme, channel: ChannelEstimate
) -> tuple[Detection, Complex]:
    """Decode each block of symbols in its own noise. The channels returned sample all blocks."""
    assert channel.whiteners is not None
    (rows, outputs, length), size = seen.received.shape, channel.block_symbols
    whiteners = channel.whiteners[frame.rows(frame.both_sidebands(scheme.subcarriers))]
    count, blocks = len(scheme.subcarriers), whiteners.shape[1]
    np.conjugate(whiteners[count:], out=whiteners[count:])
    # (rows, blocks, sidebands, 2, ...), where combined sidebands share a row.
    whiteners = whiteners.reshape(-1, rows, blocks, 2, 2).transpose(1, 2, 0, 3, 4)
    padded = np.zeros((rows, outputs, blocks * size), np.complex64)
    padded[..., :length] = seen.received
    received = padded.reshape(rows, outputs, blocks, size).swapaxes(1, 2).reshape(-1, 2, size)
    received = apply_matrices(whiteners.reshape(-1, 2, 2), received).reshape(-1, outputs, size)
    matrices = product(whiteners, seen.channel.reshape(rows, 1, -1, 2, 2)).reshape(-1, outputs, 2)
    words, llr = detect_by(scheme.detector, scheme.code, received, matrices)
    llr = llr.reshape(rows, blocks, -1, size // 2).swapaxes(1, 2).reshape(rows, llr.shape[1], -1)
    sample = np.arange(rows) * blocks + (spread_over(rows) * blocks).astype(int)
    pairs = np.s_[..., : length // 2]
    return Detection(words.reshape(rows, -1)[pairs], llr[pairs]), matrices[sample]


def remodulate(
    grid: Complex, frame: Frame, symbols: Integer, channel: ChannelEstimate, combine: bool = False
) -> Complex:
    """The grid that the channel would deliver without noise, were the hard decisions right.

    Args:
        grid: complex64 (FFT bins, outputs, symbols), from `to_grid`.
        frame: The frame that was sent, from `frame_and_payload`.
        symbols: (symbols,), the number of each symbol, counted from the start of a frame.
        channel: The channel and the noise, from `estimate_channel`.
        combine: Whether the two sidebands of a Hermitian signal are decoded together.

    Returns:
        complex64 in the shape of `grid`.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> clean = stages.remodulate(x.grid, x.frame, x.record.symbols, x.channel)
        >>> bool(np.linalg.norm(x.grid - clean) < 0.5 * np.linalg.norm(clean))
        True
    """
    expected = unmodelled(grid, frame)
    for scheme in frame.schemes.values():
        seen = whiten(grid, frame, scheme, channel, combine)
        words = decide_by(scheme.detector, scheme.code, seen.received, seen.channel)
        sent = scheme.code.encode(words)
        bins, count = frame.both_sidebands(scheme.subcarriers), len(scheme.subcarriers)
        if len(sent) < len(bins):
            sent = np.concatenate([sent, sent])
        np.conjugate(sent[count:], out=sent[count:])
        apply_into(channel.matrices[frame.rows(bins)], sent, expected, bins)
    pilots = channel.matrices[frame.rows(frame.pilot_subcarriers)]
    expected[frame.pilot_subcarriers] = apply_matrices(pilots, frame.known_pilots(symbols))
    training = np.flatnonzero(frame.is_training(symbols))
    known = frame.known.take(symbols[training] % frame.frame_symbols, axis=2)
    expected[np.ix_(frame.subcarriers, np.arange(2), training)] = apply_matrices(
        channel.matrices, known
    )
    return expected


def unmodelled(grid: Complex, frame: Frame) -> Complex:
    """A grid with the residual carrier and the strays. Its used subcarriers are left to be set."""
    expected = np.empty_like(grid)
    is_empty = np.ones(len(grid), bool)
    is_empty[frame.subcarriers] = False
    expected[is_empty] = 0
    expected[0] = grid[0].mean(axis=1, keepdims=True)
    expected[frame.strays] = grid[frame.strays]
    return expected


def equaliser(code: Code, channel: Complex) -> Real:
    """(rows, outputs, 4, axes): takes each output's two samples to the code's unbiased symbols.

    It is the least-squares solution for a whitened `channel` (rows, outputs, 2).
    """
    images = np.einsum("krp,apt->kart", channel, code.basis).reshape(len(channel), code.axes, -1)
    images = np.ascontiguousarray(images, np.complex128).view(np.float64)
    inverse = np.linalg.solve(images @ images.swapaxes(1, 2), images).swapaxes(1, 2)
    return inverse.reshape(len(channel), -1, 4, code.axes).astype(np.float32)


def equalised_symbols(seen: Observation, code: Code) -> Real:
    """(rows, codewords, axes): the code's real symbols by least squares. Decoding needs none."""
    samples = seen.received.view(np.float32).reshape(*seen.received.shape[:2], -1, 4)
    weights = equaliser(code, seen.channel)
    return sum(
        (samples[:, r] @ weights[:, r] for r in range(1, len(weights[0]))),
        samples[:, 0] @ weights[:, 0],
    )

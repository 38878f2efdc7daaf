"""Lining decided cells up with the payload, and counting their errors."""

import numpy as np
from scipy import special

from labdsp._types import Complex, Integer, Mask, Real
from labdsp.analysis.q_factor import ErrorCount
from labdsp.coding.pair_detection import NO_SYMBOL, predicted_errors
from labdsp.errors import DecodeError
from labdsp.systems.ofdm.cells import DecidedCells, zero_forced
from labdsp.systems.ofdm.count import FEW_ERRORS, Tally
from labdsp.systems.ofdm.frame import Frame

_ALIGNMENT_CELLS = 2000
_JUDGED_CELLS = 150
"""Agreement with the payload is judged over stretches of at least this many cells."""


def count_cells(
    decided: DecidedCells,
    frame: Frame,
    labels: Integer,
    symbols: Integer,
    counted: Mask,
    fitted: Real | float = 0.0,
    combine: bool = False,
) -> Tally:
    """Compare the decisions with the payload.

    Args:
        decided: From `decide_cells`, with its ratios.
        frame: The frame.
        labels: (used, polarizations, symbols of a period), what was sent.
        symbols: The symbols that were decided.
        counted: (symbols,), which to count. Training and pilots are never counted.
        fitted: The share of the noise that the estimates have hidden, which the EVM allows for.
        combine: Whether a Hermitian signal's sidebands were decided together, and so count once.
    """
    assert frame.cells is not None
    cells, count, detection = frame.cells, frame.polarizations, decided.detection
    is_data = cells.is_counted.take(symbols, axis=2, mode="wrap")
    means = detection.means[:, :count] * is_data
    sent = labels.take(_places(means, frame, labels, symbols), axis=2)
    points = cells.points(sent)
    _check_related(means, points, is_data)

    is_data &= counted
    if combine and frame.hermitian:
        is_data[frame.subcarriers < 0] = False
    numbers = is_data.sum(axis=2)
    wrong = np.bitwise_count(detection.labels[:, :count] ^ sent) * is_data
    blocks = ErrorCount.of_blocks(wrong.sum(axis=1), 1)
    total = ErrorCount(int((numbers * cells.bits).sum()), blocks.errors, blocks.squares)

    expected = loss = 0.0
    for bit in range(detection.llr.shape[3]):
        has = is_data & (cells.bits > bit)[..., None]
        agreement = detection.llr[:, :count, :, bit][has] * (2 * (sent[has] >> bit & 1) - 1)
        expected += float(special.expit(-np.abs(agreement)).sum(dtype=float))
        loss -= float(special.log_expit(agreement).sum(dtype=float))
    predicted = expected
    if expected < FEW_ERRORS:
        kinds = np.pad(cells.kinds, [(0, 0), (0, 2 - count)], constant_values=NO_SYMBOL)
        predicted = predicted_errors(decided.gram, kinds, cells.constellations) @ numbers.max(
            axis=1
        )

    power = np.square(np.abs(cells.gains))
    error = np.square(np.abs(zero_forced(decided, frame) - points)).sum(axis=2, where=is_data)
    energy = np.square(np.abs(points)).sum(axis=2, where=is_data)
    return Tally(
        total,
        codewords=int(numbers.sum()),
        expected=expected,
        predicted=float(predicted),
        information=total.bits - loss / np.log(2),
        snr=float((np.einsum("kpp->kp", decided.gram).real[:, :count] * numbers).sum()),
        error_energy=float(((power * error).sum(axis=1) / (1 - fitted)).sum()),
        sent_energy=float((power * energy).sum()),
    )


def _places(means: Complex, frame: Frame, labels: Integer, symbols: Integer) -> Integer:
    """Each symbol's place in the period. Bursts may come in any order, so each frame is matched."""
    assert frame.cells is not None
    size, within = frame.frame_symbols, symbols % frame.frame_symbols
    if labels.shape[2] == size:
        return within
    period = frame.cells.points(labels).reshape(*labels.shape[:2], -1, size)
    places, has_data = within.copy(), means.any(axis=(0, 1))
    for number in np.unique(symbols // size):
        own = symbols // size == number
        some = np.flatnonzero(own & has_data)[: 1 + _ALIGNMENT_CELLS // len(labels)]
        match = np.einsum("kpfs,kps->f", period[..., within[some]], means[..., some].conj())
        places[own] += size * match.real.argmax()
    return places


def _check_related(means: Complex, points: Complex, is_data: Mask) -> None:
    """Refuse decisions that, on either polarization, have nothing to do with the payload.

    A posterior mean correlates with what was sent as much as with itself, at any SNR.
    """
    agreement, belief = (means * points.conj()).real.sum(axis=0), np.square(np.abs(means)).sum(0)
    for name, agreed, believed, cells in zip("XY", agreement, belief, is_data.sum(0), strict=False):
        agreed, believed = agreed[cells > 0], believed[cells > 0]
        if not len(agreed):
            continue
        where = f" on {name}" * (len(agreement) > 1)
        span = np.ones(min(len(agreed), int(_JUDGED_CELLS / max(believed.mean(), 1e-9)) + 1))
        share = np.convolve(agreed, span, "valid") / (np.convolve(believed, span, "valid") + 1e-30)
        if np.quantile(share, 0.95) < 0.5:
            raise DecodeError(
                f"the frame was found, but the payload{where} does not match: this is the wrong "
                "transmit file, or the signal is too noisy for its constellation"
            )
        if share.min() < 0.5:
            raise DecodeError(
                f"the payload{where} matches in only part of the record: the signal drops out, the "
                "phase slipped for want of pilots, or the AWG plays another waveform"
            )

"""Lining decided cells up with the payload, and counting their errors."""

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.analysis.alignment import check_match, match_scores, unrelated
from labdsp.analysis.counting import FEW_ERRORS, Tally, bits_of
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.coding.pair_detection import NO_SYMBOL, predicted_errors
from labdsp.systems.ofdm.cells import DecidedCells, zero_forced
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
    is_data, sent, points = _align(decided, frame, labels, symbols, counted, combine)
    numbers = is_data.sum(axis=2)
    wrong = np.bitwise_count(detection.labels[:, :count] ^ sent) * is_data
    blocks = ErrorCount.of_blocks(wrong.sum(axis=1), 1)
    total = ErrorCount(int((numbers * cells.bits).sum()), blocks.errors, blocks.squares)

    agreement = np.empty((1, 1, total.bits), np.float32)
    error, energy = np.zeros((2, *numbers.shape))
    decisions = (detection.llr, zero_forced(decided, frame))
    _compare(*decisions, sent, points, is_data, cells.bits, agreement[0, 0], error, energy)
    expected, information = soft_sums(agreement, np.ones((1, total.bits), np.int32))
    predicted = expected
    if expected < FEW_ERRORS:
        kinds = np.pad(cells.kinds, [(0, 0), (0, 2 - count)], constant_values=NO_SYMBOL)
        predicted = predicted_errors(decided.gram, kinds, cells.constellations) @ numbers.max(
            axis=1
        )

    power = np.square(np.abs(cells.gains))
    return Tally(
        total,
        codewords=int(numbers.sum()),
        expected=expected,
        predicted=float(predicted),
        information=information,
        snr=float((np.einsum("kpp->kp", decided.gram).real[:, :count] * numbers).sum()),
        error_energy=float(((power * error).sum(axis=1) / (1 - fitted)).sum()),
        sent_energy=float((power * energy).sum()),
    )


@kernel
def _compare(
    llr: Real,
    equalised: Complex,
    sent: Integer,
    points: Complex,
    is_data: Mask,
    bits: Integer,
    agreement: Real,
    error: Real,
    energy: Real,
) -> None:
    """List the LLRs, positive where right, and sum each subcarrier's squared errors and points."""
    place = 0
    for k, p in np.ndindex(bits.shape[0], bits.shape[1]):
        wrong = power = 0.0
        for s in range(is_data.shape[2]):
            if is_data[k, p, s]:
                miss, point = equalised[k, p, s] - points[k, p, s], points[k, p, s]
                wrong += miss.real**2 + miss.imag**2
                power += point.real**2 + point.imag**2
                for bit in range(bits[k, p]):
                    sign = np.float32(2 * (sent[k, p, s] >> bit & 1) - 1)
                    agreement[place + bit] = sign * llr[k, p, s, bit]
                place += int(bits[k, p])
        error[k, p], energy[k, p] = wrong, power


def cell_signals(
    decided: DecidedCells,
    frame: Frame,
    labels: Integer,
    symbols: Integer,
    counted: Mask,
    combine: bool,
) -> tuple[Array, ...]:
    """The LLRs, sent bits and symbols: X and Y, up the subcarriers, and then on in time."""
    assert frame.cells is not None
    is_data, sent, _ = _align(decided, frame, labels, symbols, counted, combine)
    llr = decided.detection.llr[:, : frame.polarizations, :, ::-1]
    has = is_data[..., None] & (frame.cells.bits[..., None, None] > np.arange(llr.shape[3])[::-1])
    parts = (llr, has), (bits_of(sent, llr.shape[3]), has), (zero_forced(decided, frame), is_data)
    return tuple(np.moveaxis(values, 2, 0)[np.moveaxis(mask, 2, 0)] for values, mask in parts)


def _align(
    decided: DecidedCells,
    frame: Frame,
    labels: Integer,
    symbols: Integer,
    counted: Mask,
    combine: bool,
) -> tuple[Mask, Integer, Complex]:
    """(used, polarizations, symbols): the cells that count, and the labels and points sent.

    Bursts may come in any order, so each frame is matched with the period by itself.
    """
    assert frame.cells is not None
    cells, size = frame.cells, frame.frame_symbols
    is_data = cells.is_counted.take(symbols % size, axis=2)
    means = decided.detection.means[:, : frame.polarizations] * is_data
    places, has_data = symbols % size, is_data.any(axis=(0, 1))
    for number in np.unique(symbols // size) if labels.shape[2] > size else ():
        own = symbols // size == number
        some = np.flatnonzero(own & has_data)[: 1 + _ALIGNMENT_CELLS // len(labels)]
        scores = match_scores(means[..., some], labels, places[some], size, cells.points)
        places[own] += size * scores.argmax()
    sent = labels.take(places, axis=2)
    points = cells.points(sent)
    _check_related(means, points, is_data)
    is_data &= counted
    if combine and frame.hermitian:
        is_data[frame.subcarriers < 0] = False
    return is_data, sent, points


def _check_related(means: Complex, points: Complex, is_data: Mask) -> None:
    """Refuse decisions that, on either polarization, have nothing to do with the payload."""
    agreement, belief = (means * points.conj()).real.sum(axis=0), np.square(np.abs(means)).sum(0)
    for name, agreed, believed, cells in zip("XY", agreement, belief, is_data.sum(0), strict=False):
        agreed, believed = agreed[cells > 0], believed[cells > 0]
        if not len(agreed):
            continue
        where = f" on {name}" * (len(agreement) > 1)
        check_match(
            unrelated(agreed, believed, 1 + _JUDGED_CELLS / max(believed.mean(), 1e-9)),
            f"the frame was found, but the payload{where} does not match: this is the wrong "
            "transmit file, or the signal is too noisy for its constellation",
            f"the payload{where} matches in only part of the record: the signal drops out, the "
            "phase slipped for want of pilots, or the AWG plays another waveform",
        )

"""Lining decided cells up with the payload, and counting their errors."""

from dataclasses import replace

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.analysis.alignment import check_match, match_scores, unrelated
from labdsp.analysis.counting import FEW_ERRORS, Tally, bits_of
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import agree, agreement_sums
from labdsp.coding.pair_detection import NO_SYMBOL, predicted_errors
from labdsp.dsp.grids import apply_matrices, take_symbols
from labdsp.systems.ofdm.detect.cells import DecidedCells, forcing_matrices, zero_forced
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
        labels: (used, polarizations, symbols of a period), what was sent. If the payload is not
            known, the decisions take its place, and no bits are counted.
        symbols: The symbols that were decided.
        counted: (symbols,), which to count. Training and pilots are never counted.
        fitted: The share of the noise that the estimates have hidden, which the EVM allows for.
        combine: Whether a Hermitian signal's sidebands were decided together, and so count once.
    """
    assert frame.cells is not None
    cells, count, detection = frame.cells, frame.polarizations, decided.detection
    is_data, sent = _align(decided, frame, labels, symbols, counted, combine)
    numbers = is_data.sum(axis=2, dtype=np.int32).astype(int)
    wrong = np.bitwise_count(detection.labels[:, :count] ^ sent) * is_data
    blocks = ErrorCount.of_blocks(wrong.sum(axis=1, dtype=np.uint8), 1)
    total = ErrorCount(int((numbers * cells.bits).sum()), blocks.errors, blocks.squares)

    forcing = forcing_matrices(decided, frame)
    error, energy = _energies(
        apply_matrices(forcing, decided.matched), sent, cells.table, cells.kinds, is_data
    )
    expected, loss = _soft_sums(detection.llr, sent, is_data, cells.bits)
    predicted = expected
    if expected < FEW_ERRORS:
        kinds = np.pad(cells.kinds, [(0, 0), (0, 2 - count)], constant_values=NO_SYMBOL)
        predicted = predicted_errors(decided.gram, kinds, cells.constellations) @ numbers.max(
            axis=1
        )

    power = np.square(np.abs(cells.gains))
    snr = np.einsum("kpp->kp", decided.gram).real[:, :count] * cells.energy
    tally = Tally(
        total,
        codewords=int(numbers.sum()),
        expected=expected,
        predicted=float(predicted),
        information=total.bits - loss,
        snr=float((snr * numbers).sum()),
        error_energy=float(((power * error).sum(axis=1) / (1 - fitted)).sum()),
        sent_energy=float((power * energy).sum()),
        redundancy=float(((cells.bits - cells.entropy) * numbers).sum()),
        due_energy=float((power * np.einsum("kpp->kp", forcing[..., :count]).real * numbers).sum()),
        row_errors=wrong.sum(axis=(1, 2), dtype=np.int64),
    )
    return tally if cells.has_payload else replace(tally, count=ErrorCount())


@kernel
def _energies(
    equalised: Complex, sent: Integer, table: Complex, kinds: Integer, is_data: Mask
) -> Real:
    """(2, used, polarizations): the sums of the squared errors, and of the squared points."""
    sums, points = np.empty((2, *kinds.shape)), np.empty(sent.shape[2], np.complex64)
    for k, p in np.ndindex(kinds.shape):
        _look_up(table[kinds[k, p]], sent[k, p], points)
        error = energy = np.float32(0)
        for s in range(len(points)):
            point, counts = points[s], np.float32(is_data[k, p, s])
            miss = equalised[k, p, s] - point
            error += counts * (miss.real * miss.real + miss.imag * miss.imag)
            energy += counts * (point.real * point.real + point.imag * point.imag)
        sums[0, k, p], sums[1, k, p] = error, energy
    return sums


@kernel
def _look_up(values: Complex, labels: Integer, points: Complex) -> None:
    for s in range(len(labels)):
        points[s] = values[np.uint64(labels[s] & len(values) - 1)]


@kernel
def _soft_sums(llr: Real, sent: Integer, is_data: Mask, bits: Integer) -> tuple[float, float]:
    """`agreement_sums` over the cells that count."""
    agreement, expected, loss = np.empty(llr.shape[2:], np.float32), 0.0, 0.0
    for k, p in np.ndindex(bits.shape):
        for bit in range(bits[k, p]):
            agree(llr[k, p, bit], sent[k, p], bit, is_data[k, p], agreement[bit])
        doubt, lost = agreement_sums(agreement[: bits[k, p]])
        expected, loss = expected + doubt, loss + lost
    return expected, loss


def cell_signals(
    decided: DecidedCells,
    frame: Frame,
    labels: Integer,
    symbols: Integer,
    counted: Mask,
    combine: bool,
) -> tuple[Array, ...]:
    """LLRs, sent bits, symbols and decided bits: X and Y, up the subcarriers, and on in time."""
    assert frame.cells is not None
    is_data, sent = _align(decided, frame, labels, symbols, counted, combine)
    llr = decided.detection.llr[:, : frame.polarizations, ::-1].swapaxes(2, 3)
    has = is_data[..., None] & (frame.cells.bits[..., None, None] > np.arange(llr.shape[3])[::-1])
    points = zero_forced(decided, frame) / np.sqrt(frame.cells.energy[..., None], dtype=np.float32)
    chosen = decided.detection.labels[:, : frame.polarizations]
    sent_bits, decided_bits = ((bits_of(each, llr.shape[3]), has) for each in (sent, chosen))
    parts = (llr, has), sent_bits, (points, is_data), decided_bits
    return tuple(np.moveaxis(values, 2, 0)[np.moveaxis(mask, 2, 0)] for values, mask in parts)


def _align(
    decided: DecidedCells,
    frame: Frame,
    labels: Integer,
    symbols: Integer,
    counted: Mask,
    combine: bool,
) -> tuple[Mask, Integer]:
    """(used, polarizations, symbols): the cells that count, and the labels sent or decided."""
    assert frame.cells is not None
    is_data = take_symbols(frame.cells.is_counted, symbols)
    if frame.cells.has_payload:
        sent = _sent_labels(decided, frame, labels, symbols, is_data)
    else:
        sent = np.ascontiguousarray(decided.detection.labels[:, : frame.polarizations])
    is_data &= counted
    if combine and frame.hermitian:
        is_data[frame.subcarriers < 0] = False
    return is_data, sent


def _sent_labels(
    decided: DecidedCells, frame: Frame, labels: Integer, symbols: Integer, is_data: Mask
) -> Integer:
    """Bursts may come in any order, so each frame is matched with the period by itself."""
    assert frame.cells is not None
    cells, size = frame.cells, frame.frame_symbols
    means, places = decided.detection.means[:, : frame.polarizations], symbols % size
    alike: dict[bytes, list[tuple[Mask, Integer]]] = {}
    for number in np.unique(symbols // size) if labels.shape[2] > size else ():
        own = symbols // size == number
        some = np.flatnonzero(own & cells.has_data[places])[: 1 + _ALIGNMENT_CELLS // len(labels)]
        alike.setdefault(places[some].tobytes(), []).append((own, some))
    for frames in alike.values():
        _, first = frames[0]
        beliefs = np.stack([means[..., some] for _, some in frames]) * is_data[..., first]
        scores = match_scores(beliefs, labels, places[first], size, cells.points)
        for (own, _), best in zip(frames, scores.argmax(axis=1), strict=True):
            places[own] += size * best
    sent = take_symbols(labels, places)
    _check_related(*_beliefs(means, sent, cells.table, cells.kinds, is_data))
    return sent


@kernel
def _beliefs(means: Complex, sent: Integer, table: Complex, kinds: Integer, is_data: Mask) -> Real:
    """(3, polarizations, symbols): the means times what was sent, times themselves, and cells."""
    sums, points = np.zeros((3, *sent.shape[1:]), np.float32), np.empty(sent.shape[2], np.complex64)
    for k, p in np.ndindex(kinds.shape):
        _look_up(table[kinds[k, p]], sent[k, p], points)
        for s in range(len(points)):
            counts, mean = np.float32(is_data[k, p, s]), means[k, p, s]
            sums[0, p, s] += counts * (mean.real * points[s].real + mean.imag * points[s].imag)
            sums[1, p, s] += counts * (mean.real * mean.real + mean.imag * mean.imag)
            sums[2, p, s] += counts
    return sums


def _check_related(agreement: Real, belief: Real, counts: Real) -> None:
    """Refuse decisions that, on either polarization, have nothing to do with the payload."""
    for name, agreed, believed, cells in zip("XY", agreement, belief, counts, strict=False):
        agreed, believed = agreed[cells > 0], believed[cells > 0]
        if not len(agreed):
            continue
        where = f" on {name}" * (len(agreement) > 1)
        check_match(
            unrelated(agreed, believed, 1 + _JUDGED_CELLS / max(believed.mean(), 1e-9)),
            f"the frame was found, but the payload{where} does not match: this is the wrong "
            "transmit file, or the signal is too noisy for its constellation. If the transmitter "
            "sends other data in this frame, import it with payload_known = false",
            f"the payload{where} matches in only part of the record: the signal drops out, the "
            "phase slipped for want of pilots, or the AWG plays another waveform",
        )

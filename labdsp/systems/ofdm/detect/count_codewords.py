"""Lining codewords up with the payload, and counting their errors."""

import functools

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.analysis.alignment import check_match, match_scores, unrelated
from labdsp.analysis.counting import FEW_ERRORS, Tally, bits_of
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.analysis.union_bound import gray_ber, predicted_ber
from labdsp.coding.detection import Detection, spread_codewords
from labdsp.coding.linear_detection import Detector, lmmse_filters
from labdsp.coding.pt_codes import Code
from labdsp.systems.ofdm.detect.codewords import (
    Decoded,
    Observation,
    Seen,
    equalised_symbols,
    equaliser,
)
from labdsp.systems.ofdm.frame import Frame, Payload

_AGREEMENT = (0.04, 0.2)
"""Decisions are held to agree with the payload by 1 - 2 BER of this much: least and usual."""
_DEVIATIONS = 12.6
_ALIGNMENT_PAIRS = 32
_PLAIN_MATCH, _PLAIN_BITS = 0.8, 2000
"""A scheme that agrees this well over so many bits settles the alignment alone."""


def count_errors(
    decoded: Decoded, frame: Frame, payload: Payload, symbols: Integer, counted: Mask | bool = True
) -> dict[str, Tally]:
    """Compare the decisions with the payload.

    Args:
        decoded: From `decode`.
        frame: The frame.
        payload: What was sent.
        symbols: The symbols that were decoded.
        counted: (pairs of symbols,), which to count; by default all. Training is never counted.

    Returns:
        The sums of each scheme, by its name. Their method `result` gives a `SchemeResult`.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> tallies = stages.count_errors(x.decoded, x.frame, x.payload, x.record.symbols)
        >>> tallies["silver"].result().count.ber < 1e-4
        True
    """
    return count_codewords(decoded, frame, payload, symbols, counted)


def count_codewords(
    decoded: Decoded,
    frame: Frame,
    payload: Payload,
    symbols: Integer,
    counted: Mask | bool,
    seen: Seen | None = None,
    fitted: Real | float = 0.0,
) -> dict[str, Tally]:
    """As `count_errors`. Given what was `seen`, it adds the error of the least-squares symbols.

    That allows for the share of the noise that the estimates have `fitted`.
    """
    pairs, places = align(decoded, frame, payload, symbols, counted)
    is_counted, everywhere = np.zeros(len(symbols) // 2, bool), np.zeros(len(symbols) // 2, int)
    is_counted[pairs], everywhere[pairs] = True, places
    tallies = {}
    for name, (detection, channel) in decoded.items():
        scheme, sent = frame.schemes[name], _sent(payload[name], everywhere, len(channel))
        own = (detection, channel, sent, is_counted, seen[name] if seen else None)
        tallies[name] = tally_codewords(scheme.code, *own, float(np.mean(fitted)), scheme.detector)
        errors = np.bitwise_count(detection.words ^ sent).sum(axis=0, dtype=np.int64)
        _check_related(name, errors[is_counted], tallies[name], frame)
    return tallies


def tally_codewords(
    code: Code,
    detection: Detection,
    channel: Complex,
    sent: Integer,
    is_counted: Mask,
    seen: Observation | None = None,
    fitted: float = 0.0,
    detector: Detector = "ml",
) -> Tally:
    """The sums of one code, against the words (rows, codewords) that were sent."""
    errors = np.bitwise_count(detection.words ^ sent).compress(is_counted, axis=1)
    count = ErrorCount.of_blocks(errors, code.bits)
    expected, information = soft_sums(detection.llr, sent, is_counted)
    is_rare = expected < FEW_ERRORS
    predicted = _predicted_ber(code, detector, channel) * count.bits if is_rare else expected
    snr = float(np.square(np.abs(channel)).sum() / (2 * len(channel))) * errors.size
    error, energy, due = _symbol_errors(seen, code, sent, is_counted) if seen else (0,) * 3
    sums = (expected, information, predicted, snr, error / (1 - fitted), energy)
    by_row = errors.sum(axis=1, dtype=np.int64)
    return Tally(count, errors.size, *sums, due_energy=due, row_errors=by_row)


def _predicted_ber(code: Code, detector: Detector, channel: Complex) -> float:
    if detector == "ml":
        return predicted_ber(code, channel)
    variance = lmmse_filters(code, channel, detector == "sic").variance
    return float(gray_ber(code.constellation, variance).mean())


def align(
    decoded: Decoded, frame: Frame, payload: Payload, symbols: Integer, counted: Mask | bool
) -> tuple[Integer, Integer]:
    """The counted pairs of symbols that hold data, and their places in the repeating payload."""
    aligned = [
        _align(decoded, frame, payload, symbols, run) for run in runs(frame, symbols, counted)
    ]
    pairs, places = np.concatenate(aligned, axis=1)
    return pairs, places


def runs(frame: Frame, symbols: Integer, counted: Mask | bool) -> list[Mask]:
    """The counted pairs of symbols that hold data, in one mask for each run between gaps."""
    data = counted & ~frame.is_training(symbols[::2])
    numbers = np.cumsum(np.diff(symbols[::2], prepend=symbols[0]) > 2)
    return [data & (numbers == number) for number in np.unique(numbers[data])]


def _align(
    decoded: Decoded, frame: Frame, payload: Payload, symbols: Integer, run: Mask
) -> tuple[Integer, Integer]:
    per_frame, pairs = _frame_codewords(frame), np.flatnonzero(run)
    frames, within = np.divmod(symbols[::2][pairs], frame.frame_symbols)
    places = frames * per_frame + (within - len(frame.training_places)) // 2
    first, scores = pairs[:_ALIGNMENT_PAIRS], []
    for name, (detection, _) in decoded.items():
        bits = functools.partial(bits_of, width=detection.llr.shape[1])
        belief = bits(detection.words[: len(payload[name]), first]) - np.float32(0.5)
        scores.append(match_scores(belief, payload[name], places[: len(first)], per_frame, bits))
        if scores[-1].max() > _PLAIN_MATCH * belief.size / 4 and belief.size > _PLAIN_BITS:
            break
    return pairs, places + per_frame * int(np.sum(scores, axis=0).argmax())


def codeword_signals(
    decoded: Decoded,
    seen: Seen,
    frame: Frame,
    payload: Payload,
    symbols: Integer,
    counted: Mask,
) -> dict[str, tuple[Array, ...]]:
    """Each scheme's LLRs, sent bits, symbols and decided bits: up its subcarriers, and on."""
    pairs, places = align(decoded, frame, payload, symbols, counted)
    signals: dict[str, tuple[Array, ...]] = {}
    for name, scheme in frame.schemes.items():
        detection, channel = decoded[name]
        points = equalised_symbols(seen[name], scheme.code).swapaxes(0, 1)[pairs]
        signals[name] = (
            detection.llr[..., pairs].transpose(2, 0, 1).ravel(),
            bits_of(_sent(payload[name], places, len(channel)).T, scheme.code.bits).ravel(),
            points.ravel().view(np.complex64),
            bits_of(detection.words[:, pairs].T, scheme.code.bits).ravel(),
        )
    return signals


def _sent(words: Integer, places: Integer, rows: int) -> Integer:
    """(rows, places). Sidebands that are decoded apart both carry the words."""
    taken = words.take(places % words.shape[1], 1)
    return np.concatenate([taken] * (rows // len(words)), dtype=np.int32, casting="unsafe")


def _symbol_errors(
    seen: Observation, code: Code, sent: Integer, is_counted: Mask
) -> tuple[float, float, float]:
    """The energies of the least-squares symbols' errors, of those sent, and of the errors due."""
    levels, weights = code.constellation.by_label.astype(np.float32), equaliser(code, seen.channel)
    weights = weights.reshape(len(weights), -1, code.axes)
    error, energy = _energies(seen.received.view(np.float32), weights, sent, is_counted, levels)
    return error, energy, float(np.square(weights).sum() / 2 * is_counted.sum())


@kernel
def _energies(
    samples: Real, weights: Real, sent: Integer, is_counted: Mask, levels: Real
) -> tuple[float, float]:
    """Equalise (rows, outputs, 4 * codewords), and sum the squared errors and levels."""
    (parts, axes), bits = weights.shape[1:], int(np.log2(len(levels)))
    count, width = len(is_counted), simd.padded(len(is_counted), LANES)
    planar, labels = np.zeros((parts, width), np.float32), np.zeros(width, np.float32)
    counts, mask = np.zeros(width, np.float32), np.int32(len(levels) - 1)
    for n in range(count):
        counts[n] = is_counted[n]
    error = energy = 0.0
    for row in range(len(samples)):
        for r in range(samples.shape[1]):
            spread_codewords(samples[row, r], planar[4 * r :])
        for axis in range(axes):
            shift = np.int32(bits * (axes - 1 - axis))
            for n in range(count):
                labels[n] = np.int32(sent[row, n] >> shift & mask)
            errors, energies = simd.splat(0), simd.splat(0)
            for n in range(0, width, LANES):
                level = simd.splat(levels[0])
                for label in range(1, len(levels)):
                    level = simd.where_less(simd.load(labels, n), label, level, levels[label])
                miss = level
                for i in range(parts):
                    miss -= simd.load(planar, i * width + n) * weights[row, i, axis]
                errors += miss * miss * simd.load(counts, n)
                energies += level * level * simd.load(counts, n)
            error, energy = error + simd.total(errors), energy + simd.total(energies)
    return error, energy


def _frame_codewords(frame: Frame) -> int:
    return (frame.frame_symbols - len(frame.training_places)) // 2


def _check_related(name: str, errors: Integer, tally: Tally, frame: Frame) -> None:
    """Refuse decisions that, in any stretch, have nothing to do with the payload.

    A link for a low-rate code has a BER near 1/2 by design, and its decoder knows that without
    the payload. The limit then moves halfway from what it expects to 1/2, over longer stretches.
    """
    bits = tally.count.bits // len(errors)
    believed = np.clip(1 - 2 * tally.expected / tally.count.bits, *_AGREEMENT)
    span = max(_frame_codewords(frame), (_DEVIATIONS / believed) ** 2 / bits)
    check_match(
        unrelated(1 - 2 * errors / bits, believed, span),
        f"the frame was found, but the {name} payload does not match (BER {tally.count.ber:.2f}): "
        "this is the wrong transmit file, made with another seed or other schemes",
        f"the {name} payload matches in only part of the record: the transmit file is the "
        "wrong one (another period), or the AWG did not play it seamlessly",
    )

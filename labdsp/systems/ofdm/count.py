"""Lining codewords up with the payload, and counting their errors."""

import functools
from dataclasses import replace

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Array, Integer, Mask, Real
from labdsp.analysis.alignment import check_match, match_scores, unrelated
from labdsp.analysis.counting import FEW_ERRORS, Tally, bits_of
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.analysis.union_bound import predicted_ber
from labdsp.systems.ofdm.decode import Decoded, equalised_symbols, equaliser, whiten
from labdsp.systems.ofdm.frame import Frame, Payload
from labdsp.systems.ofdm.refine import Equalised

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
        `count_errors(decoded, frame, payload, record.symbols)["silver"].result()`
    """
    pairs, places = align(decoded, frame, payload, symbols, counted)
    tallies = {}
    for name, (detection, channel) in decoded.items():
        code = frame.schemes[name].code
        sent = _sent(payload[name], places, len(channel))
        errors = np.bitwise_count(detection.words.take(pairs, axis=1) ^ sent)
        count = ErrorCount.of_blocks(errors, code.bits)
        expected, information = soft_sums(detection.llr, sent, pairs)
        predicted = predicted_ber(code, channel) * count.bits if expected < FEW_ERRORS else expected
        snr = float(np.square(np.abs(channel)).sum() / (2 * len(channel))) * sent.size
        tallies[name] = Tally(count, sent.size, expected, information, predicted, snr)
        _check_related(name, errors.sum(axis=0, dtype=np.int64), tallies[name], frame)
    return tallies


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
        belief = bits(detection.words[: len(payload[name]), first]) - 0.5
        scores.append(match_scores(belief, payload[name], places[: len(first)], per_frame, bits))
        if scores[-1].max() > _PLAIN_MATCH * belief.size / 4 and belief.size > _PLAIN_BITS:
            break
    return pairs, places + per_frame * int(np.sum(scores, axis=0).argmax())


def with_evm(
    tallies: dict[str, Tally],
    decoded: Decoded,
    equalised: Equalised,
    frame: Frame,
    payload: Payload,
    symbols: Integer,
    counted: Mask,
) -> dict[str, Tally]:
    """The tallies of `count_errors`, with the error of each code's least-squares symbols."""
    pairs, places = align(decoded, frame, payload, symbols, counted)
    result = {}
    for name, scheme in frame.schemes.items():
        channel, bins = decoded[name][1], frame.both_sidebands(scheme.subcarriers)
        sent = _sent(payload[name], places, len(channel))
        levels = scheme.code.constellation.by_label.astype(np.float32)
        seen = whiten(equalised.grid, frame, scheme, equalised.channel, len(channel) < len(bins))
        samples = seen.received.view(np.float32)
        error, energy = _energies(
            samples, equaliser(scheme.code, seen.channel), pairs, sent, levels
        )
        error /= 1 - float(np.mean(equalised.fitted))
        result[name] = replace(tallies[name], error_energy=error, sent_energy=energy)
    return result


def codeword_signals(
    decoded: Decoded,
    equalised: Equalised,
    frame: Frame,
    payload: Payload,
    symbols: Integer,
    counted: Mask,
) -> dict[str, tuple[Array, ...]]:
    """Each scheme's LLRs, sent bits and symbols: up its subcarriers, and then on in time."""
    pairs, places = align(decoded, frame, payload, symbols, counted)
    signals: dict[str, tuple[Array, ...]] = {}
    for name, scheme in frame.schemes.items():
        (detection, channel), bins = decoded[name], frame.both_sidebands(scheme.subcarriers)
        seen = whiten(equalised.grid, frame, scheme, equalised.channel, len(channel) < len(bins))
        signals[name] = (
            detection.llr[..., pairs].transpose(2, 0, 1).ravel(),
            bits_of(_sent(payload[name], places, len(channel)).T, scheme.code.bits).ravel(),
            equalised_symbols(seen, scheme.code).swapaxes(0, 1)[pairs].ravel().view(np.complex64),
        )
    return signals


def _sent(words: Integer, places: Integer, rows: int) -> Integer:
    """(rows, places). Sidebands that are decoded apart both carry the words."""
    return np.tile(words.take(places % words.shape[1], 1).astype(np.int32), (rows // len(words), 1))


@kernel
def _energies(
    samples: Real, weights: Real, pairs: Integer, sent: Integer, levels: Real
) -> tuple[float, float]:
    """Equalise (rows, outputs, 4 * codewords), and sum the squared errors and levels."""
    outputs, axes, width = weights.shape[1], weights.shape[3], int(np.log2(len(levels)))
    planar, errors = (
        np.empty((outputs, 4, len(pairs)), np.float32),
        np.empty(len(pairs), np.float32),
    )
    error = energy = 0.0
    for row in range(len(samples)):
        words = sent[row]
        for r in range(outputs):
            for n in range(len(pairs)):
                for i in range(4):
                    planar[r, i, n] = samples[row, r, np.uint64(4 * pairs[n] + i)]
        for axis in range(axes):
            shift, mask = width * (axes - 1 - axis), len(levels) - 1
            row_error = row_energy = np.float32(0)
            for n in range(len(pairs)):
                errors[n] = levels[np.uint32(words[n] >> shift & mask)]
            for n in range(len(pairs)):
                row_energy += errors[n] * errors[n]
            for r in range(outputs):
                (a, b, c, d), parts = weights[row, r, :, axis], planar[r]
                for n in range(len(pairs)):
                    errors[n] -= (
                        a * parts[0, n] + b * parts[1, n] + c * parts[2, n] + d * parts[3, n]
                    )
            for n in range(len(pairs)):
                row_error += errors[n] * errors[n]
            error, energy = error + float(row_error), energy + float(row_energy)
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

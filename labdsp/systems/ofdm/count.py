"""Lining codewords up with the payload, and counting their errors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.analysis.evm import evm_percent
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.analysis.union_bound import predicted_ber
from labdsp.coding.detection import Detection
from labdsp.coding.pt_codes import Code
from labdsp.errors import DecodeError
from labdsp.systems.ofdm.chain import Equalised
from labdsp.systems.ofdm.decode import Decoded, equaliser, whiten
from labdsp.systems.ofdm.frame import Frame, Payload
from labdsp.systems.result import SchemeResult

_MARGINS = (0.01, 0.05)
"""Decisions with a BER this near to 1/2 are unrelated to the payload: least and usual."""
_MARGIN_DEVIATIONS = 6.3
_ALIGNMENT_PAIRS = 32
FEW_ERRORS = 3.0


@dataclass(frozen=True)
class Tally:
    """Sums for one scheme, which add up over the pieces of a record.

    Attributes:
        count: The counted errors.
        codewords: How many were decoded.
        expected: The errors that the decoder's probabilities expect.
        predicted: Those that the channel and noise estimates predict, where `expected` is few.
        information: In bits.
        snr: Summed over the codewords.
        error_energy: Of the equalised symbols, against those sent; zero if it was not measured.
        sent_energy: Of those sent.
    """

    count: ErrorCount
    codewords: int
    expected: float
    predicted: float
    information: float
    snr: float
    error_energy: float = 0.0
    sent_energy: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def result(self) -> SchemeResult:
        """The figures.

        A record too short to hold even one error is also too short to hold the rare doubtful
        bits that make up the decoder's expectation, which then flatters the link by decibels.
        The union bound, tight just there, stands in.
        """
        rare = self.predicted < 1 and self.expected < FEW_ERRORS
        soft_ber = (self.predicted if rare else self.expected) / self.count.bits
        return SchemeResult(
            self.count,
            soft_ber=max(soft_ber, np.finfo(float).tiny),
            snr_db=float(10 * np.log10(self.snr / self.codewords)),
            gmi=self.information / self.codewords,
            extra={
                "q_soft_method": "union-bound" if rare else "posterior",
                "ngmi": self.information / self.count.bits,
                "evm_percent": evm_percent(self.error_energy, self.sent_energy),
            },
        )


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
    """
    pairs, places = align(decoded, frame, payload, symbols, counted)
    tallies = {}
    for name, (detection, channel) in decoded.items():
        code = frame.schemes[name].code
        sent = payload[name].take(places, axis=1, mode="wrap").astype(np.int32)
        sent = np.tile(sent, (len(channel) // len(sent), 1))
        errors = np.bitwise_count(detection.words.take(pairs, axis=1) ^ sent)
        tallies[name] = _tally(code, detection, channel, pairs, sent, errors)
        _check_related(name, errors.sum(axis=0, dtype=np.int64), tallies[name], frame)
    return tallies


def align(
    decoded: Decoded, frame: Frame, payload: Payload, symbols: Integer, counted: Mask | bool
) -> tuple[Integer, Integer]:
    """The counted pairs of symbols that hold data, and their places in the repeating payload."""
    per_frame = _frame_codewords(frame)
    pairs = np.flatnonzero(counted & ~frame.is_training(symbols[::2]))
    frames, within = np.divmod(symbols[::2][pairs], frame.frame_symbols)
    places = frames * per_frame + (within - len(frame.training_places)) // 2
    return pairs, places + _payload_offset(decoded, payload, pairs, places, per_frame)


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
        sent = payload[name].take(places, axis=1, mode="wrap").astype(np.int32)
        levels = scheme.code.constellation.by_label.astype(np.float32)
        seen = whiten(equalised.grid, frame, scheme, equalised.channel, len(channel) < len(bins))
        samples = seen.received.view(np.float32)
        error, energy = _energies(samples, equaliser(scheme.code, channel), pairs, sent, levels)
        error /= 1 - float(np.mean(equalised.fitted))
        result[name] = replace(tallies[name], error_energy=error, sent_energy=energy)
    return result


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
        words = sent[row % len(sent)]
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


def _payload_offset(
    decoded: Decoded, payload: Payload, pairs: Integer, places: Integer, per_frame: int
) -> int:
    """Which frame of the period the record's frame 0 is, in codewords."""
    pairs, places = pairs[:_ALIGNMENT_PAIRS], places[:_ALIGNMENT_PAIRS]
    offsets = np.arange(0, next(iter(payload.values())).shape[1], per_frame)
    errors = np.zeros(len(offsets), np.int64)
    for name, (detection, _) in decoded.items():
        candidates = payload[name].take(offsets[:, None] + places, axis=1, mode="wrap")
        decided = detection.words[: len(candidates), None, pairs]
        errors += np.bitwise_count(decided ^ candidates.astype(np.int32)).sum((0, 2), np.int64)
    return int(offsets[errors.argmin()])


def _check_related(name: str, errors: Integer, tally: Tally, frame: Frame) -> None:
    """Refuse decisions that, in any stretch, have nothing to do with the payload.

    A link for a low-rate code has a BER near 1/2 by design, and its decoder knows that without
    the payload. The limit then moves halfway from what it expects to 1/2, over longer stretches.
    """
    bits = tally.count.bits // len(errors)
    margin = np.clip((0.5 - tally.expected / tally.count.bits) / 2, *_MARGINS)
    least_bits = (0.5 * _MARGIN_DEVIATIONS / margin) ** 2
    span = min(len(errors), max(_frame_codewords(frame), math.ceil(least_bits / bits)))
    ber = np.convolve(errors, np.ones(span), "valid") / (span * bits)
    if tally.count.ber > 0.5 - margin:
        raise DecodeError(
            f"the frame was found, but the {name} payload does not match (BER {ber.mean():.2f}): "
            "this is the wrong transmit file, made with another seed or other schemes"
        )
    if ber.max() > 0.5 - margin:
        raise DecodeError(
            f"the {name} payload matches in only part of the record: the transmit file is the "
            "wrong one (another period), or the AWG did not play it seamlessly"
        )


def _tally(
    code: Code,
    detection: Detection,
    channel: Complex,
    pairs: Integer,
    sent: Integer,
    errors: Integer,
) -> Tally:
    count = ErrorCount.of_blocks(errors, code.bits)
    expected, information = soft_sums(detection.llr.take(pairs, axis=2), sent)
    predicted = predicted_ber(code, channel) * count.bits if expected < FEW_ERRORS else expected
    snr = float(np.square(np.abs(channel)).sum() / (2 * len(channel)))
    return Tally(count, sent.size, expected, predicted, information, snr * sent.size)

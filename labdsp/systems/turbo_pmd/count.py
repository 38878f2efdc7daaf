"""Holding the receiver's output against what was sent."""

from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Integer, Mask, Real
from labdsp.analysis.alignment import check_match, unrelated
from labdsp.analysis.counting import FEW_ERRORS, SchemeResult, Tally
from labdsp.analysis.path_bound import MOST_MEMORY, union_bound
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.dsp.chi_square import ChiSquareChannel
from labdsp.records import Reference
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.turbo_pmd.block import History, byte_errors

_STRETCH_BITS = 1024
"""Far longer than a burst of errors, so that the counts of two stretches are independent."""
_GUESSING = 0.4
_UNEVEN = 0.08
"""A stretch is out of lock if its BER is this much over twice that of the better ones."""
_OVERCONFIDENT = 1.5
_AS_A_WHOLE = 4
"""Blocks fail as a whole if their counts have this many times the variance of their stretches'."""


def check_lock(wrong: Mask) -> None:
    """Refuse a block (periods, bits) whose errors, in any stretch, are not those of noise."""
    stretches = np.array_split(wrong.ravel(), max(wrong.size // _STRETCH_BITS, 1))
    ratios = np.array([each.mean() for each in stretches])
    limit = min(_GUESSING, 2 * np.quantile(ratios, 0.1) + _UNEVEN)
    lost = unrelated(1 - 2 * ratios, 2 - 4 * limit, 1)
    check_match(
        lost,
        "the training was found, but the payload does not match: "
        "this is not the transmit file that the AWG played",
        f"synchronisation was lost in {np.count_nonzero(lost)} of {len(lost)} stretches of the "
        f"record, whose BER reaches {ratios.max():.2f} against {ratios.min():.2g} at best: "
        "look for a gap, a jump of the clock or a loss of light",
    )


def count_line_bits(llr: Real, sent: Integer, channel: ChiSquareChannel | None) -> SchemeResult:
    """The figures of a detector's LLRs (periods, bits); soft ones only with its exact `channel`."""
    count = ErrorCount.of_stream(((llr > 0) != sent).ravel(), 1, _STRETCH_BITS)
    if channel is None:
        return SchemeResult(count)
    expected, information = soft_sums(llr[:, None], np.broadcast_to(sent, llr.shape))
    predicted = expected
    if expected < FEW_ERRORS and channel.memory <= MOST_MEMORY:
        predicted = union_bound(channel, "bcjr") * llr.size
    snr = 10 ** (channel.snr_db / 10) * llr.size
    return Tally(count, llr.size, expected, information, predicted, snr).result()


def count_data_bits(histories: list[History], sent: Integer) -> SchemeResult:
    """The figures after the last iteration.

    Errors come in short bursts, except near the turbo cliff, where some blocks fail as a whole.
    """
    most = max(len(each.errors) for each in histories)
    errors = np.array([each.errors_after(most) for each in histories])
    extra = {
        "blocks": len(histories),
        "block_errors": np.count_nonzero(errors[:, -1]),
        "iterations": most,
        "errors_by_iteration": errors.sum(axis=0),
    }
    wrong = np.concatenate([(each.data > 0) != sent for each in histories])
    count = ErrorCount.of_stream(wrong, 1, _STRETCH_BITS)
    by_block = ErrorCount.of_long_blocks(errors[:, -1], count.bits)
    as_a_whole = len(histories) > 1 and by_block.squares > _AS_A_WHOLE * count.squares
    return SchemeResult(by_block if as_a_whole else count, extra=extra)


def mismatch_warnings(scheme: SchemeResult) -> list[str]:
    """Whether BCJR errs clearly more often than its own probabilities say."""
    if scheme.soft_ber is None or scheme.count.errors < 20:
        return []
    if scheme.count.interval()[0] < _OVERCONFIDENT * scheme.soft_ber:
        return []
    return [
        f"BCJR has a BER of {scheme.count.ber:.2g} where its channel table predicts "
        f"{scheme.soft_ber:.2g}: the channel or the clock changes within the record, "
        "or receiver.memory is too short"
    ]


def after_fec(
    scheme: SchemeResult, settings: FecSettings, reference: Reference, llr: Real, sent: Integer
) -> tuple[SchemeResult, str]:
    """`scheme` with the outermost code's figures for the data's `llr`, and that code's name."""
    from labdsp.systems import fec

    outermost = fec.restore(settings, reference.arrays)
    counter, size = fec.FrameCounter(outermost, sent), outermost.interleaver.size
    counter.add(llr, 0)
    extra: dict[str, Any] = {**scheme.extra, **counter.figures()}
    if settings.family == "reed-solomon":
        wrong = ((llr > 0) != sent)[:, : len(sent) // size * size].reshape(-1, size)
        words = byte_errors(
            outermost.interleaver.deinterleave(wrong).ravel(), outermost.code.n // 8
        )
        extra |= {"words_by_byte_errors": np.bincount(words), "most_byte_errors": words.max()}
    return replace(scheme, extra=extra), str(outermost)

"""Holding the receiver's output against what was sent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from labdsp._types import Array, Integer, Real
from labdsp.analysis.alignment import check_match, unrelated
from labdsp.analysis.counting import FEW_ERRORS, SchemeResult, Tally
from labdsp.analysis.path_bound import MOST_MEMORY, union_bound
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.dsp.chi_square import ChiSquareChannel
from labdsp.systems.turbo_pmd.block import History, byte_errors

if TYPE_CHECKING:
    from labdsp.systems.fec import Fec

_STRETCH_BITS = 1024
"""Far longer than a burst of errors, so that the counts of two stretches are independent."""
_GUESSING = 0.4
_UNEVEN = 0.08
"""A stretch is out of lock if its BER is this much over twice that of the better ones."""
_OVERCONFIDENT = 1.5
_AS_A_WHOLE = 4
"""Blocks fail as a whole if their counts have this many times the variance of their stretches'."""


def count_line(
    detected: Mapping[str, Real], sent: Integer, channel: ChiSquareChannel, is_exact: bool
) -> dict[str, Tally]:
    """Each detector's errors in LLRs (periods, bits) of the block `sent`. A lost lock is refused.

    BCJR has soft figures only if its LLRs are exact.
    """
    wrong = {name: ((llr > 0) != sent).ravel() for name, llr in detected.items()}
    llr = detected["bcjr"]
    stretches = np.array_split(wrong["bcjr"], max(llr.size // _STRETCH_BITS, 1))
    _check_lock(np.array([each.mean() for each in stretches]))
    tallies = {name: _hard_tally(each) for name, each in wrong.items()}
    bcjr = replace(tallies["bcjr"], snr=10 ** (channel.snr_db / 10) * llr.size)
    if is_exact:
        expected, information = soft_sums(llr[:, None], np.broadcast_to(sent, llr.shape))
        predicted = expected
        if expected < FEW_ERRORS and channel.memory <= MOST_MEMORY:
            predicted = union_bound(channel, "bcjr") * llr.size
        bcjr = replace(bcjr, expected=expected, information=information, predicted=predicted)
    return tallies | {"bcjr": bcjr}


def count_data(histories: Sequence[History], sent: Integer) -> Tally:
    """The turbo loop's errors in the data bits, of which `sent` is one block."""
    return _hard_tally(np.concatenate([(each.data > 0) != sent for each in histories]))


def _hard_tally(wrong: Array) -> Tally:
    return Tally(ErrorCount.of_stream(wrong, 1, _STRETCH_BITS), len(wrong), 0.0, 0.0, 0.0)


def line_result(tally: Tally, is_soft: bool) -> SchemeResult:
    """The figures of one detector."""
    if is_soft:
        return tally.result()
    snr_db = float(10 * np.log10(tally.snr / tally.codewords)) if tally.snr else None
    return SchemeResult(tally.count, snr_db=snr_db)


def data_result(count: ErrorCount, blocks: Sequence[History]) -> SchemeResult:
    """The figures after the last iteration.

    Errors come in short bursts, except near the turbo cliff, where some blocks fail as a whole.
    """
    most = max(len(each.errors) for each in blocks)
    errors = np.array([each.errors_after(most) for each in blocks])
    extra = {
        "blocks": len(blocks),
        "block_errors": np.count_nonzero(errors[:, -1]),
        "iterations": most,
        "errors_by_iteration": errors.sum(axis=0),
    }
    by_block = ErrorCount.of_long_blocks(errors[:, -1], count.bits)
    as_a_whole = len(blocks) > 1 and by_block.squares > _AS_A_WHOLE * count.squares
    return SchemeResult(by_block if as_a_whole else count, extra=extra)


def wrong_bytes(llr: Real, sent: Integer, fec: "Fec") -> Integer:
    """(words,): those of each Reed-Solomon word in LLRs (blocks, bits) of the data `sent`."""
    interleaver = fec.interleaver
    filled = len(sent) // interleaver.size * interleaver.size
    wrong = ((llr > 0) != sent)[:, :filled].reshape(-1, interleaver.size)
    return byte_errors(interleaver.deinterleave(wrong).ravel(), fec.code.n // 8)


def _check_lock(bers: Real) -> None:
    """Refuse a record in which the BER of any stretch is not that of noise."""
    limit = min(_GUESSING, 2 * float(np.quantile(bers, 0.1)) + _UNEVEN)
    lost = unrelated(1 - 2 * bers, 2 - 4 * limit, 1)
    check_match(
        lost,
        "the training was found, but the payload does not match: "
        "this is not the transmit file that the AWG played",
        f"synchronisation was lost in {np.count_nonzero(lost)} of {len(lost)} stretches of the "
        f"record, whose BER reaches {bers.max():.2f} against {bers.min():.2g} at best: "
        "look for a gap, a jump of the clock or a loss of light",
    )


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

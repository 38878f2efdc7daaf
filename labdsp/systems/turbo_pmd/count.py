"""Holding the receiver's output against what was sent."""

from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Integer, Real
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


class LineCounter:
    """Each detector's errors in the line bits, over the pieces of a record."""

    def __init__(self, sent: Integer, *, is_exact: bool) -> None:
        """`sent` is one block. BCJR has soft figures only if its LLRs are exact."""
        self._sent, self._is_exact = sent, is_exact
        self._counts: dict[str, ErrorCount] = {}
        self._tallies: list[Tally] = []
        self._snr = 0.0
        self._stretch_bers: list[float] = []

    def add(self, detected: dict[str, Real], channel: ChiSquareChannel) -> None:
        """Take a piece's LLRs (periods, bits) by detector; refuse them if lock was lost."""
        wrong = {name: ((llr > 0) != self._sent).ravel() for name, llr in detected.items()}
        llr = detected["bcjr"]
        stretches = np.array_split(wrong["bcjr"], max(llr.size // _STRETCH_BITS, 1))
        self._stretch_bers += [each.mean() for each in stretches]
        _check_lock(np.array(self._stretch_bers))

        counts = {x: ErrorCount.of_stream(each, 1, _STRETCH_BITS) for x, each in wrong.items()}
        self._counts = {x: self._counts.get(x, ErrorCount()) + counts[x] for x in counts}
        snr = 10 ** (channel.snr_db / 10) * llr.size
        self._snr += snr
        if self._is_exact:
            expected, information = soft_sums(llr[:, None], np.broadcast_to(self._sent, llr.shape))
            predicted = expected
            if expected < FEW_ERRORS and channel.memory <= MOST_MEMORY:
                predicted = union_bound(channel, "bcjr") * llr.size
            self._tallies += [
                Tally(counts["bcjr"], llr.size, expected, information, predicted, snr)
            ]

    def results(self) -> dict[str, SchemeResult]:
        """By detector."""
        schemes = {name: SchemeResult(count) for name, count in self._counts.items()}
        if self._is_exact:
            schemes["bcjr"] = sum(self._tallies[1:], self._tallies[0]).result()
        snr_db = float(10 * np.log10(self._snr / self._counts["bcjr"].bits))
        return schemes | {"bcjr": replace(schemes["bcjr"], snr_db=snr_db)}


class DataCounter:
    """The turbo loop's errors in the data bits, over the pieces of a record."""

    def __init__(self, sent: Integer) -> None:
        """`sent` is the data of one block."""
        self._sent, self._count = sent, ErrorCount()
        self._blocks: list[History] = []

    def add(self, histories: list[History]) -> None:
        """Take a piece's blocks. Their LLRs are not kept."""
        if histories:
            wrong = np.concatenate([(each.data > 0) != self._sent for each in histories])
            self._count += ErrorCount.of_stream(wrong, 1, _STRETCH_BITS)
            self._blocks += [replace(each, data=np.empty(0)) for each in histories]

    def result(self) -> SchemeResult:
        """The figures after the last iteration.

        Errors come in short bursts, except near the turbo cliff, where some blocks fail as a whole.
        """
        blocks, count = self._blocks, self._count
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


class OutermostCounter:
    """The errors after `[fec]`, over the pieces of a record."""

    def __init__(self, settings: FecSettings, reference: Reference, sent: Integer) -> None:
        """`sent` is the data of one block."""
        from labdsp.systems import fec

        self._fec, self._sent = fec.restore(settings, reference.arrays), sent
        self._frames = fec.FrameCounter(self._fec, sent)
        self._counts_bytes = settings.family == "reed-solomon"
        self._wrong_bytes: list[Integer] = []
        self.name = str(self._fec)

    def add(self, llr: Real) -> None:
        """Take a piece's LLRs of the data, (blocks, bits)."""
        self._frames.add(llr.reshape(1, -1), 0)
        if self._counts_bytes:
            interleaver = self._fec.interleaver
            filled = len(self._sent) // interleaver.size * interleaver.size
            wrong = ((llr > 0) != self._sent)[:, :filled].reshape(-1, interleaver.size)
            in_order = interleaver.deinterleave(wrong).ravel()
            self._wrong_bytes.append(byte_errors(in_order, self._fec.code.n // 8))

    def figures(self) -> dict[str, Any]:
        """By their JSON keys."""
        figures = self._frames.figures()
        if self._counts_bytes:
            words = np.concatenate(self._wrong_bytes)
            figures |= {"words_by_byte_errors": np.bincount(words), "most_byte_errors": words.max()}
        return figures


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

"""Holding the receiver's output against what was sent."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from labdsp._types import Integer, Mask, Real
from labdsp.analysis.exit_chart import information
from labdsp.analysis.q_factor import ErrorCount
from labdsp.errors import DecodeError
from labdsp.records import Reference
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.result import SchemeResult
from labdsp.systems.turbo_pmd.block import History, byte_errors

_STRETCH_BITS = 1024
"""Far longer than a burst of errors, so that the counts of two stretches are independent."""
_GUESSING = 0.4
_UNEVEN = 0.08
"""A stretch is out of lock if its BER is this much over twice that of the better ones."""
_OVERCONFIDENT = 1.5


def check_lock(wrong: Mask) -> None:
    """Refuse a block (periods, bits) whose errors, in any stretch, are not those of noise."""
    ratios = np.concatenate([errors / bits for errors, bits in map(_stretches, wrong)])
    if ratios.min() > _GUESSING:
        raise DecodeError(
            "the training was found, but the payload does not match: "
            "this is not the transmit file that the AWG played"
        )
    lost = ratios > min(_GUESSING, 2 * np.quantile(ratios, 0.1) + _UNEVEN)
    if lost.any():
        raise DecodeError(
            f"synchronisation was lost in {np.count_nonzero(lost)} of {len(lost)} stretches of the "
            f"record, whose BER reaches {ratios.max():.2f} against {ratios.min():.2g} at best: "
            "look for a gap, a jump of the clock or a loss of light"
        )


def count_line_bits(llr: Real, sent: Integer, *, is_true: bool) -> SchemeResult:
    """The figures of a detector's ratios (periods, bits); soft ones only of true ratios."""
    errors = np.concatenate([_stretches(wrong)[0] for wrong in (llr > 0) != sent])
    count = ErrorCount.of_long_blocks(errors, llr.size)
    if not is_true:
        return SchemeResult(count)
    soft_ber = float(special.expit(-np.abs(llr)).mean(dtype=np.float64))
    gmi = float(np.mean([information(period, sent) for period in llr]))
    return SchemeResult(count, soft_ber, gmi=gmi, extra={"ngmi": gmi})


def count_data_bits(histories: list[History]) -> SchemeResult:
    """The figures after the last iteration. A block converges or fails as a whole."""
    most = max(len(each.errors) for each in histories)
    errors = np.array([each.errors_after(most) for each in histories])
    extra = {
        "blocks": len(histories),
        "block_errors": np.count_nonzero(errors[:, -1]),
        "iterations": most,
        "errors_by_iteration": errors.sum(axis=0),
    }
    return SchemeResult(ErrorCount.of_blocks(errors[:, -1], len(histories[0].data)), extra=extra)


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


def _stretches(wrong: Mask) -> tuple[Integer, Integer]:
    """The errors and the bits in nearly equal parts of one block."""
    edges = np.linspace(0, len(wrong), max(len(wrong) // _STRETCH_BITS, 1) + 1).astype(int)
    return np.add.reduceat(wrong, edges[:-1], dtype=np.int64), np.diff(edges)

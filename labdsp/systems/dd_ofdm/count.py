"""Lining ratios up with the payload and counting errors."""

from dataclasses import replace

import numpy as np

from labdsp._types import Integer, Real
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.errors import DecodeError
from labdsp.systems.result import SchemeResult

_SURE_BITS = 1024
"""Agreement is judged over stretches that hold as much evidence as this many certain bits."""
_UNRELATED = 0.25
_FEW_ERRORS = 3.0


def align(llr: Real, place: int, payload: Integer) -> tuple[int, Integer]:
    """Where in the period a record's data bits start, and what was sent from there on.

    Args:
        llr: (bits,), the record's data bits in order.
        place: That of the first among its packet's data bits.
        payload: (packets, data bits of a packet).

    Raises:
        DecodeError: In some stretch the ratios have nothing to do with the payload.
    """
    belief, signs = np.tanh(llr / 2), 2 * payload.ravel().astype(np.int8) - 1
    evidence = float(np.square(belief).mean())
    if evidence * len(llr) < _SURE_BITS / 4:
        raise DecodeError("the record is too short or too noisy to be matched with the payload")
    starts, first = place + np.arange(0, payload.size, payload.shape[1]), belief[: payload.size]
    matches = [first @ signs.take(each + np.arange(len(first)), mode="wrap") for each in starts]
    start = int(starts[np.argmax(matches)])
    sent = np.resize(np.roll(signs, -start), len(llr))

    stretches = np.array_split(belief * sent, max(1, int(evidence * len(llr) / _SURE_BITS)))
    agreement = np.array([each.mean() for each in stretches]) / evidence
    usual = np.quantile(agreement, 0.9)
    if usual < _UNRELATED:
        raise DecodeError(
            "the packets were found, but the payload does not match: this is the wrong transmit "
            "file, made with another seed, loading or code"
        )
    if agreement.min() < usual / 2:
        raise DecodeError(
            f"the payload does not match in {np.mean(agreement < usual / 2):.0%} of the record: "
            "lock was lost, because the clock wanders (set pilots) or the channel changes (lower "
            "receiver.packets), or the transmit file has another period"
        )
    return start, (sent > 0).view(np.uint8)


def count(llr: Real, sent: Integer, firsts: Integer, snr: float, model_ber: float) -> SchemeResult:
    """The figures before FEC.

    Args:
        llr: (symbols, bits of a symbol).
        sent: Likewise.
        firsts: The place in a symbol of each constellation point's first bit.
        snr: As measured.
        model_ber: What Gaussian noise would give. It stands in for the decoder's own expectation
            in a record too short to hold the rare doubtful bits that make that up.
    """
    errors = np.add.reduceat((llr > 0) != sent, firsts, axis=1, dtype=np.uint8)
    expected, information = soft_sums(llr[:, None], sent)
    is_rare = max(expected, model_ber * llr.size) < _FEW_ERRORS
    return SchemeResult(
        replace(ErrorCount.of_blocks(errors, 1), bits=llr.size),
        soft_ber=max(model_ber if is_rare else expected / llr.size, np.finfo(float).tiny),
        snr_db=float(10 * np.log10(snr)),
        gmi=information / errors.size,
        extra={
            "q_soft_method": "gaussian" if is_rare else "posterior",
            "ngmi": information / llr.size,
        },
    )

"""Lining ratios up with the payload and counting errors."""

from dataclasses import replace

import numpy as np

from labdsp._types import Integer, Real
from labdsp.analysis.alignment import check_match, match_scores, unrelated
from labdsp.analysis.counting import Tally
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.errors import DecodeError

_SURE_BITS = 1024
"""Agreement is judged over stretches that hold as much evidence as this many certain bits."""
_UNRELATED = 0.25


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
    first, step = belief[: payload.size], payload.shape[1]
    start = place + step * int(
        match_scores(first, signs, place + np.arange(len(first)), step).argmax()
    )
    sent = np.resize(np.roll(signs, -start), len(llr))
    lost = unrelated(belief * sent, evidence, _SURE_BITS / evidence, _UNRELATED)
    check_match(
        lost,
        "the packets were found, but the payload does not match: this is the wrong transmit "
        "file, made with another seed, loading or code",
        f"the payload does not match in {lost.mean():.0%} of the record: lock was lost, because "
        "the clock wanders (set pilots) or the channel changes (lower receiver.packets), or the "
        "transmit file has another period",
    )
    return start, (sent > 0).view(np.uint8)


def count(llr: Real, sent: Integer, firsts: Integer, snr: float, model_ber: float) -> Tally:
    """The sums before FEC.

    Args:
        llr: (symbols, bits of a symbol).
        sent: Likewise.
        firsts: The place in a symbol of each constellation point's first bit.
        snr: As measured.
        model_ber: What Gaussian noise would give.
    """
    errors = np.add.reduceat((llr > 0) != sent, firsts, axis=1, dtype=np.uint8)
    expected, information = soft_sums(llr[:, None], sent)
    counted = replace(ErrorCount.of_blocks(errors, 1), bits=llr.size)
    predicted = model_ber * llr.size
    return Tally(counted, errors.size, expected, information, predicted, snr * errors.size)

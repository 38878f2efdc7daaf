"""Lining a receiver's output up with a repeating payload, and checking that they are related.

Both work on beliefs: what the receiver takes each bit or symbol to be on average. A belief
correlates with what was sent as much as with itself, at any SNR.
"""

from collections.abc import Callable

import numpy as np

from labdsp._ranks import quantile
from labdsp._refusals import WrongPayloadError
from labdsp._types import Array, Integer, Mask, Real
from labdsp.errors import DecodeError

_STEPS = 4
"""A stretch moves along the record in this many steps a length."""


def match_scores(
    belief: Array,
    period: Array,
    places: Integer,
    step: int,
    values: Callable[[Array], Array] = np.asarray,
) -> Real:
    """How well `belief` matches `period` at `places` after each multiple of `step`.

    `values` turns a part of `period` (..., places) into signs or points, shaped as `belief`.
    Several beliefs may be stacked, and then each has its row of scores.
    """
    size, scores, belief = period.shape[-1], [], np.ascontiguousarray(belief)
    for at in range(0, size, step):
        sent = values(period.take((at + places) % size, -1))
        rows = belief.reshape(*belief.shape[: belief.ndim - sent.ndim], -1)
        scores.append(rows @ sent.conj().ravel())
    return np.stack(scores, axis=-1).real


def unrelated(agreed: Real, believed: Real | float, span: float, least: float = 0.5) -> Mask:
    """Which stretches of `span` places have nothing to do with what was sent.

    Args:
        agreed: (places,), the belief times what was sent.
        believed: What that would be for the right payload.
        span: Enough places to hold the evidence of some hundreds of certain bits.
        least: The share of `believed` that must be reached, besides half of the usual share.
    """
    steps = max(int(len(agreed) / max(span / _STEPS, 1)), 1)
    edges = np.arange(steps) * len(agreed) // steps
    window = np.ones(int(min(_STEPS, np.ceil(span), steps)))
    found, due = (
        np.convolve(np.add.reduceat(each, edges, dtype=float), window, "valid")
        for each in np.broadcast_arrays(agreed, believed)
    )
    share = found / (due + 1e-30)
    return ~(share >= max(least, min(quantile(share, 0.9), 1) / 2))


def check_match(lost: Mask, wrong: str, partly: str) -> None:
    """Refuse a record with `unrelated` stretches: as `wrong` if nearly all are, or as `partly`."""
    if lost.mean() > 0.95:
        raise WrongPayloadError(wrong)
    if lost.any():
        raise DecodeError(partly)

"""Lining LLRs up with the payload and counting errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labdsp._types import Array, Complex, Integer, Real
from labdsp.analysis.alignment import check_match, match_scores, unrelated
from labdsp.analysis.counting import Tally, energy
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.errors import DecodeError
from labdsp.frontend.residual import Doubt
from labdsp.systems.result import Panel, Signals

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
        DecodeError: In some stretch the LLRs have nothing to do with the payload.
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


@dataclass(frozen=True, eq=False)
class Counted:
    """The decoded data of one piece of a record. A row is an OFDM symbol, or one bit of OOK.

    Attributes:
        start: The place of its first bit in the period.
        llr: (rows, bits of a row).
        sent: Likewise.
        firsts: (points,), the place in a row of each constellation point's first bit.
        symbols: (rows, points), equalised.
        values: Likewise, what was sent.
        power: (points,), the mean energy of `values`, by which a result's symbols are scaled.
        snr: As measured.
        model_ber: What Gaussian noise would give.
        measured: Figures of the link that are averaged over the pieces.
        channel: (subcarriers, 1, 1).
        phase_rad: (rows,), the common phase that was removed.
    """

    start: int
    llr: Real
    sent: Integer
    firsts: Integer
    symbols: Array
    values: Array
    power: Real
    snr: float
    model_ber: float
    measured: Mapping[str, Any]
    warnings: tuple[str, ...]
    panels: Callable[[], list[Panel]]
    channel: Complex | None = None
    phase_rad: Real | None = None
    doubts: tuple[Doubt, ...] = ()

    def following(self, place: int, period_bits: int, overlap_rows: int) -> "Counted":
        """Without the rows that the last piece, which stopped at `place`, has counted."""
        repeated = (place - self.start) % period_bits // self.llr.shape[1]
        if repeated > 2 * overlap_rows:  # with a large DGD, OOK can lock on either ray
            raise DecodeError(
                "the payload does not continue from the piece before: lock was lost, or the AWG "
                "did not play the waveform seamlessly"
            )
        by_row = ("llr", "sent", "symbols", "values", "phase_rad")
        kept = {key: x[repeated:] for key in by_row if (x := getattr(self, key)) is not None}
        return replace(self, start=place, **kept)

    def tally(self) -> Tally:
        """The sums before FEC."""
        llr, sent = self.llr, self.sent
        errors = np.add.reduceat((llr > 0) != sent, self.firsts, axis=1, dtype=np.uint8)
        return Tally(
            replace(ErrorCount.of_blocks(errors, 1), bits=llr.size),
            errors.size,
            *soft_sums(llr[:, None], sent),
            predicted=self.model_ber * llr.size,
            snr=self.snr * errors.size,
            error_energy=energy(self.symbols - self.values),
            sent_energy=energy(self.values),
        )

    def signals(self, scheme: str) -> Signals:
        """The arrays of what `tally` counts."""
        symbols = (self.symbols / np.sqrt(self.power)).astype(self.symbols.dtype)
        llr, sent = {scheme: self.llr.ravel()}, {scheme: self.sent.ravel()}
        decided = {scheme: (llr[scheme] > 0).view(np.uint8)}
        return Signals(llr, sent, {scheme: symbols.ravel()}, self.channel, self.phase_rad, decided)

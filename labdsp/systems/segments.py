"""Cutting a record into segments, so that memory does not grow with its length."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import DoubtError, NoSignalError, UnsteadyError
from labdsp.errors import DecodeError
from labdsp.frontend.diagnose import BenchFaults
from labdsp.frontend.fibre import Fibre
from labdsp.frontend.lanes import RawLanes, select_lanes
from labdsp.frontend.power import power_course
from labdsp.records import Capture
from labdsp.systems.receiver import Piece, Receiver, Segment, Sizes

SEGMENT_SAMPLES = 1 << 22
"""The usual length of a segment."""
_QUIET = 0.7
"""A segment without signal is a pause if it has less than this share of the signal's power."""


@dataclass(frozen=True)
class Missed:
    """A segment in which the signal was not found, and which is no pause between bursts."""

    samples: int


@dataclass(frozen=True, eq=False)
class Plan:
    """One way to read a record.

    Attributes:
        receiver: What decodes it.
        capture: The record.
        skew_ps: Each lane's delay as the operator gave it.
        spans: The first sample and the stop of each part that is read.
        faults: The bench's, if it has been diagnosed.
        is_final: Whether no diagnosis follows, so that the best must be made of any doubt.
        fibre: The one that the light has passed, if it is described.
    """

    receiver: Receiver
    capture: Capture
    skew_ps: tuple[float, ...] | None
    spans: tuple[tuple[int, int], ...]
    faults: BenchFaults | None = None
    is_final: bool = False
    fibre: Fibre | None = None

    @functools.cached_property
    def sizes(self) -> Sizes:
        """How the record is cut."""
        return self.receiver.sizes(self.faults)

    def pieces(self, has_fec: bool = False) -> Iterator[Piece | Missed]:
        """Every piece in order, and last the segments that were missed.

        Raises:
            DecodeError: A segment was refused, or none holds the signal.
        """
        empty: list[tuple[tuple[int, int], NoSignalError]] = []
        lit: tuple[int, int] | None = None
        for span in self.spans:
            for part, outcome in self._outcomes(*span, has_fec):
                if isinstance(outcome, NoSignalError):
                    empty.append((part, outcome))
                else:
                    lit = lit or part
                    yield from outcome
        if lit is None:
            raise max(empty, key=lambda each: self._peak_power(*each[0]))[1]
        for (first, stop), _ in empty:
            is_quiet = self._peak_power(first, stop) <= _QUIET * self._peak_power(*lit)
            if not (is_quiet and self.receiver.expects_gaps):
                yield Missed(stop - first)

    def _outcomes(
        self, start: int, end: int, has_fec: bool
    ) -> Iterator[tuple[tuple[int, int], Sequence[Piece] | NoSignalError]]:
        """Each segment starts a little before the place where the last one stopped counting."""
        sizes, handover = self.sizes, None
        longest, counted, stop = sizes.longest, float(start), start
        while stop < end:
            first = max(start, round(counted) - sizes.overlap)
            stop = round(counted + (end - counted) / math.ceil((end - counted) / longest))
            try:
                where = (first, counted - first, stop == end, self.faults, handover)
                segment = Segment(self.lanes(first, stop), *where, self.is_final, has_fec)
                pieces = self._decode(segment)
            except NoSignalError as error:
                yield (int(counted), stop), error.with_traceback(None)
                counted, handover = stop, None
                continue
            except DecodeError as error:
                longest = (stop - counted + 1) / 2
                if (
                    isinstance(error, UnsteadyError)
                    and self.is_final
                    and longest > 1.5 * sizes.fewest
                ):
                    stop = first
                    continue
                raise self._placed(error, first, stop) from None
            yield (first, stop), pieces
            # A segment of bursts may be quiet after its last piece.
            counted = max(first + pieces[-1].stop, counted + (stop - counted) / 4)
            handover = pieces[-1].handover
            del pieces, segment

    def lanes(self, first: int, stop: int) -> RawLanes:
        """Those between two samples, put right as far as their faults are known."""
        part = self.capture.cut(first, stop)
        if stop - first < self.capture.length and not np.ptp(part.samples[:, ::64], axis=1).any():
            raise NoSignalError("no signal found: every lane is constant")
        lanes = select_lanes(part, self.receiver.lanes, self.skew_ps)
        return self.faults.wiring.mend(lanes) if self.faults else lanes

    def _decode(self, segment: Segment) -> Sequence[Piece]:
        pieces = self.receiver.decode(segment)
        segment.check(doubt for piece in pieces for doubt in piece.doubts)
        return [replace(x, warnings=(*segment.lanes.warnings, *x.warnings)) for x in pieces]

    def _placed(self, error: DecodeError, first: int, stop: int) -> DecodeError:
        """The refusal of less than all that is read says where it arose."""
        if isinstance(error, DoubtError) or stop - first >= self.spans[-1][1] - self.spans[0][0]:
            return error
        first_us, stop_us = (1e6 * each / self.capture.sample_rate_hz for each in (first, stop))
        return type(error)(
            f"in the piece from {first_us:.1f} to {stop_us:.1f} us of a long record, {error}"
        )

    def _peak_power(self, first: int, stop: int) -> float:
        size = max(self.sizes.overlap, 4096)
        return float(power_course(self.capture, size, first, stop)[1].max(initial=0))

"""What a system's receiver gives to the driver, and what it gets from it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from labdsp._refusals import DoubtError
from labdsp._types import Real
from labdsp.analysis.counting import Tally
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.analysis.panels import Panel
from labdsp.coding.linear_detection import Layers
from labdsp.errors import DecodeError
from labdsp.frontend.diagnose import BenchFaults
from labdsp.frontend.fibre import Optics
from labdsp.frontend.lanes import RawLanes
from labdsp.frontend.residual import Doubt
from labdsp.frontend.template import Template
from labdsp.systems.payload import AfterFec
from labdsp.systems.result import Result, Signals


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of a record, with its lanes put right as far as their faults are known.

    Attributes:
        lanes: Its samples.
        first: The place of the first of them in the record.
        counted: How many of them lie before the place where the last piece stopped counting.
        is_last: Whether the signal ends with it.
        faults: The bench's, if it has been diagnosed.
        handover: What the piece just before it left for it.
        is_final: Whether no diagnosis follows, so that the best must be made of any doubt.
        has_fec: Whether the pieces' `streams` are wanted.
        likely_dispersion_s2: That of the described fibre, where the search should start.
    """

    lanes: RawLanes
    first: int = 0
    counted: float = 0.0
    is_last: bool = True
    faults: BenchFaults | None = None
    handover: Any = None
    is_final: bool = True
    has_fec: bool = False
    likely_dispersion_s2: float | None = None

    def check(self, doubts: Iterable[Doubt]) -> None:
        """Stop as soon as there is a doubt that calls for a diagnosis, or for a refusal."""
        for doubt in doubts:
            if not self.is_final:
                raise DoubtError(doubt.text)
            if doubt.outcome == "refuse":
                raise DecodeError(doubt.text)


@dataclass(frozen=True, eq=False, kw_only=True)
class Piece:
    """What was decoded of a segment.

    Attributes:
        tallies: The sums of each scheme.
        figures: Those of the link. Numbers are averaged over the pieces, in tables too.
        stop: The segment's sample at which counting stopped.
        used: How many of its samples were counted.
        warnings: What makes the figures less certain.
        doubts: What the check against the record found.
        panels: Computes the diagnostic plots.
        signals: Computes the arrays.
        streams: For FEC, each unbroken run of a scheme's LLRs (copies, bits), and the place of its
            first bit in the period.
        channel: The channel in its noise, where two polarizations were measured.
        detail: Anything small that `Receiver.summarise` needs of every piece.
        handover: Anything small that the next segment needs.
        optics: Where the optical field is in the lanes, if they hold it.
    """

    tallies: Mapping[str, Tally]
    figures: Mapping[str, Any]
    stop: float
    used: float
    warnings: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()
    panels: Callable[[], list[Panel]] = list
    signals: Callable[[], Signals] = Signals
    streams: Sequence[tuple[str, Real | Layers, int]] = ()
    channel: MeasuredChannel | None = None
    detail: Any = None
    handover: Any = None
    optics: Optics | None = None


@dataclass(frozen=True, eq=False)
class Totals:
    """All pieces together: the sums of their tallies, the mean of their figures, their details."""

    tallies: Mapping[str, Tally]
    figures: Mapping[str, Any]
    details: Sequence[Any]


@dataclass(frozen=True)
class Sizes:
    """How a record is cut, in samples.

    Attributes:
        longest: The length that a segment should not exceed, so that memory stays bounded.
        fewest: The fewest samples that can be decoded.
        overlap: How far before the end of the last count a segment starts.
        probe: The power is steady over this many samples; zero where the signal has gaps.
    """

    longest: float
    fewest: int
    overlap: int
    probe: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Receiver:
    """One system's receiver for one transmission.

    Attributes:
        lanes: The names of those that it needs.
        sizes: How it wants a record with these faults cut.
        decode: Its block diagram. It gives several pieces if the segment holds several channels.
        summarise: The schemes, figures, warnings and notes of the whole record.
        template: Makes the sent waveform, for a diagnosis; None if it is not known.
        after_fec: Makes a counter for the pieces' `streams`, if there is FEC.
        expects_gaps: Whether its frames are made for a gated loop. It then follows the AWG's
            pauses itself, and neither those nor dark ends are worth a warning.
        check_faults: Refuses faults that were measured, but that this format cannot bear.
    """

    lanes: tuple[str, ...]
    sizes: Callable[[BenchFaults | None], Sizes]
    decode: Callable[[Segment], Sequence[Piece]]
    summarise: Callable[[Totals], Result]
    template: Callable[[], Template | None]
    after_fec: Callable[[], AfterFec | None] = field(default=lambda: None)
    expects_gaps: bool = False
    check_faults: Callable[[BenchFaults], None] = field(default=lambda faults: None)

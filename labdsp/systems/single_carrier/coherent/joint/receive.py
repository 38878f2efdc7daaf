"""The joint receiver, from the lanes to the figures of each subcarrier and of the whole."""

import functools
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labdsp._refusals import NoSignalError, UnusableError
from labdsp._types import Array
from labdsp.analysis.counting import SchemeResult, Tally, bits_of
from labdsp.analysis.q_factor import ErrorCount, q_db_from_ber
from labdsp.dsp.pulses import shape_subcarriers
from labdsp.frontend.residual import Doubt
from labdsp.frontend.template import Template
from labdsp.frontend.wiring import late_lanes_warning
from labdsp.records import Capture, Reference
from labdsp.systems.budget import budget_figures, budget_warnings
from labdsp.systems.driver import run_receiver
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.receiver import Piece, Receiver, Segment, Totals
from labdsp.systems.result import Result, Signals
from labdsp.systems.single_carrier import common
from labdsp.systems.single_carrier.coherent import checks, coded
from labdsp.systems.single_carrier.coherent.budget import WARNED_LOSS_DB
from labdsp.systems.single_carrier.coherent.frame import Frame, stored_frame
from labdsp.systems.single_carrier.coherent.joint import describe
from labdsp.systems.single_carrier.coherent.joint.checks import (
    check_lock,
    dark_end_doubts,
    lane_doubts,
    seam_doubts,
)
from labdsp.systems.single_carrier.coherent.joint.count import Counted, count_codes, count_points
from labdsp.systems.single_carrier.coherent.joint.equalise import Equalised, JointReceiver
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings

_OVERLAP_SYMBOLS = 4096
_PIECE_SAMPLES, _PIECE_SYMBOLS = 3_000_000, 850_000
"""Memory grows with either. The symbols are those of all subcarriers together."""
_BY_SUBCARRIER = ("snr_db", "ber", "q_db", "gmi", "ngmi")
_DATA_AIDED = (
    "data-aided: the equaliser and the carrier recovery learnt from the sent symbols throughout, "
    "so a receiver that knows only pilots may do worse (pilot_spacing)"
)
_PILOT_AIDED = (
    "pilot-aided: the receiver knew only the header and the pilots. The payload served to count "
    "errors and to measure the channel afterwards"
)


def receive(
    capture: Capture, reference: Reference, options: ReceiverOptions, lanes: tuple[str, ...]
) -> Result:
    """Decode a record with codes, subcarriers or pilots."""
    settings = ScCoherentSettings.parse(reference.settings, "the stored transmitter settings")
    frame = stored_frame(reference)
    if len(lanes) < 2 * frame.symbols.shape[1] and len(lanes) + frame.symbols.shape[1] > 2:
        raise UnusableError(
            f"this signal has two polarizations that are decoded together, so it needs four "
            f"lanes, and the record has {len(lanes)}"
        )
    chain = _Chain(JointReceiver(frame, settings), reference, options)
    sizes = common.segment_sizes(capture.sample_rate_hz, settings.symbol_rate_hz, _OVERLAP_SYMBOLS)
    symbol = capture.sample_rate_hz / settings.symbol_rate_hz / settings.subcarriers
    longest = max(min(_PIECE_SAMPLES, _PIECE_SYMBOLS * symbol), 4 * sizes.overlap)
    if capture.length < 1.6 * longest:  # a lone piece may be longer, as no other is kept beside it
        longest = capture.length
    receiver = Receiver(
        lanes=lanes,
        sizes=lambda _: replace(sizes, longest=longest),
        decode=chain.decode,
        summarise=chain.summarise,
        template=chain.template,
        after_fec=functools.partial(coded.after_fec, reference),
    )
    return run_receiver(receiver, capture, options)


@dataclass(frozen=True, eq=False)
class _Chain:
    stages: JointReceiver
    reference: Reference
    options: ReceiverOptions

    def decode(self, segment: Segment) -> list[Piece]:
        """Find, deskew, check, equalise and count."""
        stages, settings, faults = self.stages, self.stages.settings, segment.faults
        record = common.record_of(segment.lanes, settings)
        between_hz = float(np.ptp(stages.frame.offsets_hz))
        if record.is_symbol_spaced and not between_hz:
            raise UnusableError(
                "codes and pilots are decoded from raw samples, and this record has one a symbol"
            )
        common.check_rate(record, between_hz=between_hz)
        likely_s2 = faults.dispersion_s2 if faults else segment.likely_dispersion_s2
        record = replace(record, likely_dispersion_s2=likely_s2)
        centre_hz = faults.carrier_hz if faults else settings.carrier_hz
        segment.check(doubts := checks.dark_lane_doubts(record))
        comb = stages.find(record, centre_hz, common.dispersion_s2(self.options))
        if settings.carrier_hz is None:
            doubts += common.neighbour_doubts(record, comb.centres_hz.mean(), between_hz)
        record, taps, more = stages.deskew(record, comb)
        segment.check(doubts := doubts + more)
        done = stages.equalise(record, comb, taps)
        segment.check(doubts := doubts + lane_doubts(done, stages.frame))
        check_lock(done, stages.frame, not stages.uses_pilots)
        doubts += seam_doubts(done, stages.frame) + dark_end_doubts(done, stages.frame)
        return [self._counted(done, segment, doubts)]

    def _counted(self, done: Equalised, segment: Segment, doubts: list[Doubt]) -> Piece:
        """The piece of the symbols that follow the last piece's."""
        frame, settings, rate_hz = (
            self.stages.frame,
            self.stages.settings,
            done.record.sample_rate_hz,
        )
        symbol = done.comb.symbol_s * rate_hz
        origin = done.comb.starts_s.mean() * rate_hz + done.symbols.start * symbol
        first = max(int(np.ceil((segment.counted - origin) / symbol)), 0)
        if segment.handover is not None:  # the period's place is surer than the time
            first += (segment.handover - done.symbols.start - first + 2) % frame.period - 2
        first = max(first, done.margin, settings.equaliser.training_symbols or 0)
        own = range(
            first, len(done.symbols) - (done.margin if segment.is_last else _OVERLAP_SYMBOLS // 4)
        )
        if len(own) < _OVERLAP_SYMBOLS // 4:
            raise NoSignalError("no symbols were found beyond those that were counted before")
        if frame.schemes:
            counted = count_codes(done, frame, own)
        else:
            counted = count_points(done, frame, own, not self.stages.uses_pilots)

        figures = describe.link_figures(done, frame, settings.carrier_hz or 0.0)
        if late_s := segment.lanes.found_delay_s:
            figures["y_lanes_delay_ps"] = late_s * 1e12
        tallies = {
            _key(name, k, len(each)): x.tally
            for name, each in counted.items()
            for k, x in enumerate(each)
        }
        streams = [
            (x, _llr(each)[None], _first_bit(each))
            for x, each in counted.items()
            if segment.has_fec
        ]
        shares = describe.noise_shares(done, frame, counted, figures.get("pdl_db"))
        return Piece(
            tallies=tallies,
            figures=figures | {"shares": shares},
            stop=origin + (own.stop - 0.5) * symbol,
            used=len(own) * symbol,
            warnings=[*[late_lanes_warning(late_s)] * bool(late_s), *describe.warnings(done)],
            doubts=doubts,
            panels=functools.partial(describe.panels, done, frame, counted),
            signals=functools.partial(_signals, done, frame, counted),
            streams=streams,
            optics=describe.optics(done, frame),
            channel=describe.measured_channel(done, frame),
            detail=(figures["delay_s"] + segment.first / rate_hz)
            % (frame.period * symbol / rate_hz),
            handover=done.symbols.start + own.stop,
        )

    def summarise(self, totals: Totals) -> Result:
        """Each scheme over all subcarriers, and each subcarrier over all schemes."""
        frame, settings, uses_pilots = (
            self.stages.frame,
            self.stages.settings,
            self.stages.uses_pilots,
        )
        count, names = len(frame.symbols), list(frame.schemes or "xy"[: frame.symbols.shape[1]])
        table = {x: [totals.tallies[_key(x, k, count)] for k in range(count)] for x in names}
        schemes = {name: self._scheme(name, tallies) for name, tallies in table.items()}
        total = sum((each.count for each in schemes.values()), ErrorCount())
        figures = {
            **totals.figures,
            "delay_s": totals.details[0],
            "data_aided": not uses_pilots,
            "blind": False,
            "widely_linear": count > 1 or settings.equaliser.widely_linear,
            "total_ber": total.ber,
            "total_q_db": float(q_db_from_ber(total.ber)) if total.errors else None,
            **coded.rate_figures(self.reference),
        }
        warnings: tuple[str, ...] = ()
        if shares := figures.pop("shares"):
            whole = _sum(totals.tallies.values())
            snr = whole.sent_energy / max(whole.error_energy, 1e-12 * whole.sent_energy)
            figures |= budget_figures(shares, snr)
            warnings = budget_warnings(shares, snr, WARNED_LOSS_DB)
        if count > 1:
            figures["subcarrier_hz"] = frame.offsets_hz.tolist()
            figures |= _by_subcarrier(map(_sum, zip(*table.values(), strict=True)))
        return Result(
            schemes, figures, warnings, notes=(_PILOT_AIDED if uses_pilots else _DATA_AIDED,)
        )

    def _scheme(self, name: str, tallies: list[Tally]) -> SchemeResult:
        frame, extra = self.stages.frame, _by_subcarrier(tallies) if tallies[1:] else {}
        if frame.schemes:
            words = int(np.count_nonzero(~frame.is_known)) / 2
            scheme = _sum(tallies).result(detector="ml", **extra)
        else:
            patterns = [each["xy".index(name)] for each in frame.patterns]
            words = float(np.mean([np.count_nonzero(each.labels >= 0) for each in patterns]))
            extra["constellation"] = " and ".join(dict.fromkeys(x.points.name for x in patterns))
            extra["entropy"] = float(np.mean([each.entropy for each in patterns]))
            scheme = _sum(tallies).result("gaussian", **extra)
        rate_hz = len(tallies) * self.stages.settings.symbol_rate_hz * words / frame.period
        return replace(scheme, extra={**scheme.extra, "net_rate_bps": (scheme.gmi or 0) * rate_hz})

    def template(self) -> Template:
        """The whole comb, at two samples for each symbol of each subcarrier."""
        frame, settings = self.stages.frame, self.stages.settings
        rate_hz = settings.replace(sample_rate_hz=None).awg_rate_hz
        samples = round(frame.period * rate_hz / settings.symbol_rate_hz)
        cycles = np.rint(frame.offsets_hz * samples / rate_hz).astype(int)
        field = shape_subcarriers(frame.symbols, samples, settings.roll_off, cycles)
        return Template.of(field, rate_hz, settings.awg_rate_hz)


def _key(name: str, subcarrier: int, count: int) -> str:
    return name if count == 1 else f"{name} on subcarrier {subcarrier + 1}"


def _sum(tallies: Iterable[Tally]) -> Tally:
    return functools.reduce(operator.add, tallies)


def _by_subcarrier(tallies: Iterable[Tally]) -> dict[str, Any]:
    figures = [each.result().to_json() for each in tallies]
    return {f"subcarrier_{key}": [each[key] for each in figures] for key in _BY_SUBCARRIER}


def _in_order(arrays: list[Array]) -> Array:
    """Each subcarrier's (words, values) as one vector: up the subcarriers, and then on in time.

    Subcarriers with different numbers of words follow one another instead.
    """
    is_alike = len({len(each) for each in arrays}) == 1
    return np.hstack(arrays).ravel() if is_alike else np.concatenate([x.ravel() for x in arrays])


def _llr(counted: list[Counted]) -> Array:
    return _in_order([each.llr.T for each in counted])


def _first_bit(counted: list[Counted]) -> int:
    return counted[0].first * sum(len(each.llr) for each in counted)


def _signals(done: Equalised, frame: Frame, counted: Mapping[str, list[Counted]]) -> Signals:
    llr, sent, symbols, decided = {}, {}, {}, {}
    for name, each in counted.items():
        llr[name] = _llr(each)
        sent[name] = _in_order([bits_of(x.words, len(x.llr)) for x in each])
        decided[name] = _in_order([bits_of(x.decided(), len(x.llr)) for x in each])
        symbols[name] = _in_order([x.symbols().reshape(len(x.words), -1) for x in each])
    channel = describe.responses(done, frame)[0][0]
    runs = describe.symbol_runs(done, frame)
    return Signals(llr, sent, symbols, channel, describe.phase_track(done), decided, runs)

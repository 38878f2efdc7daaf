"""The single-carrier receiver, from one, two or four lanes to each polarization's figures."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labdsp._refusals import NoSignalError
from labdsp._types import Array
from labdsp.analysis.counting import SchemeResult, Tally, bits_of, count_levels, count_symbols
from labdsp.analysis.q_factor import ErrorCount, q_db_from_ber
from labdsp.coding.points import Points
from labdsp.frontend.residual import Doubt
from labdsp.frontend.template import Template
from labdsp.frontend.wiring import late_lanes_warning
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.budget import budget_figures, budget_warnings
from labdsp.systems.driver import run_receiver
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.receiver import Piece, Receiver, Segment, Totals
from labdsp.systems.result import Result, Signals
from labdsp.systems.single_carrier import common
from labdsp.systems.single_carrier.coherent import checks, coded, describe, pam_figures
from labdsp.systems.single_carrier.coherent.budget import WARNED_LOSS_DB, noise_shares
from labdsp.systems.single_carrier.coherent.frame import stored_patterns
from labdsp.systems.single_carrier.coherent.pattern import Pattern
from labdsp.systems.single_carrier.coherent.recover import Decoded, recover, recover_blindly
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings
from labdsp.systems.single_carrier.coherent.synchronise import synchronise, synchronise_blindly

_OVERLAP_SYMBOLS = 2048
_DATA_AIDED = (
    "data-aided: the equaliser and the carrier recovery learnt from the sent symbols throughout, "
    "so a receiver that follows its own decisions may do worse (equaliser.training_symbols)"
)
_PARTLY_AIDED = (
    "the equaliser and the carrier recovery followed their own decisions, but the frequency offset "
    "and one gain a polarization were still fitted to the sent symbols"
)
_HELD_OUT = (
    "the equaliser's taps and thresholds were fitted to other sent symbols than those that they "
    "decided, and any feedback was of its own decisions"
)
_BLIND = (
    "blind: SNR and EVM are measured against the receiver's own decisions, so they read too well "
    "where many of those are wrong, and there is no BER"
)


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record, and count all of it that matches the reference symbols."""
    settings = ScCoherentSettings.parse(reference.settings, "the stored transmitter settings")
    if settings.is_joint:
        from labdsp.systems.single_carrier.coherent.joint import receive as joint

        return joint.receive(capture, reference, options, _lanes(capture))
    chain, lanes = _Chain(settings, stored_patterns(reference), options), _lanes(capture)
    sizes = common.segment_sizes(capture.sample_rate_hz, settings.symbol_rate_hz, _OVERLAP_SYMBOLS)
    receiver = Receiver(
        lanes=lanes,
        sizes=lambda _: sizes,
        decode=chain.decode,
        summarise=chain.summarise,
        template=functools.partial(chain.template, len(lanes) == 1),
        after_fec=functools.partial(coded.after_fec, reference),
    )
    result = run_receiver(receiver, capture, options)
    return replace(result, figures={**result.figures, **coded.rate_figures(reference)})


def count(decoded: Decoded) -> dict[str, tuple[Tally, Array]]:
    """Count each polarization's errors.

    Args:
        decoded: From `recover`.

    Returns:
        By "x" and "y": the sums, whose `result()` gives the figures, and the LLRs (bits, symbols).

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> tally, llr = sc.count(x.decoded)["x"]
        >>> tally.count.errors, len(llr)
        (0, 2)
    """
    if decoded.detected:
        (x,), (outputs, decided, llr) = decoded.found.streams, decoded.detected.decisions
        used = np.flatnonzero(decoded.labels[0] >= 0)
        sent = decoded.labels[0, used], x.pattern.points, x.pattern.priors
        llr = None if llr is None else llr[:, used]
        return {x.name: count_levels(outputs[used], *sent, decided[used], llr)}
    rows = zip(decoded.found.streams, decoded.outputs, decoded.labels, strict=True)
    return {
        x.name: count_symbols(
            row[labels >= 0], labels[labels >= 0], x.pattern.points, x.pattern.priors
        )
        for x, row, labels in rows
    }


@dataclass(frozen=True, eq=False)
class _Chain:
    settings: ScCoherentSettings
    patterns: list[Pattern]
    options: ReceiverOptions

    @property
    def _shapes(self) -> list[Points]:
        return [each.points for each in self.patterns] or self.settings.constellations()

    @property
    def _is_pam(self) -> bool:
        return any(each.is_real for each in self._shapes)

    def decode(self, segment: Segment) -> list[Piece]:
        """Synchronise, check, equalise and count."""
        settings, equaliser, faults = self.settings, self.settings.equaliser, segment.faults
        record = common.record_of(segment.lanes, settings, not self._is_pam)
        centre_hz = faults.carrier_hz if faults else settings.carrier_hz
        if record.is_real:
            found_hz = 0.0 if self._is_pam else centre_hz and abs(centre_hz)
            centre_hz = abs(settings.carrier_hz or 0) or found_hz
        common.check_rate(record, centre_hz != 0)
        search = (equaliser, centre_hz, common.dispersion_s2(self.options))
        record = replace(record, likely_dispersion_s2=segment.likely_dispersion_s2)
        if settings.blind:
            found = synchronise_blindly(record, self._shapes[0], *search)
        else:
            if faults:
                record = replace(record, likely_dispersion_s2=faults.dispersion_s2)
            found = synchronise(record, self.patterns, *search)
        segment.check(doubts := checks.doubts(found, self.patterns, settings.carrier_hz is None))
        decoded = (recover_blindly if settings.blind else recover)(found, equaliser)
        return [self._counted(decoded, segment, doubts + checks.seam_doubts(decoded))]

    def _counted(self, decoded: Decoded, segment: Segment, doubts: list[Doubt]) -> Piece:
        """The piece of the symbols that follow the last piece's."""
        settings, found, rate_hz = self.settings, decoded.found, segment.lanes.sample_rate_hz
        symbol = 2 * found.acquired.step_s * rate_hz
        samples = found.acquired.start_s * rate_hz + symbol * np.arange(decoded.labels.shape[1])
        # A segment's last symbols are left to the next, in which they lie further from an end.
        stop = samples[-1 if segment.is_last else -_OVERLAP_SYMBOLS // 2] + symbol / 2
        is_own = (segment.counted <= samples) & (samples < stop)
        labels, left_out = np.where(is_own, decoded.labels, -1), decoded.left_out & is_own
        if not (labels >= 0).any(axis=1).all():
            raise NoSignalError("no symbols were found beyond those that were counted before")
        decoded = replace(decoded, labels=labels, left_out=left_out)

        figures = describe.link_figures(decoded, settings.carrier_hz or 0.0, settings.blind)
        if late_s := segment.lanes.found_delay_s:
            figures["y_lanes_delay_ps"] = late_s * 1e12
        if "delay_s" in figures:
            period_s = len(self.patterns[0].values) * symbol / rate_hz
            figures["delay_s"] = (figures["delay_s"] + segment.first / rate_hz) % period_s
        counted = count(decoded)
        tallies = {name: tally for name, (tally, _) in counted.items()}
        shares, snr = noise_shares(decoded, figures.get("pdl_db")), _snr(tallies)
        figures |= {x.name: _scheme_figures(decoded, n) for n, x in enumerate(found.streams)}
        equaliser = settings.equaliser
        return Piece(
            tallies=tallies,
            figures=figures | {"shares": shares},
            stop=stop,
            used=np.mean([each.codewords for each in tallies.values()]) * symbol,
            warnings=[
                *[late_lanes_warning(late_s)] * bool(late_s),
                *common.clock_warnings(found.record, found.acquired),
                *describe.warnings(
                    decoded, equaliser.taps, equaliser.widely_linear, figures.get("sop_rad_s")
                ),
                *(decoded.detected.warnings if decoded.detected else ()),
                *pam_figures.warnings(decoded, tallies[found.streams[0].name]),
            ],
            doubts=doubts,
            optics=common.optics(found.record, found.acquired),
            panels=functools.partial(describe.panels, decoded, budget_figures(shares, snr)),
            signals=functools.partial(_signals, decoded, settings.blind),
            streams=list(coded.streams(decoded, counted)) if segment.has_fec else (),
            channel=None if settings.blind else describe.measured_channel(decoded),
            detail=(figures.get("delay_s"), int(left_out.sum(axis=1).max()), int(is_own.sum())),
        )

    def summarise(self, totals: Totals) -> Result:
        """Each polarization's figures, and those of both together."""
        settings, figures = self.settings, dict(totals.figures)
        schemes = {
            name: _scheme(tally, figures.pop(name), settings.blind)
            for name, tally in sorted(totals.tallies.items())
        }
        delays_s, left_out, symbols = zip(*totals.details, strict=True)
        shares, snr = figures.pop("shares"), _snr(totals.tallies)
        warnings = [_BLIND] * settings.blind + [*budget_warnings(shares, snr, WARNED_LOSS_DB)]
        if sum(left_out):
            warnings.append(
                f"{sum(left_out)} of the record's {sum(symbols)} symbols were left out, because "
                "they do not match the reference or lie next to such: a preamble, a gap between "
                "repeats, or a pattern that the AWG cuts short"
            )
        is_linear = settings.equaliser.kind == "linear"
        is_aided = is_linear and not settings.blind and settings.equaliser.training_symbols is None
        total = sum((each.count for each in schemes.values()), ErrorCount())
        figures |= budget_figures(shares, snr) | (
            {} if settings.blind else {"delay_s": delays_s[0]}
        )
        figures |= {
            "data_aided": is_aided,
            "blind": settings.blind,
            "equaliser_kind": settings.equaliser.kind,
            "widely_linear": settings.equaliser.widely_linear,
            "total_ber": total.ber if total.bits else None,
            "total_q_db": float(q_db_from_ber(total.ber)) if total.errors else None,
        }
        notes = () if settings.blind else (_DATA_AIDED if is_aided else _PARTLY_AIDED,)
        return Result(schemes, figures, tuple(warnings), notes=notes if is_linear else (_HELD_OUT,))

    def template(self, is_one_lane: bool) -> Template | None:
        """None for blind decoding."""
        if not self.patterns:
            return None
        has_carrier = bool(self.settings.carrier_hz) or not (is_one_lane and self._is_pam)
        symbols = np.array([each.values for each in self.patterns])
        return common.shaped_template(symbols, self.settings, has_carrier)


def _snr(tallies: Mapping[str, Tally]) -> float:
    """That of all polarizations' symbols together."""
    both = functools.reduce(operator.add, tallies.values())
    return both.sent_energy / max(both.error_energy, 1e-12 * both.sent_energy)


def _lanes(capture: Capture) -> tuple[str, ...]:
    """All four, the two of one polarization, or one real lane by any name."""
    have = tuple(name.strip().upper() for name in capture.channels)
    if len(have) != 2:
        return have if len(have) == 1 else COHERENT_LANES
    return COHERENT_LANES[2:] if set(have) == set(COHERENT_LANES[2:]) else COHERENT_LANES[:2]


def _scheme_figures(decoded: Decoded, row: int) -> dict[str, Any]:
    stream, noises = decoded.found.streams[row], decoded.widely_linear_noise
    points = stream.pattern.points
    figures = {"constellation": points.name, "entropy": stream.pattern.entropy}
    if noises:
        figures["snr_widely_linear_db"] = float(-10 * np.log10(noises[row]))
    if np.isrealobj(decoded.outputs):
        figures |= pam_figures.figures(decoded)
    if not points.is_real:
        figures["tx_iq_skew_ps"] = stream.skew * 1e12 / decoded.found.record.symbol_rate_hz
    return figures


def _scheme(tally: Tally, extra: dict[str, Any], is_blind: bool) -> SchemeResult:
    scheme = tally.result("gaussian", **extra)
    if not is_blind:
        return scheme
    extra = {**extra, "evm_percent": scheme.extra["evm_percent"], "against": "decisions"}
    return SchemeResult(ErrorCount(), snr_db=scheme.snr_db, extra=extra)


def _signals(decoded: Decoded, is_blind: bool) -> Signals:
    llr = {name: each.T.ravel() for name, (_, each) in count(decoded).items()}
    sent, symbols, decided = {}, {}, {}
    for stream, row, labels in zip(
        decoded.found.streams, decoded.outputs, decoded.labels, strict=True
    ):
        sent[stream.name] = bits_of(labels[labels >= 0], stream.pattern.points.bits).ravel()
        symbols[stream.name] = row[labels >= 0]
        points, priors = stream.pattern.points, stream.pattern.priors
        if np.isrealobj(row):
            nearest = pam_figures.decisions(decoded)
        else:
            nearest, _ = points.demap(symbols[stream.name].astype(np.complex64), 1.0, priors)
        decided[stream.name] = bits_of(nearest, points.bits).ravel()
    phase_rad = describe.phase_track(decoded) if decoded.found.trained.has_phase else None
    channel = describe.responses(decoded)[0][0]
    runs = () if is_blind else (describe.symbol_run(decoded),)
    return Signals(llr, {} if is_blind else sent, symbols, channel, phase_rad, decided, runs)

"""The single-carrier receiver, from one, two or four lanes to each polarization's figures."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labdsp._types import Array
from labdsp.analysis.counting import SchemeResult, Tally, bits_of, count_symbols
from labdsp.analysis.q_factor import ErrorCount, q_db_from_ber
from labdsp.coding.points import Points
from labdsp.dsp.single_carrier.record import NoSignalError
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.result import Result, Signals
from labdsp.systems.single_carrier import common
from labdsp.systems.single_carrier.coherent import describe
from labdsp.systems.single_carrier.coherent.pattern import Pattern, stored_patterns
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
_BLIND = (
    "blind: SNR and EVM are measured against the receiver's own decisions, so they read too well "
    "where many of those are wrong, and there is no BER"
)


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record, and count all of it that matches the reference symbols."""
    settings = ScCoherentSettings.parse(reference.settings, "the stored transmitter settings")
    record = _Pieces(capture, settings, stored_patterns(reference), options)
    tallies: dict[str, Tally] = {}
    extras: dict[str, list[dict[str, Any]]] = {}
    figures, weights, warnings, first, left_out = [], [], [], None, 0
    for decoded, doubts in record:
        first = first or decoded
        for row, (name, (tally, _)) in enumerate(count(decoded).items()):
            tallies[name] = tallies[name] + tally if name in tallies else tally
            extras.setdefault(name, []).append(_scheme_figures(decoded, row))
        figures.append(describe.link_figures(decoded, settings.carrier_hz or 0.0, settings.blind))
        weights.append(int(np.count_nonzero(decoded.labels >= 0)))
        warnings += doubts
        left_out += int(decoded.left_out.sum(axis=1).max())
    assert first is not None

    symbols = capture.length / capture.sample_rate_hz * settings.symbol_rate_hz
    if left_out := left_out + record.missed_symbols:
        warnings.append(
            f"{left_out} of the record's {symbols:.0f} symbols were left out, because they do not "
            "match the reference or lie next to such: a preamble, a gap between repeats, or a "
            "pattern that the AWG cuts short"
        )
    is_aided = not settings.blind and settings.equaliser.training_symbols is None
    warnings.append(_BLIND if settings.blind else _DATA_AIDED if is_aided else _PARTLY_AIDED)
    schemes = {
        name: _scheme(tally, common.averaged(extras[name]), settings.blind)
        for name, tally in sorted(tallies.items())
    }
    total = sum((each.count for each in schemes.values()), ErrorCount())
    facts = {
        "data_aided": is_aided,
        "blind": settings.blind,
        "widely_linear": settings.equaliser.widely_linear,
        "used_fraction": np.mean([each.codewords for each in tallies.values()]) / symbols,
        "total_ber": total.ber if total.bits else None,
        "total_q_db": float(q_db_from_ber(total.ber)) if total.errors else None,
        "pieces": record.count,
    }
    return Result(
        schemes,
        common.averaged(figures, weights) | facts,
        common.once_each(warnings),
        functools.partial(describe.panels, first),
        functools.partial(_signals, record if record.count > 1 else [(first, [])], settings.blind),
    )


def count(decoded: Decoded) -> dict[str, tuple[Tally, Array]]:
    """Count each polarization's errors.

    Args:
        decoded: From `recover`.

    Returns:
        By "x" and "y": the sums, whose `result()` gives the figures, and the LLRs (bits, symbols).

    Example:
        `tally, llr = count(decoded)["x"]`
    """
    rows = zip(decoded.found.streams, decoded.outputs, decoded.labels, strict=True)
    return {
        x.name: count_symbols(
            row[labels >= 0], labels[labels >= 0], x.pattern.points, x.pattern.priors
        )
        for x, row, labels in rows
    }


@dataclass
class _Pieces:
    """A record's decoded pieces and their warnings. Each counts only its own share of the time."""

    capture: Capture
    settings: ScCoherentSettings
    patterns: list[Pattern]
    options: ReceiverOptions
    count: int = 0
    missed_symbols: int = 0

    def __iter__(self) -> Iterator[tuple[Decoded, list[str]]]:
        capture, rate_hz = self.capture, self.settings.symbol_rate_hz
        per_symbol = capture.sample_rate_hz / rate_hz
        edges, overlap = common.piece_edges(capture, rate_hz), int(_OVERLAP_SYMBOLS * per_symbol)
        self.count, self.missed_symbols, refusals = len(edges) - 1, 0, []
        for start, stop in itertools.pairwise(edges):
            first = max(start - overlap, 0)
            try:
                decoded, warnings = self._decode(capture.cut(first, stop + overlap))
            except NoSignalError as error:
                refusals.append(error.with_traceback(None))
                self.missed_symbols += round((stop - start) / per_symbol)
                continue
            acquired = decoded.found.acquired
            times_s = acquired.start_s + 2 * acquired.step_s * np.arange(decoded.labels.shape[1])
            samples = first + times_s * capture.sample_rate_hz
            is_own = (start <= samples) & (samples < stop)
            labels, left_out = np.where(is_own, decoded.labels, -1), decoded.left_out & is_own
            if (labels >= 0).any(axis=1).all():
                yield replace(decoded, labels=labels, left_out=left_out), warnings
        if len(refusals) == self.count:
            raise refusals[0]

    def _decode(self, capture: Capture) -> tuple[Decoded, list[str]]:
        """The receiver's block diagram."""
        settings, patterns, equaliser = self.settings, self.patterns, self.settings.equaliser
        shapes: list[Points] = [each.points for each in patterns] or settings.constellations()
        is_pam = any(each.is_real for each in shapes)
        record, warnings = common.front_end(
            capture, settings, self.options, _lanes(capture), not is_pam
        )
        centre_hz = settings.carrier_hz or (0.0 if is_pam else None) if record.is_real else None
        common.check_rate(record, centre_hz != 0)
        search = (equaliser, centre_hz, common.dispersion_s2(self.options))
        if settings.blind:
            decoded = recover_blindly(synchronise_blindly(record, shapes[0], *search), equaliser)
        else:
            decoded = recover(synchronise(record, patterns, *search), equaliser)

        streams = decoded.found.streams
        if len(streams) < len(patterns):
            warnings.append(
                f"only the reference's {streams[0].name.upper()} polarization was decoded"
            )
        warnings += common.clock_warnings(record, decoded.found.acquired)
        return decoded, [
            *warnings,
            *describe.warnings(decoded, equaliser.taps, equaliser.widely_linear),
        ]


def _lanes(capture: Capture) -> tuple[str, ...]:
    """All four, the two of one polarization, or one real lane by any name."""
    have = tuple(name.strip().upper() for name in capture.channels)
    if len(have) != 2:
        return have if len(have) == 1 else COHERENT_LANES
    return COHERENT_LANES[2:] if set(have) == set(COHERENT_LANES[2:]) else COHERENT_LANES[:2]


def _scheme_figures(decoded: Decoded, row: int) -> dict[str, Any]:
    stream, noises = decoded.found.streams[row], decoded.widely_linear_noise
    points, priors = stream.pattern.points, stream.pattern.priors
    figures = {"constellation": points.name, "entropy": float(-priors @ np.log2(priors + 1e-300))}
    if noises:
        figures["snr_widely_linear_db"] = float(-10 * np.log10(noises[row]))
    if not points.is_real:
        figures["tx_iq_skew_ps"] = stream.skew * 1e12 / decoded.found.record.symbol_rate_hz
    return figures


def _scheme(tally: Tally, extra: dict[str, Any], is_blind: bool) -> SchemeResult:
    scheme = tally.result("gaussian", **extra)
    if not is_blind:
        return scheme
    extra = {**extra, "evm_percent": scheme.extra["evm_percent"], "against": "decisions"}
    return SchemeResult(ErrorCount(), snr_db=scheme.snr_db, extra=extra)


def _signals(record: Iterable[tuple[Decoded, list[str]]], is_blind: bool) -> Signals:
    parts = []
    for decoded, _ in record:
        llr = {name: each.T.ravel() for name, (_, each) in count(decoded).items()}
        sent, symbols = {}, {}
        for stream, row, labels in zip(
            decoded.found.streams, decoded.outputs, decoded.labels, strict=True
        ):
            sent[stream.name] = bits_of(labels[labels >= 0], stream.pattern.points.bits).ravel()
            symbols[stream.name] = row[labels >= 0]
        phase_rad = describe.phase_track(decoded) if decoded.found.trained.has_phase else None
        channel = describe.responses(decoded)[0][0]
        parts.append(Signals(llr, {} if is_blind else sent, symbols, channel, phase_rad))
    return Signals.joined(parts)

"""The OFDM receiver as the driver sees it: one segment's block diagram, and the record's figures.

The blocks are those of Shieh, Bao and Tang, Opt. Express 16, 841 (2008), with the decoder of Awwad,
Jaouën and Rekaya-Ben Othman, Opt. Express 21, 22773 (2013).
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import NoSignalError
from labdsp._types import Mask
from labdsp.analysis.counting import Tally
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM
from labdsp.frontend.diagnose import BenchFaults
from labdsp.frontend.residual import distortion_doubts
from labdsp.frontend.template import Template
from labdsp.frontend.wiring import BenchFaultError
from labdsp.records import COHERENT_LANES
from labdsp.systems.budget import budget_figures, budget_warnings
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm.budget import noise_shares
from labdsp.systems.ofdm.chain import synchronise
from labdsp.systems.ofdm.channel.measured import measured_channel
from labdsp.systems.ofdm.demodulate import Demodulated, residual_doubts, steady_parts, sync_doubts
from labdsp.systems.ofdm.detect.detector import detect, tallied_subcarriers
from labdsp.systems.ofdm.figures import link_figures, link_warnings, optics
from labdsp.systems.ofdm.frame import Frame, Payload, Scheme
from labdsp.systems.ofdm.panels import panels
from labdsp.systems.ofdm.sync import tuning
from labdsp.systems.ofdm.sync.timing import early_start
from labdsp.systems.receiver import Piece, Receiver, Segment, Sizes, Totals
from labdsp.systems.result import Result, SchemeResult, Signals

_SEGMENT_FRAMES = 32
"""A longer record is cut into segments, each with its own carrier, clock and channel."""
_BURST_SAMPLES = 1 << 21
"""Where frames are sought one by one, a segment has this many samples, or at least four frames."""
_OVERLAP_SYMBOLS = 8
_FEWEST_FRAMES = 2.2
_LONGEST_ARM = 1 / 3
"""Arms that differ by more than this share of a symbol are refused."""
_ONE_SUBCARRIER, _FEWEST_ERRORS, _FEWEST_SUBCARRIERS = 0.8, 30, 8
_HIDDEN_DB, _HIDING_ERRORS = 0.3, 0.01
_AGAINST_DECISIONS = (
    "the payload is not known, so the SNR and the EVM are against the receiver's own decisions, "
    "and there is no BER"
)


def ofdm_receiver(
    frame: Frame,
    payload: Payload,
    options: ReceiverOptions,
    sample_rate_hz: float,
    template: Callable[[], Template | None],
) -> Receiver:
    """For four lanes at the scope's `sample_rate_hz`."""
    tuning.check_rate(sample_rate_hz, frame)
    chain = _Chain(frame, payload, options)
    return Receiver(
        lanes=COHERENT_LANES,
        sizes=functools.partial(_sizes, frame, sample_rate_hz),
        decode=chain.decode,
        summarise=chain.summarise,
        template=template,
        expects_gaps=True,
        check_faults=functools.partial(_check_arms, frame),
    )


def _has_payload(frame: Frame) -> bool:
    return frame.cells is None or frame.cells.has_payload


def _as_played(frame: Frame, faults: BenchFaults | None) -> Frame:
    return replace(frame, has_gaps=True) if faults and faults.pauses else frame


def _sizes(frame: Frame, sample_rate_hz: float, faults: BenchFaults | None) -> Sizes:
    symbol, whole = frame.symbol_s * sample_rate_hz, frame.duration_s * sample_rate_hz
    if not _as_played(frame, faults).methods.seeks_each_frame:
        fewest = int(_FEWEST_FRAMES * whole + 4 * symbol)
        return Sizes(
            _SEGMENT_FRAMES * whole, fewest, int(_OVERLAP_SYMBOLS * symbol), int(4 * symbol)
        )
    # Segments overlap by a frame, so that each burst is whole in one of them.
    overlap = int(whole + _OVERLAP_SYMBOLS * symbol)
    fewest = int(frame.training_end_s * sample_rate_hz + symbol)
    return Sizes(max(_BURST_SAMPLES, 4 * overlap), fewest, overlap, 0)


def _check_arms(frame: Frame, faults: BenchFaults) -> None:
    if abs(delay_s := faults.arm_delay_s) > _LONGEST_ARM / frame.spacing_hz:
        raise BenchFaultError(
            f"Y leaves the transmitter {abs(delay_s) * 1e9:.1f} ns "
            f"{'later' if delay_s > 0 else 'earlier'} than X (an X-Y delay of "
            f"{delay_s * 1e9:.1f} ns), so their symbols do not line up: match the lengths of the "
            "two arms, or delay the other AWG output by that much"
        )


@dataclass(frozen=True, eq=False)
class _Chain:
    frame: Frame
    payload: Payload
    options: ReceiverOptions

    @property
    def _combine(self) -> bool:
        return self.options.sidebands == "combined"

    def decode(self, segment: Segment) -> list[Piece]:
        """Synchronise, equalise, check, detect and count."""
        frame, faults = _as_played(self.frame, segment.faults), segment.faults
        carrier_hz = faults.carrier_hz if faults else None
        likely_km = abs(segment.likely_dispersion_s2 or 0) / -STANDARD_FIBRE_S2_PER_KM
        record = synchronise(segment.lanes, frame, self.options.length_km, carrier_hz, likely_km)
        record = replace(record, bins=tuning.useful_bins(frame))
        segment.check(doubts := tuple(sync_doubts(record, segment.lanes, frame)))
        pieces = []
        for part in steady_parts(record, frame, self._combine):
            part = replace(part, doubts=(*doubts, *part.doubts, *residual_doubts(part, frame)))
            segment.check(part.doubts)
            pieces += self._counted(part, segment, frame)
        if not pieces:
            raise NoSignalError("no frame was found beyond those that were counted before")
        return pieces

    def _counted(self, part: Demodulated, segment: Segment, frame: Frame) -> list[Piece]:
        """The piece of the symbols that follow the last piece's, if there are any."""
        record, equalised, rate_hz = part.record, part.equalised, segment.lanes.sample_rate_hz
        symbols, symbol = record.symbols, record.lock.symbol_s(frame) * rate_hz
        starts = (record.lock.starts_s(frame, symbols) - record.lock.padding_s) * rate_hz
        fresh = frame.whole_words((starts + symbol / 2 > segment.counted) | (not segment.counted))
        if frame.is_training(symbols[fresh]).all():
            return []
        detected = detect(equalised, frame, symbols, self._combine)
        figures = link_figures(part, frame)
        shares = noise_shares(segment.lanes, record, equalised, frame)
        budget = budget_figures(shares, snr := float(figures["subcarrier_snr_db"].mean()))
        is_short = bool(budget_warnings(shares, snr))
        tallies = detected.count(self.payload, fresh)
        is_misjudged = any(each.misjudged_noise != 1 for each in tallies.values())
        distortion = distortion_doubts(shares["transmitter"], snr, is_misjudged) if is_short else []
        equalised = replace(equalised, expected=None)  # as large as the grid, and of no more use
        part = replace(part, equalised=equalised)
        piece = Piece(
            tallies=tallies,
            figures=figures | {"shares": shares, "spectrum_inverted": record.acquisition.inverted},
            stop=starts[-1] + symbol,
            used=fresh.sum() * symbol,
            warnings=(*part.warnings, *equalised.warnings, *link_warnings(part, frame, figures)),
            doubts=(*part.doubts, *distortion),
            optics=optics(part, frame),
            panels=functools.partial(panels, record, equalised, frame, budget),
            signals=functools.partial(self._signals, part, frame, fresh),
            streams=list(detected.streams(self.payload, fresh)) if segment.has_fec else (),
            channel=measured_channel(equalised.channel, frame, self._combine),
        )
        return [piece]

    def _signals(self, part: Demodulated, frame: Frame, fresh: Mask) -> Signals:
        equalised = part.equalised
        detected = detect(equalised, frame, part.record.symbols, self._combine)
        arrays = detected.arrays(self.payload, fresh)
        llr, sent, points, decided = ({name: x[n] for name, x in arrays.items()} for n in range(4))
        sent = sent if _has_payload(frame) else {}
        channel = equalised.matrices * early_start(frame).conj()[:, None, None]
        return Signals(llr, sent, points, channel, equalised.phase_rad.mean(axis=0)[fresh], decided)

    def summarise(self, totals: Totals) -> Result:
        """The SNR is averaged as a power, and only then put in decibels."""
        frame, figures = self.frame, dict(totals.figures)
        shares, snr = figures.pop("shares"), np.array(figures["subcarrier_snr_db"])
        sidebands = self.options.sidebands if frame.hermitian else "independent"
        figures |= budget_figures(shares, snr.mean()) | {
            "subcarrier_snr_db": (10 * np.log10(snr)).round(2).tolist(),
            "subcarriers": frame.subcarriers.tolist(),
            "sidebands": None if frame.has_one_lane else sidebands,
        }
        if frame.cells and frame.cells.shaping is not None:
            figures["entropy"] = frame.cells.mean_entropy
        if frame.hermitian or frame.has_one_lane:
            figures["spectrum_inverted"] = None
        return Result(
            {
                name: _scheme_result(tally, frame.schemes.get(name))
                for name, tally in totals.tallies.items()
            },
            figures,
            (*budget_warnings(shares, snr.mean()), *_count_warnings(totals.tallies, frame)),
            notes=() if _has_payload(frame) else (_AGAINST_DECISIONS,),
        )


def _scheme_result(tally: Tally, scheme: Scheme | None) -> SchemeResult:
    if scheme is None or scheme.detector == "ml":
        return tally.result()
    return tally.result("gaussian", detector=scheme.detector)


def _count_warnings(tallies: Mapping[str, Tally], frame: Frame) -> Iterator[str]:
    for name, tally in tallies.items():
        hidden_db = 10 * np.log10(tally.due_energy / (tally.error_energy or np.inf) or 1)
        has_errors = tally.expected > _HIDING_ERRORS * tally.codewords
        if not tally.count.bits and has_errors and hidden_db > _HIDDEN_DB:
            yield (
                f"many decisions are wrong, so the EVM against them reads too low (by about "
                f"{hidden_db:.1f} dB), and the SNR is less sure"
            )
        errors, by_row = tally.count.errors, np.atleast_1d(tally.row_errors)
        is_plenty = errors >= _FEWEST_ERRORS and len(by_row) >= _FEWEST_SUBCARRIERS
        is_spread = frame.cells is not None and bool(frame.cells.precoding.blocks)
        if is_plenty and not is_spread and by_row.max() > _ONE_SUBCARRIER * errors:
            yield (
                f"{by_row.max()} of the {errors} errors of {name} are on the subcarrier "
                f"{tallied_subcarriers(frame, name)[by_row.argmax()]}, so the BER says little of "
                "the others: look for a tone or a notch there, and check what it should carry"
            )
        if errors > 3 * tally.expected + 30:
            yield (
                f"{name} has {errors} errors where its decoder expects "
                f"{tally.expected:.0f}: the noise is not Gaussian, so trust q_db, not q_soft_db"
            )

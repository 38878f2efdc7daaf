"""From one photodiode's record to its figures."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from labdsp._types import Complex, Real
from labdsp.analysis.bit_loading import mean_ber
from labdsp.dsp.passband import extract_band
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes, select_lanes
from labdsp.records import Capture, Reference
from labdsp.systems.dd_ofdm.count import Piece, align
from labdsp.systems.dd_ofdm.estimate import (
    Demodulated,
    estimate,
    flattened,
    follow_pilots,
    slipped_cycles,
)
from labdsp.systems.dd_ofdm.frame import LANES, Frame, stored_settings
from labdsp.systems.dd_ofdm.ook import LEAST_SAMPLES_PER_BIT, decode_ook
from labdsp.systems.dd_ofdm.panels import ofdm_panels
from labdsp.systems.dd_ofdm.settings import DdOfdmSettings, ReceiverSettings
from labdsp.systems.dd_ofdm.timing import Lock, synchronise
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.long_record import PIECE_SAMPLES, distinct, piece_of, spans
from labdsp.systems.payload import AfterFec, stored
from labdsp.systems.result import Result, Signals

_LEAST_SNR = 1e-6
_EXCESS = 2.0
"""Scatter this many times above the noise of the training earns a warning."""
_OVERLAP_SYMBOLS, _OVERLAP_BITS = 4, 128
"""More than the two ends of a piece lose, and less than the shortest period holds."""
_FEWEST_PACKETS = 3
_MOST_OOK_BITS = 1 << 20
"""In a piece, because the memory that OOK needs grows with the bits, not with the samples."""


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record of any length, and count its errors."""
    settings = stored_settings(reference)
    _check_record(capture, settings)
    name = "ofdm-no-estimation" if settings.receiver.estimation == "none" else "ofdm"
    name = "rz-ook" if settings.is_ook else name
    record = functools.partial(_pieces, capture, settings, reference, options)
    fec = AfterFec(settings.fec, reference, stored(reference, "payload"))
    first = None
    tallies, measured, warnings = [], [], list[str]()
    for piece in record():
        first = first or piece
        tallies.append(piece.tally())
        measured.append(piece.measured)
        warnings += piece.warnings
        fec.add(piece.llr, piece.start)

    assert first is not None
    mean = {key: np.mean([each[key] for each in measured], axis=0) for key in first.measured}
    figures: dict[str, Any] = {
        "sfo_ppm": float(mean["sfo_ppm"]),
        "transmitter": settings.transmitter,
        "pieces": len(tallies),
    }
    if not settings.is_ook:
        figures["raw_rate_bps"] = first.llr.shape[1] / settings.symbol_s
        figures["subcarriers"] = settings.indices.tolist()
        figures["subcarrier_snr_db"] = (10 * np.log10(mean["subcarrier_snr"])).round(2)
    result = Result(
        {name: sum(tallies[1:], tallies[0]).result("gaussian")},
        figures,
        distinct(warnings),
        first.panels,
        lambda: Signals.joined([x.signals(name) for x in (record() if tallies[1:] else [first])]),
    )
    return fec.added_to(result)


def _pieces(
    capture: Capture, settings: DdOfdmSettings, reference: Reference, options: ReceiverOptions
) -> Iterator[Piece]:
    """Each piece has its own clock and channel, and starts with the bit after the last one's."""
    packet_samples = settings.packet_s * capture.sample_rate_hz
    if settings.is_ook:
        decode, overlap, packet_rows = decode_ook, _OVERLAP_BITS, settings.ook_packet_bits
        wanted = min(PIECE_SAMPLES, _MOST_OOK_BITS * packet_samples / packet_rows)
    else:
        decode, overlap, packet_rows = _decode_ofdm, _OVERLAP_SYMBOLS, settings.packet_symbols
        averaged = settings.receiver.packets * packet_samples
        wanted = min(max(PIECE_SAMPLES, 2 * averaged), 4 * PIECE_SAMPLES)
    # Equal pieces can be half as long as the longest.
    longest = max(wanted, 2 * _FEWEST_PACKETS * packet_samples)
    period_bits, place = stored(reference, "payload").size, None
    for span in spans(capture.length, longest, round(overlap * packet_samples / packet_rows)):
        with piece_of(capture, *span) as part:
            piece = decode(select_lanes(part, LANES, options.skew_ps), settings, reference)
            if place is not None:
                piece = piece.following(place, period_bits, overlap)
        place = (piece.start + piece.llr.size) % period_bits
        yield piece


def _decode_ofdm(lanes: RawLanes, settings: DdOfdmSettings, reference: Reference) -> Piece:
    frame = Frame.restore(settings, reference)
    qam = frame.qam
    lock, data = demodulate(lanes, frame)
    llr = qam.ratios(data.received, data.channel, data.noise)
    # Matching comes first, because a receiver without estimation may rightly get half wrong.
    place = data.symbols[0] % settings.packet_symbols - settings.training_symbols
    start, sent = align(llr.ravel(), place * qam.symbol_bits, stored(reference, "payload"))
    sent = sent.reshape(llr.shape)
    values = frame.with_pilots(qam.map(sent))
    error = _error(data, values)
    estimated_snr = _snr(data, error)
    warnings = (*lanes.warnings, *_warnings(data, error, frame))
    if settings.receiver.estimation == "none":
        data = flattened(data, frame)
        llr, error = qam.ratios(data.received, data.channel, data.noise), _error(data, values)

    loaded, snr = qam.bits > 0, _snr(data, error)
    snr_db = 10 * np.log10(estimated_snr)
    return Piece(
        start,
        llr,
        sent,
        firsts=qam.first_bits[loaded],
        symbols=(data.received[:, loaded] / data.channel[:, loaded]).astype(np.complex64),
        values=values[:, loaded],
        power=qam.power[loaded],
        snr=float((snr * qam.power)[loaded].mean()),
        model_ber=mean_ber(qam, snr),
        measured={"sfo_ppm": (1 / lock.stretch - 1) * 1e6, "subcarrier_snr": estimated_snr},
        warnings=warnings,
        panels=functools.partial(ofdm_panels, lanes, lock, data, snr_db, frame),
        channel=data.channel[len(data.channel) // 2, :, None, None],
        phase_rad=data.phase_rad,
    )


def demodulate(lanes: RawLanes, frame: Frame) -> tuple[Lock, Demodulated]:
    """Everything up to the LLRs, from the training and the pilots alone."""
    settings = frame.settings
    field = extract_band(
        lanes.counts[0], lanes.sample_rate_hz, settings.carrier_hz, settings.edge_hz
    )
    lock = synchronise(field, frame)
    symbols = lock.symbols_in(field)
    grid = lock.demodulate(field, symbols)
    if cycles := slipped_cycles(estimate(grid, symbols, frame, ReceiverSettings(packets=1)), frame):
        lock = lock.slipped(cycles)
        symbols = lock.symbols_in(field)
        grid = lock.demodulate(field, symbols)
    return lock, follow_pilots(estimate(grid, symbols, frame, settings.receiver), frame)


def _check_record(capture: Capture, settings: DdOfdmSettings) -> None:
    least_hz = 2 * (settings.carrier_hz + settings.edge_hz)
    if settings.is_ook:
        least_hz = LEAST_SAMPLES_PER_BIT * settings.ook_rate_bps
    if capture.sample_rate_hz < least_hz:
        raise DecodeError(
            f"the scope's rate is too low: this signal needs {least_hz / 1e9:.3g} GS/s, and the "
            f"record has {capture.sample_rate_hz / 1e9:.3g}"
        )
    symbols = 2 * settings.packet_symbols + settings.training_symbols + 6
    fewest = int(symbols * settings.symbol_s * capture.sample_rate_hz)
    if capture.length < fewest:
        raise DecodeError(
            f"the record is too short: it has {capture.length} samples, and two packets need "
            f"{fewest} at {capture.sample_rate_hz / 1e9:g} GS/s"
        )


def _error(data: Demodulated, values: Complex) -> Real:
    """(subcarriers,), the mean square distance from what the receiver expects of `values`."""
    return np.square(np.abs(data.received - data.channel * values)).mean(axis=0, dtype=float)


def _snr(data: Demodulated, error: Real) -> Real:
    """(subcarriers,), at the training's power, so that empty subcarriers are measured too."""
    return np.maximum(np.square(np.abs(data.channel)).mean(axis=0) / error, _LEAST_SNR)


def _warnings(data: Demodulated, error: Real, frame: Frame) -> Iterator[str]:
    if data.change > _EXCESS and frame.settings.receiver.packets > 1:
        yield (
            "the channel changes from packet to packet, which averaging blurs: try a transmit "
            "file with the same seed and receiver.packets = 1"
        )
    elif (excess := np.mean(error / data.noise)) > _EXCESS:
        yield (
            f"the data is {10 * np.log10(excess):.1f} dB noisier than the training: the phase or "
            "the channel moves within a packet, so try pilots or fewer packet_symbols"
        )

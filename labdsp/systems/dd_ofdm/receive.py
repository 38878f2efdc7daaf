"""From one photodiode's record to its figures."""

import functools
from collections.abc import Iterator

import numpy as np

from labdsp._types import Complex, Real
from labdsp.analysis.bit_loading import mean_ber
from labdsp.dsp.passband import extract_band
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes
from labdsp.frontend.residual import Doubt, end_doubts
from labdsp.frontend.template import Template
from labdsp.records import Capture, Reference
from labdsp.systems.dd_ofdm.count import Counted, align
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
from labdsp.systems.dd_ofdm.transmit import sent_field
from labdsp.systems.driver import run_receiver
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.payload import AfterFec, stored
from labdsp.systems.receiver import Piece, Receiver, Segment, Sizes, Totals
from labdsp.systems.result import Result
from labdsp.systems.segments import SEGMENT_SAMPLES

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
    settings, payload = stored_settings(reference), stored(reference, "payload")
    _check_rate(capture.sample_rate_hz, settings)
    name = "ofdm-no-estimation" if settings.receiver.estimation == "none" else "ofdm"
    name, fec = "rz-ook" if settings.is_ook else name, settings.fec
    receiver = Receiver(
        lanes=LANES,
        sizes=lambda _: _sizes(settings, capture.sample_rate_hz),
        decode=functools.partial(_decode, settings, reference, name),
        summarise=functools.partial(_summarise, settings),
        template=functools.partial(_template, settings, reference),
        after_fec=lambda: AfterFec.of_table(fec, reference, {name: payload}) if fec else None,
    )
    return run_receiver(receiver, capture, options)


def _sizes(settings: DdOfdmSettings, sample_rate_hz: float) -> Sizes:
    packet, symbol = settings.packet_s * sample_rate_hz, settings.symbol_s * sample_rate_hz
    if settings.is_ook:
        bit = packet / settings.ook_packet_bits
        wanted, overlap = min(SEGMENT_SAMPLES, _MOST_OOK_BITS * bit), _OVERLAP_BITS * bit
    else:
        averaged = settings.receiver.packets * packet
        wanted = min(max(SEGMENT_SAMPLES, 2 * averaged), 4 * SEGMENT_SAMPLES)
        overlap = _OVERLAP_SYMBOLS * symbol
    fewest = 2 * packet + (settings.training_symbols + 6) * symbol
    # Equal segments can be half as long as the longest.
    longest = max(wanted, 2 * _FEWEST_PACKETS * packet)
    return Sizes(longest, int(fewest), round(overlap), int(4 * symbol))


def _decode(
    settings: DdOfdmSettings, reference: Reference, name: str, segment: Segment
) -> list[Piece]:
    """Each segment has its own clock and channel, and starts with the bit after the last one's."""
    decode, overlap = (
        (decode_ook, _OVERLAP_BITS) if settings.is_ook else (_decode_ofdm, _OVERLAP_SYMBOLS)
    )
    counted, period_bits = (
        decode(segment.lanes, settings, reference),
        stored(reference, "payload").size,
    )
    if segment.handover is not None:
        counted = counted.following(segment.handover, period_bits, overlap)
    packets = counted.llr.size / stored(reference, "payload").shape[1]
    wrong = ((counted.llr > 0) != counted.sent).ravel()
    piece = Piece(
        tallies={name: counted.tally()},
        figures=counted.measured,
        stop=segment.lanes.length,
        used=packets * settings.packet_s * segment.lanes.sample_rate_hz,
        warnings=counted.warnings,
        doubts=(*counted.doubts, *end_doubts(wrong, "the errors gather at an end of the record")),
        panels=counted.panels,
        signals=functools.partial(counted.signals, name),
        streams=[(name, counted.llr.reshape(1, -1), counted.start)] * segment.has_fec,
        handover=(counted.start + counted.llr.size) % period_bits,
    )
    return [piece]


def _summarise(settings: DdOfdmSettings, totals: Totals) -> Result:
    figures = {**totals.figures, "transmitter": settings.transmitter}
    if not settings.is_ook:
        figures["subcarriers"] = settings.indices.tolist()
        figures["subcarrier_snr_db"] = (10 * np.log10(figures.pop("subcarrier_snr"))).round(2)
    return Result({name: x.result("gaussian") for name, x in totals.tallies.items()}, figures)


def _template(settings: DdOfdmSettings, reference: Reference) -> Template:
    power = np.square(np.abs(sent_field(settings, reference.arrays)))
    return Template.of(power[None], settings.sample_rate_hz, has_carrier=False)


def _decode_ofdm(lanes: RawLanes, settings: DdOfdmSettings, reference: Reference) -> Counted:
    frame = Frame.restore(settings, reference)
    qam = frame.qam
    lock, data = demodulate(lanes, frame)
    llr = qam.llr(data.received, data.channel, data.noise)
    # Matching comes first, because a receiver without estimation may rightly get half wrong.
    place = data.symbols[0] % settings.packet_symbols - settings.training_symbols
    start, sent = align(llr.ravel(), place * qam.symbol_bits, stored(reference, "payload"))
    sent = sent.reshape(llr.shape)
    values = frame.with_pilots(qam.map(sent))
    error = _error(data, values)
    estimated_snr = _snr(data, error)
    warnings = tuple(_warnings(data, error, frame))
    if settings.receiver.estimation == "none":
        data = flattened(data, frame)
        llr, error = qam.llr(data.received, data.channel, data.noise), _error(data, values)

    loaded, snr = qam.bits > 0, _snr(data, error)
    snr_db = 10 * np.log10(estimated_snr)
    return Counted(
        start,
        llr,
        sent,
        firsts=qam.first_bits[loaded],
        symbols=(data.received[:, loaded] / data.channel[:, loaded]).astype(np.complex64),
        values=values[:, loaded],
        power=qam.power[loaded],
        snr=float((snr * qam.power)[loaded].mean()),
        model_ber=mean_ber(qam, snr),
        measured={
            "sfo_ppm": (1 / lock.stretch - 1) * 1e6,
            "raw_rate_bps": llr.shape[1] / settings.symbol_s,
            "subcarrier_snr": estimated_snr,
        },
        doubts=(Doubt("a packet is out of step with the others"),) * lock.has_jump,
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


def _check_rate(sample_rate_hz: float, settings: DdOfdmSettings) -> None:
    least_hz = 2 * (settings.carrier_hz + settings.edge_hz)
    if settings.is_ook:
        least_hz = LEAST_SAMPLES_PER_BIT * settings.ook_rate_bps
    if sample_rate_hz < least_hz:
        raise DecodeError(
            f"the scope's rate is too low: this signal needs {least_hz / 1e9:.3g} GS/s, and the "
            f"record has {sample_rate_hz / 1e9:.3g}"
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

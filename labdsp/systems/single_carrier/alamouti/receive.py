"""The receiver, from one real lane to figures."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from labdsp._refusals import TooShortError, WrongPayloadError
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.analysis.counting import Tally, bits_of
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.coding import differential
from labdsp.dsp.butterfly import Equalised
from labdsp.dsp.phase import phasor
from labdsp.dsp.response import channel_response
from labdsp.dsp.single_carrier.sampling import baseband
from labdsp.dsp.single_carrier.tuning import tune
from labdsp.dsp.symbol_sync import find_symbols
from labdsp.errors import DecodeError
from labdsp.frontend.residual import Doubt, end_doubts, explained_share, is_costly
from labdsp.records import Capture, Reference
from labdsp.systems.driver import run_receiver
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.payload import AfterFec
from labdsp.systems.receiver import Piece, Receiver, Segment, Totals
from labdsp.systems.result import Result, Signals
from labdsp.systems.single_carrier import common
from labdsp.systems.single_carrier.alamouti import equalise
from labdsp.systems.single_carrier.alamouti.frame import (
    BITS_PER_PAIR,
    LANE,
    SCHEME,
    Frame,
    payload_bits,
    polarizations,
    restore,
)

_LEAST_PAYLOAD_PAIRS = 512
_BURST_PAIRS = 64
_TURN_PAIRS, _TURN_BLOCKS = 256, 64
_NOISE_SAMPLES, _NOISE_ITERATIONS = 1 << 17, 12
_LOCK_PAIRS, _LOST_BER = 256, 0.35
_MOST_RESTARTS = 0.2
"""Of the known pairs. Beyond this the tracker is not following the phase at all."""


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record from its first whole training block on."""
    frame, payload = restore(reference)
    settings, fec = frame.settings, frame.settings.fec
    # All segments but the last count whole periods, and the next starts half a period earlier.
    sizes = common.segment_sizes(capture.sample_rate_hz, settings.symbol_rate_hz, settings.pairs)
    sizes = replace(sizes, longest=max(sizes.longest, 12 * sizes.overlap))
    receiver = Receiver(
        lanes=(LANE,),
        sizes=lambda _: sizes,
        decode=functools.partial(_decode, frame, payload, options),
        summarise=_summarise,
        template=lambda: common.shaped_template(
            polarizations(frame.symbols(payload)), settings, True
        ),
        after_fec=lambda: (
            AfterFec.of_table(fec, reference, {SCHEME: payload_bits(payload)}) if fec else None
        ),
    )
    return run_receiver(receiver, capture, options)


def _summarise(totals: Totals) -> Result:
    figures = {**totals.figures, "recoveries": sum(totals.details)}
    return Result({SCHEME: totals.tallies[SCHEME].result("gaussian")}, figures)


def _decode(
    frame: Frame, payload: Integer, options: ReceiverOptions, segment: Segment
) -> list[Piece]:
    """The receiver's block diagram, from the first whole training block on."""
    settings, training, faults = frame.settings, polarizations(frame.known), segment.faults
    record = common.record_of(segment.lanes, settings)
    record = replace(record, likely_dispersion_s2=segment.likely_dispersion_s2)
    common.check_rate(record)
    centre_hz = abs(faults.carrier_hz) if faults else None
    tuning = tune(record, training, centre_hz, common.dispersion_s2(options))
    segment.check(common.neighbour_doubts(record, tuning.centre_hz))
    _check_band(tuning.centre_hz, record.sample_rate_hz, frame)
    acquired = baseband(record, tuning.centre_hz, tuning.dispersion_s2)
    match = find_symbols(acquired.signal, training)
    signal = (acquired.signal.conj() if match.conjugated else acquired.signal)[0]
    places = _places(len(signal) - match.delay, frame, segment.is_last)
    tracked = equalise.equalise(signal, match.delay, frame.known[:, places], settings)
    equalised = tracked.equalised

    is_payload = ~frame.is_known[places]
    sent = payload[:, (~frame.is_known).cumsum()[places[is_payload]] - 1]
    errors = count_errors(equalised.outputs, is_payload, sent)
    _check_lock(errors, equalised, is_payload, settings.symbol_rate_hz)

    outputs, noise = _blind_noise(equalised.outputs)
    segment.check(_seam_doubts(outputs, is_payload, payload.shape[1]))
    llr = differential.soft_decode(outputs, noise)[..., is_payload[1:]]
    count = tally(errors)
    # A wrong decision spoils the differences on both sides of it.
    predicted = 2 * float(special.ndtr(-(noise**-0.5))) * count.bits
    sums = Tally(
        count, len(errors), *soft_sums(llr, sent), predicted, 0.0, noise * len(errors), len(errors)
    )

    pair_s = 2 / settings.symbol_rate_hz
    phase_rad = _carrier_phase(equalised)
    sign = -1 if match.conjugated else 1
    cfo_hz = sign * acquired.centre_hz + phase_rad[-1] / (2 * np.pi * pair_s * len(phase_rad))
    figures = {
        **common.link_figures(acquired, cfo_hz, match.conjugated),
        "if_hz": abs(cfo_hz),
        "phase_step": tracked.phase_step,
        "data_aided": False,
    }
    clouds = {"First symbols": outputs[0], "Second symbols": outputs[1]}
    llr = llr.transpose(2, 0, 1).ravel()

    def signals() -> Signals:
        soft = {SCHEME: llr}, {SCHEME: bits_of(sent.T, 2).ravel()}
        channel = _channel(signal[match.delay :], outputs, phase_rad)
        decided = bits_of(differential.decode(equalised.outputs).T[is_payload[1:]], 2).ravel()
        symbols = {SCHEME: outputs.T[is_payload].ravel()}
        return Signals(*soft, symbols, channel, phase_rad.repeat(2), {SCHEME: decided})

    stop_s = acquired.start_s + (match.delay + 4 * len(places)) * acquired.step_s
    piece = Piece(
        tallies={SCHEME: sums},
        figures=figures,
        stop=stop_s * record.sample_rate_hz,
        used=len(places) * pair_s * record.sample_rate_hz,
        warnings=[*common.clock_warnings(record, acquired), *_turning_warnings(outputs)],
        panels=functools.partial(common.panels, record, tracked.taps, phase_rad, pair_s, clouds),
        signals=signals,
        optics=common.optics(record, acquired),
        streams=[(SCHEME, llr[None], 0)] * segment.has_fec,
        detail=int(equalised.restarted[1:].sum()),
    )
    return [piece]


def _turning_warnings(outputs: Complex) -> Iterator[str]:
    """An equaliser that lags behind the polarization leaves each output in the other's error."""
    count = min(outputs.shape[1] // _TURN_PAIRS, _TURN_BLOCKS)
    starts = np.linspace(0, outputs.shape[1] - _TURN_PAIRS, count).astype(int)
    blocks = outputs[:, starts[:, None] + np.arange(_TURN_PAIRS)].swapaxes(0, 1)
    decided = (np.sign(blocks.real) + 1j * np.sign(blocks.imag)) * 0.5**0.5
    # Wrong decisions and a lag both shrink the outputs a little, which is no sign of a turn.
    residual = blocks - decided * (np.vdot(decided, blocks).real / max(decided.size, 1))
    if is_costly(share := explained_share(residual, decided)):
        yield (
            "the polarization turns faster than the equaliser follows, which lowers the SNR (by "
            f"about {-10 * np.log10(max(1 - share, 0.01)):.1f} dB): raise equaliser.step, or slow "
            "the scrambler down"
        )


def count_errors(outputs: Complex, is_payload: Mask, sent: Integer) -> Integer:
    """The bit errors in each payload pair of `outputs` (2, pairs), which start with a known one."""
    wrong = differential.decode(outputs)[:, is_payload[1:]] ^ sent
    return np.asarray(((wrong >> 1) + (wrong & 1)).sum(axis=0))


def tally(errors: Integer) -> ErrorCount:
    """The count. A wrong decision spoils two successive pairs, so its variance is of blocks."""
    return ErrorCount.of_stream(errors, BITS_PER_PAIR, _BURST_PAIRS)


def lost_blocks(errors: Integer) -> Mask:
    """Which blocks of payload pairs bear no relation to what was sent."""
    return common.bad_blocks(errors / BITS_PER_PAIR, _LOCK_PAIRS, _LOST_BER)


def _check_band(if_hz: float, sample_rate_hz: float, frame: Frame) -> None:
    half_hz = (1 + frame.settings.roll_off) * frame.settings.symbol_rate_hz / 2
    slack_hz = 1e-3 * frame.settings.symbol_rate_hz
    if not half_hz - slack_hz <= if_hz <= sample_rate_hz / 2 - half_hz + slack_hz:
        raise DecodeError(
            f"at an intermediate frequency of {abs(if_hz) / 1e9:.2f} GHz the signal overlaps its "
            f"own image: tune the local oscillator {half_hz / 1e9:.2f} to "
            f"{(sample_rate_hz / 2 - half_hz) / 1e9:.2f} GHz from the carrier"
        )


def _places(samples: int, frame: Frame, is_last: bool) -> Integer:
    """The place in the period of each pair that is decoded."""
    settings = frame.settings
    pairs = (samples - settings.equaliser.taps) // 4
    needed = settings.training_pairs + _LEAST_PAYLOAD_PAIRS
    if pairs < needed:
        safe_us = 2e6 * (settings.pairs + needed + 64) / settings.symbol_rate_hz
        raise TooShortError(
            "the record is too short: it holds no whole training block with payload after it. "
            f"One of {safe_us:.2f} us always does"
        )
    return np.arange(pairs if is_last else pairs - pairs % settings.pairs) % settings.pairs


def _check_lock(errors: Integer, equalised: Equalised, is_payload: Mask, rate_hz: float) -> None:
    lost = lost_blocks(errors)
    checks = np.count_nonzero(is_payload[:-1] & ~is_payload[1:])
    restarts = np.count_nonzero(equalised.restarted[1:])
    if restarts > 3 + _MOST_RESTARTS * checks:
        raise DecodeError(
            f"loss of lock: the phase was wrong at {restarts} of {checks} known pairs. "
            "The lasers are too noisy or the signal too weak, or the signal was interrupted"
        )
    if lost.all():
        raise WrongPayloadError(
            "the training matches but the payload does not: the transmit file is not the one "
            "that was played (another --seed?), or the signal is too weak"
        )
    if lost.any():
        pair = np.flatnonzero(is_payload)[lost.argmax() * len(errors) // len(lost)]
        raise DecodeError(
            f"loss of lock {2e6 * pair / rate_hz:.1f} us after the first training, in "
            f"{lost.mean():.0%} of the payload: the two outputs were exchanged, or the signal was "
            "interrupted. Known pairs (known_pair_spacing) undo an exchange"
        )


def _seam_doubts(outputs: Complex, is_payload: Mask, period_pairs: int) -> list[Doubt]:
    """A short pause in each period passes for a clock offset, and mistimes the period's ends."""
    axes = np.ascontiguousarray(outputs).view(np.float32)
    misses = np.square(np.abs(axes) - np.float32(0.5**0.5)).sum(axis=0)
    misses = (misses[0::2] + misses[1::2])[is_payload]
    by_place = misses[: len(misses) - len(misses) % period_pairs].reshape(-1, period_pairs)
    return end_doubts(by_place.sum(axis=0), "the noise rises where the period starts")


def _blind_noise(outputs: Complex) -> tuple[Complex, float]:
    """The outputs at unit gain, and their noise, by expectation-maximisation on the two axes."""
    axes = np.ascontiguousarray(outputs).view(np.float32).ravel()
    axes = axes[:: 1 + len(axes) // _NOISE_SAMPLES].astype(float)
    power, level = np.square(axes).mean(), np.abs(axes).mean()
    for _ in range(_NOISE_ITERATIONS):
        level = (axes * np.tanh(axes * level / max(power - level**2, 1e-12))).mean()
    return outputs / np.float32(2**0.5 * level), float(max(power / level**2 - 1, 1e-12))


def _channel(signal: Complex, outputs: Complex, phase_rad: Real) -> Complex:
    """From the two sent polarizations to the lane, by the decisions."""
    pairs = min(len(phase_rad), _LOCK_PAIRS * 16)
    decided = polarizations((np.sign(outputs.real) + 1j * np.sign(outputs.imag))[:, :pairs])
    return channel_response(
        signal[None, : 4 * pairs] * phasor(-phase_rad[:pairs].repeat(4)), decided
    )


def _carrier_phase(equalised: Equalised) -> Real:
    """(pairs,), from zero and without the jumps of the restarts."""
    phasors = equalised.phasors[0]
    steps = np.angle(phasors[:-1] * phasors[1:].conj()) * ~equalised.restarted[1:]
    return np.concatenate([[0.0], steps.cumsum(dtype=float)])

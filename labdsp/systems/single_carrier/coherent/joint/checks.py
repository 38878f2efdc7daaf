"""Checking the joint equaliser's outputs against the record and against what was sent."""

import numpy as np

from labdsp._refusals import WrongPayloadError
from labdsp._types import Integer
from labdsp.dsp.sync import chi2_threshold
from labdsp.errors import DecodeError
from labdsp.frontend.residual import Doubt, end_doubts
from labdsp.systems.single_carrier.coherent.checks import late_lane_doubts
from labdsp.systems.single_carrier.coherent.frame import Frame
from labdsp.systems.single_carrier.coherent.joint.equalise import Equalised, over
from labdsp.systems.single_carrier.coherent.synchronise import copy_symbols

_GAIN_KNOWN, _CHECKED_SYMBOLS = 8192, 4096
_LOCK_SYMBOLS, _LOCK_DEVIATIONS, _ABSENT = 128, 14.0, 0.1
_SIDE, _SEAMS, _SHIFTS, _FALSE_ALARM = 128, 8, 8, 1e-9


def lane_doubts(done: Equalised, frame: Frame) -> list[Doubt]:
    """Whether the middle subcarrier shows late Y lanes, which the taps would take for DGD."""
    middle, symbols = len(frame.symbols) // 2, done.symbols[:_CHECKED_SYMBOLS]
    seen = done.signal[middle, :, : 2 * len(symbols)] * done.factors[: len(symbols)].repeat(2)
    sent = over(frame.symbols[middle], symbols)
    is_copy = not frame.schemes and copy_symbols(sent) is not None
    return late_lane_doubts(seen, sent, is_copy, done.record.symbol_rate_hz)


def check_lock(done: Equalised, frame: Frame, knows_payload: bool) -> None:
    """Refuse a record in which some stretch of a subcarrier does not follow what was sent."""
    for number, (outputs, period) in enumerate(zip(done.outputs, frame.symbols, strict=True)):
        where = f" on subcarrier {number + 1}" * (len(frame.symbols) > 1)
        sent = over(period, done.symbols)
        at = done.at[:: len(done.at) // _GAIN_KNOWN + 1]  # all along, since an end may be dark
        y, x = (each.take(at, 1) for each in (outputs, sent))
        gains = np.vecdot(x, y).real / np.vecdot(x, x).real
        gain = gains.mean()
        if frame.patterns and gains.min() < _ABSENT * gain:
            raise DecodeError(
                f"{'XY'[gains.argmin()]} was not found{where}: check that it is sent, that its "
                "modulator's Q is not inverted, and that the symbols are the right ones"
            )
        # An MMSE equaliser's gain is SNR / (1 + SNR). Half of it must stand clear of the noise.
        size = max(int(_LOCK_DEVIATIONS**2 / max(gain, 1e-3) / 2), _LOCK_SYMBOLS)
        whole = outputs.shape[1] // size * size
        y, x = (each[:, :whole].reshape(len(each), -1, size) for each in (outputs, sent))
        is_lost = np.vecdot(x, y).real.sum(axis=0) < gain / 2 * np.vecdot(x, x).real.sum(axis=0)
        if not knows_payload and is_lost.mean() > 0.8:
            raise WrongPayloadError(
                f"the pilots were found, but the payload{where} does not match: this is the wrong "
                "transmit file, or its pilots repeat within the period"
            )
        if is_lost.any() or not whole:
            time_us = 1e6 * size * int(np.r_[is_lost, True].argmax()) * done.comb.symbol_s
            raise DecodeError(
                f"loss of lock{where}, {time_us:.3g} us into the record: the signal is too weak or "
                "was interrupted, the phase slipped, or the AWG did not play the period seamlessly"
            )


def dark_end_doubts(done: Equalised, frame: Frame) -> list[Doubt]:
    """Whether symbols that miss what was sent gather at an end, too few to count as a lost lock."""
    margin, count = done.margin, min(_CHECKED_SYMBOLS, len(done.symbols) // 3)
    at = np.r_[margin : margin + count, len(done.symbols) - margin - count + np.arange(count)]
    sent = frame.symbols.take(at + done.symbols.start, 2, mode="wrap")
    match = (done.outputs.take(at, 2) * sent.conj()).real.sum(axis=(0, 1))
    energy = np.square(np.abs(sent)).sum(axis=(0, 1))
    is_missed = match < match.sum() / energy.sum() / 2 * energy
    return end_doubts(is_missed, "the errors gather at an end of the record")


def seam_doubts(done: Equalised, frame: Frame) -> list[Doubt]:
    """Whether the timing steps where the period starts again, as it does if the AWG pads it."""
    first = (-done.symbols.start - _SIDE) % frame.period + _SIDE
    seams = np.arange(first, len(done.symbols) - _SIDE, frame.period)[:_SEAMS]
    if not len(seams):
        return []
    # After a long fibre the LO's phase noise moves the timing too, but in any place.
    at_seams, *elsewhere = (
        _step(done, frame, seams + n * frame.period // _SHIFTS) for n in range(_SHIFTS)
    )
    looks = 2 * done.outputs.shape[0] * done.outputs.shape[1]
    text = (
        "the timing jumps at the start of each period, which lowers every figure: give the period "
        "a length that the AWG plays seamlessly"
    )
    return [Doubt(text, "warn")] * (at_seams > max(elsewhere) * chi2_threshold(looks, _FALSE_ALARM))


def _step(done: Equalised, frame: Frame, places: Integer) -> float:
    """How much the echoes of a symbol's two neighbours change at these outputs, as a power."""
    at = (places[:, None] + np.arange(-_SIDE, _SIDE)).ravel() % len(done.symbols)
    before, sent, after = (
        frame.symbols.take(at + done.symbols.start + n, 2, mode="wrap") for n in (-1, 0, 1)
    )
    outputs = done.outputs.take(at, 2)
    error = outputs - sent * (np.vecdot(sent, outputs) / np.vecdot(sent, sent))[..., None]
    error *= np.tile(np.array([-1, 1], np.float32).repeat(_SIDE), len(places))
    return float(np.square(np.abs([np.vecdot(before, error), np.vecdot(after, error)])).sum())

"""Checking the trained equaliser against the record, before any figure rests on it."""

from dataclasses import replace

import numpy as np
import scipy.fft

from labdsp._types import Complex
from labdsp.analysis.polarization import mean_dgd_s
from labdsp.dsp.response import POINTS, channel_response
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.single_carrier.sampling import sampled_like
from labdsp.dsp.sync import chi2_threshold
from labdsp.frontend.paths import profile_delay
from labdsp.frontend.residual import Doubt, mirror_doubts
from labdsp.frontend.wiring import DARK_RATIO, LEAST_LATE_S
from labdsp.systems.single_carrier.coherent.pattern import Pattern
from labdsp.systems.single_carrier.coherent.placement import LOCK_SYMBOLS
from labdsp.systems.single_carrier.coherent.recover import Decoded
from labdsp.systems.single_carrier.coherent.synchronise import Synchronised
from labdsp.systems.single_carrier.common import neighbour_doubts

_CHECKED_SYMBOLS, _BLOCK, _SEAM = 4096, 32, 512
_FALSE_ALARM = 1e-12
_LONGEST_DGD_S = 400e-12
_PURE_DELAY = 0.97
"""A fibre's DGD lies this near to the receiver's own axes in 3 of 100 states."""


def doubts(found: Synchronised, patterns: list[Pattern], seeks_band: bool) -> list[Doubt]:
    """Whether a polarization is missing, or the error holds a mirror image or a delayed copy."""
    record, result = found.record, []
    if len(found.streams) < min(len(patterns), len(found.acquired.signal)):
        text = f"only the reference's {found.streams[0].name.upper()} polarization was decoded"
        result.append(Doubt(text, "warn"))
    if seeks_band and patterns and found.trained.has_phase and not record.is_symbol_spaced:
        result += neighbour_doubts(record, found.acquired.centre_hz)
    if record.is_real or record.is_symbol_spaced:
        return result
    result += dark_lane_doubts(record)
    stretch = found.trained.stretch
    count = min(stretch.stop - stretch.start, _CHECKED_SYMBOLS) // _BLOCK * _BLOCK
    symbols = np.arange(stretch.start, stretch.start + count)
    sent = found.target(found.sent(found.places(symbols)))
    result += _mirror_doubts(found, sent)
    if patterns:
        seen = found.acquired.signal[:, 2 * stretch.start :][:, : 2 * count]
        seen = seen * found.trained.phasors[0, :count].repeat(2)
        result += late_lane_doubts(
            seen, sent, found.copy_symbols is not None, record.symbol_rate_hz
        )
    return result


def seam_doubts(decoded: Decoded) -> list[Doubt]:
    """Whether the pattern is interrupted, or the error rises where the AWG may pad its period."""
    if decoded.left_out.any() and _is_interrupted(decoded):
        return [Doubt("the pattern is interrupted, as by padding or by the next circulation")]
    stream, known = decoded.found.streams[0], np.asarray(decoded.known.all(axis=0))
    period = len(stream.pattern.values)
    starts = np.arange(stream.delay // 2 % period, len(known) - _SEAM, period)
    after = (starts[:, None] + np.arange(_SEAM)).ravel()
    after, usual = after[known[after]], np.flatnonzero(known[: 4 * _CHECKED_SYMBOLS])
    if not (len(after) and decoded.recovered.is_tracked):
        return []
    at_seams, elsewhere = (
        np.square(np.abs(decoded.recovered.outputs[:, each] - decoded.known[:, each])).mean()
        for each in (after, usual)
    )
    is_steady = at_seams < elsewhere * chi2_threshold(min(len(after), len(usual) / 4), _FALSE_ALARM)
    return [] if is_steady else [Doubt("the equaliser's error rises at the start of each period")]


def dark_lane_doubts(record: Record) -> list[Doubt]:
    """Whether a lane is far weaker than its partner."""
    result = []
    for name, gain in zip("XY", record.errors.gain, strict=False):
        if abs(np.log(gain)) > np.log(DARK_RATIO) / 2:
            lane, partner = (name + each for each in ("QI" if gain < 1 else "IQ"))
            text = f"lane {lane} is dark, far weaker than {partner}: check its cable and its scale"
            result.append(Doubt(text, "refuse"))
    return result


def _is_interrupted(decoded: Decoded) -> bool:
    """Whether most of the record is foreign, or the pattern jumps to another place than its start.

    A gap between repeats, or a pattern that the AWG cuts short, does neither. But a gap of no whole
    number of symbols makes the equaliser hurry after it, and that counts too. So does a stretch
    that one polarization lacks and the other has.
    """
    if (missing := decoded.left_out.sum(axis=1)).min() < missing.max() / 2:
        return True
    places, matched = decoded.places[0], np.flatnonzero(~decoded.left_out[0])
    jumps = np.flatnonzero(np.diff(places) % len(decoded.found.streams[0].pattern.values) != 1)
    resumed = matched.take(matched.searchsorted(jumps + 1), mode="clip")
    is_broken = (places[resumed] > LOCK_SYMBOLS) | decoded.recovered.is_tracked
    return bool(len(matched) < len(places) / 2 or is_broken.any())


def _mirror_doubts(found: Synchronised, sent: Complex) -> list[Doubt]:
    """The lanes' image does not turn with the carrier, so the error is turned back first."""
    record, trained, count = found.record, found.trained, sent.shape[1]
    start = trained.stretch.start
    mirrored = replace(record, errors=record.errors.mirroring())
    mirror = sampled_like(mirrored, found.acquired, 2 * (start + count))[:, 2 * start :: 2]
    error = trained.outputs[:, :count] - sent
    error = (error - error.mean(axis=1, keepdims=True)) * trained.phasors[:, :count].conj()
    snr = np.square(np.abs(sent)).mean() / (np.square(np.abs(error)).mean() + 1e-12)
    residual, image = (
        scipy.fft.fft(each.reshape(len(each), -1, _BLOCK)).transpose(2, 0, 1)
        for each in (error, mirror)
    )
    return mirror_doubts(residual, image, float(snr))


def late_lane_doubts(seen: Complex, sent: Complex, is_copy: bool, rate_hz: float) -> list[Doubt]:
    """Whether all that reaches both pairs of lanes reaches one later, by more than DGD would.

    Args:
        seen: (pairs of lanes, samples), at two samples a symbol and without the carrier's phase.
        sent: (polarizations, symbols).
        is_copy: Whether Y is a delayed copy of X.
        rate_hz: That of the symbols.
    """
    if len(seen) < 2:
        return []
    rows = sent[:1] if is_copy else sent
    spectra = scipy.fft.fft(seen)[:, None] * np.tile(scipy.fft.fft(rows).conj(), 2)
    profiles = np.square(np.abs(scipy.fft.ifft(spectra)))
    floor = profiles.mean(axis=2, keepdims=True)
    profiles = np.maximum(profiles - chi2_threshold(1, _FALSE_ALARM) * floor, 0)
    if not np.all(profiles.any(axis=2), axis=0).any():
        return []
    late_s, least_s = abs(profile_delay(profiles)) / 2 / rate_hz, LEAST_LATE_S
    if least_s < late_s < _LONGEST_DGD_S and len(sent) > 1:
        channel = channel_response(seen, sent)[None, POINTS // 6 : -POINTS // 6].astype(complex)
        least_s = _PURE_DELAY * mean_dgd_s(channel, rate_hz / POINTS)
    return [Doubt("the Y lanes are late against the X lanes")] * (late_s > least_s)
